"""Finds stretches of low grip, and keeps the worst."""

from dataclasses import dataclass

from gateway import geo
from gateway.facts import RoadCondition
from gateway.position.locator import MOVING
from gateway.reports.shift.measures import GRIP, METRE, SECOND, Quantity
from gateway.reports.shift.tables import Cells, Table, place
from gateway.timeline import Row
from gateway.work.surface import READING_AGE

SHORTEST = 0.5  # seconds; less is a manhole cover
RECOVERY = 2.0  # seconds of better grip that end a stretch
SAME_PLACE = 150.0  # metres between the middles of two passes
LISTED = 10
PLACE_LIMIT = 200


@dataclass
class Stretch:
    first: Row
    worst: Row
    last: Row
    """The latest low reading, or the better one that followed it."""
    readings: int = 1
    grip_sum: float = 0
    metres: float = 0
    passes: int = 1

    @property
    def seconds(self) -> float:
        return self.last.at - self.first.at

    @property
    def rank(self) -> tuple[float, float]:
        return round(self.grip_sum / self.readings, 2), -self.metres

    @property
    def middle(self) -> geo.Point | None:
        start, end = self.first.point, self.last.point
        if not (start and end):
            return start or end
        return geo.project(start, geo.bearing(start, end), geo.distance(start, end) / 2)

    def extend(self, row: Row) -> None:
        if self.last.point and row.point and row.position:
            speed = row.position.get("speed_mps")
            if speed is None or speed >= MOVING:
                self.metres += geo.distance(self.last.point, row.point)
        self.last = row

    def cells(self) -> Cells:
        return {
            "time": self.first.time,
            "mean_grip": Quantity(self.grip_sum / self.readings, GRIP),
            "lowest_grip": Quantity(_grip(self.worst), GRIP),
            "surface": surface_of(self.worst),
            "length": Quantity(self.metres if self.middle else None, METRE),
            "duration": Quantity(self.seconds, SECOND),
            "passes": self.passes,
            **place(self.middle),
        }


def surface_of(reading: Row) -> str | None:
    return _road(reading).surface


def grip_of(reading: Row) -> float | None:
    return _road(reading).grip


def _road(reading: Row) -> RoadCondition:
    road = reading.fact(RoadCondition)
    assert road
    return road


def _grip(reading: Row) -> float:
    """Of a reading in a stretch, which has one."""
    return grip_of(reading) or 0.0


class Slippery:
    def __init__(self, below: float) -> None:
        self.below = below
        self._open: dict[tuple[str, int], Stretch] = {}
        self._places: list[Stretch] = []
        self._forgotten = 0

    @property
    def worst(self) -> list[Stretch]:
        return self._places[:LISTED]

    def take(self, reading: Row) -> None:
        road = _road(reading)
        grip, sensor = road.grip, (reading.device, road.sensor)
        if grip is None:
            return
        low, stretch = grip < self.below, self._open.get(sensor)
        if stretch:
            recovering = _grip(stretch.last) >= self.below
            if not 0 <= reading.at - stretch.last.at <= (RECOVERY if recovering else READING_AGE):
                self._close(self._open.pop(sensor))
            elif low or not recovering:
                stretch.extend(reading)
        if not low:
            return
        if stretch := self._open.get(sensor):
            stretch.readings += 1
            stretch.grip_sum += grip
            if grip < _grip(stretch.worst):
                stretch.worst = reading
        else:
            self._open[sensor] = Stretch(reading, reading, reading, grip_sum=grip)

    def finish(self) -> None:
        while self._open:
            self._close(self._open.popitem()[1])

    def table(self, measured: bool) -> Table:
        return Table(
            "slippery",
            "Most slippery stretches",
            [{"rank": rank, **each.cells()} for rank, each in enumerate(self.worst, 1)],
            left_out=len(self._places) - len(self.worst) + self._forgotten,
            if_empty=f"No stretch had grip below {self.below:.2f}." if measured else None,
        )

    def _close(self, stretch: Stretch) -> None:
        """A place that is passed again stays one entry, with its worst pass."""
        if _grip(stretch.last) >= self.below and stretch.seconds < SHORTEST:
            return
        middle = stretch.middle
        for index, known in enumerate(self._places):
            if middle and (there := known.middle) and geo.distance(middle, there) <= SAME_PLACE:
                stretch = min(self._places.pop(index), stretch, key=lambda each: each.rank)
                stretch.passes = known.passes + 1
                break
        self._places.append(stretch)
        self._places.sort(key=lambda each: each.rank)
        if len(self._places) > PLACE_LIMIT:
            self._places.pop()
            self._forgotten += 1
