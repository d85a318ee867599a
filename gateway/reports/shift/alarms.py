"""Alarms, and breath tests for those who ask for them."""

from collections import Counter
from collections.abc import Iterator

from gateway.reports.shift.measures import MG_PER_LITRE, Quantity
from gateway.reports.shift.tables import Cells, Table, place
from gateway.timeline import Row

LISTED_OF_A_KIND = 10  # so that a night of ice cannot crowd out one wrong-way driver
BREATH_TEST_LIMIT = 200

_NAMES = {
    "adec.wrong_way": "wrong-way driver",
    "clearroads.com_lost": "spreader lost",
    "clearroads.data_corrupt": "spreader data corrupt",
    "gateway.spool_damaged": "spool damaged",
    "md30.slippery": "slippery road",
    "sunguide.event": "barrier hit",
}


def _name(row: Row) -> str:
    if row.type == "vbs.event":
        return str(row.data["name"] or f"event {row.data['code']}").replace("_", " ")
    return _NAMES.get(row.type, row.type)


def _detail(row: Row) -> str | None:
    if row.type == "md30.slippery":
        return f"grip {row.data['grip']:.2f}"
    if row.data.get("found_by") == "poll":
        return "found by polling, so it happened earlier"
    reason = row.data.get("reason")
    return None if reason is None else str(reason)


def _cells(row: Row) -> Cells:
    what: Cells = {"alarm": _name(row), "source": row.part, "detail": _detail(row)}
    return {"time": row.time, **what, **place(row.point)}


class Alarms:
    def __init__(self, breath_tests: bool) -> None:
        self.listed: list[Row] = []
        self.counts: Counter[tuple[str, str]] = Counter()
        self._breath_tests = breath_tests
        self._withheld = False
        self._samples: list[Cells] = []
        self._sample_count = 0

    def take(self, row: Row) -> None:
        if row.type == "vbs.event":
            if not self._breath_tests:  # even a count of its alarms would tell of a failed test
                self._withheld = True
                return
            self._take_sample(row)
        if row.alarm:
            kind = _name(row), row.device
            self.counts[kind] += 1
            if self.counts[kind] <= LISTED_OF_A_KIND:
                self.listed.append(row)

    def tables(self) -> list[Table]:
        counts: list[Cells] = [
            {"alarm": name, "device": device, "count": count}
            for (name, device), count in self.counts.most_common()
        ]
        listed = [_cells(row) for row in self.listed]
        return [
            Table("alarm_counts", "Alarms", counts, if_empty="None."),
            Table("alarms", "Alarms in order", listed, self.counts.total() - len(listed)),
            Table(
                "breath_tests",
                "Breath tests (personal data)",
                self._samples,
                self._sample_count - len(self._samples),
                if_empty="None." if self._breath_tests else None,
            ),
        ]

    def notes(self) -> Iterator[str]:
        if self._withheld:
            yield "The interlock's events are personal data and left out; --breath-tests adds them."

    def _take_sample(self, row: Row) -> None:
        if (alcohol := row.data["alcohol_mg_l"]) is not None:
            self._sample_count += 1
            if len(self._samples) < BREATH_TEST_LIMIT:
                level = Quantity(alcohol, MG_PER_LITRE)
                self._samples.append({"time": row.time, "event": _name(row), "alcohol": level})
