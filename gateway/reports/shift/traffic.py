"""Vehicles by detector and by class."""

from collections import Counter, defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, field

from gateway.reports.shift.measures import KMH, PERCENT, Quantity
from gateway.reports.shift.series import Series
from gateway.reports.shift.tables import Cells, Table
from gateway.timeline import Row
from gateway.units import counted


@dataclass
class _Lane:
    speeds: Counter[int] = field(default_factory=Counter)
    """How many vehicles had each speed, which is one byte."""
    missed: int = 0
    uncertain: int = 0
    """Of the missed ones."""
    restarts: int = 0
    wrong_way: int = 0
    queues: int = 0

    def cells(self) -> Cells:
        timed = {speed: count for speed, count in sorted(self.speeds.items()) if speed}
        count = sum(timed.values())
        mean = sum(speed * each for speed, each in timed.items()) / count if count else None
        return {
            "vehicles": self.speeds.total() + self.missed,
            "missed": self.missed,
            "mean_speed": Quantity(mean, KMH),
            "85th_percentile": Quantity(_percentile(timed, 85), KMH),
            "wrong_way": self.wrong_way,
            "queues": self.queues,
        }


def _percentile(counts: dict[int, int], percent: int) -> int | None:
    wanted = percent * sum(counts.values())
    for value, count in counts.items():
        wanted -= 100 * count
        if wanted <= 0:
            return value
    return None


class Traffic:
    def __init__(self) -> None:
        self.series = Series()
        self._lanes: dict[str, _Lane] = defaultdict(_Lane)
        self._classes: Counter[str] = Counter()

    @property
    def vehicles(self) -> int | None:
        """With the missed ones, which did pass. None where there is no detector."""
        lanes = self._lanes.values()
        return sum(lane.speeds.total() + lane.missed for lane in lanes) if lanes else None

    def take(self, row: Row) -> None:
        lane, data = self._lanes[row.part], row.data
        match row.type:
            case "adec.vehicle":
                lane.speeds[data["speed_kmh"]] += 1
                self._classes[data["class_name"] or f"class {data['class_code']}"] += 1
                self.series.add(row.time, 1)
            case "adec.missed":
                lane.missed += data["count"]
                lane.uncertain += data["count"] * data.get("uncertain", False)
            case "adec.restart":
                lane.restarts += 1
            case "adec.wrong_way":
                lane.wrong_way += 1
            case "adec.queue":
                lane.queues += data["state"] == "start"

    def notes(self) -> Iterator[str]:
        for name, lane in sorted(self._lanes.items()):
            if lane.uncertain:
                yield (
                    f"{name}: {counted(lane.uncertain, 'missed vehicle')} passed only if the "
                    "detector was not replaced meanwhile."
                )
            if lane.restarts:
                yield (
                    f"{name}: its counter began again {counted(lane.restarts, 'time')}, so more "
                    "vehicles may have passed than are counted."
                )

    def tables(self) -> list[Table]:
        lanes: list[Cells] = [
            {"detector": name, **lane.cells()} for name, lane in sorted(self._lanes.items())
        ]
        total = self._classes.total()
        classes: list[Cells] = [
            {"class": name, "vehicles": count, "share": Quantity(100 * count / total, PERCENT)}
            for name, count in self._classes.most_common()
        ]
        return [Table("traffic", "Traffic", lanes), Table("classes", "Vehicle classes", classes)]
