"""A summary in the reader's units and time zone, and in words."""

from dataclasses import dataclass
from datetime import datetime, tzinfo
from typing import NamedTuple

from gateway.reports.shift.measures import Quantity, System
from gateway.reports.shift.summary import Summary
from gateway.reports.shift.tables import Cell, Table

_LABELS = {
    "distance_in_gaps": "Moved during gaps, at least",
    "spreading_unknown": "Driven with no data from the spreader",
    "time_without_track": "Time with no track",
    "wrong_way": "Wrong-way",
}
_ONLY_IF_ANY = ("distance_in_gaps", "spreading_unknown", "time_without_track")
_FOR_PROGRAMS = ("distance_at_least", "distance_at_most")  # people read the two lines above
_CODED = ("surface", "class")  # columns whose values are names from the records


class Column(NamedTuple):
    heading: str
    numeric: bool
    cells: list[str]


class Section(NamedTuple):
    key: str
    title: str
    columns: list[Column]
    remark: str | None


def label(key: str) -> str:
    return _LABELS.get(key) or key.replace("_", " ").capitalize()


def _blank(cell: Cell) -> bool:
    return cell is None or (isinstance(cell, Quantity) and cell.value is None)


@dataclass(frozen=True)
class Report:
    summary: Summary
    system: System
    zone: tzinfo

    @property
    def title(self) -> str:
        gateway = self.summary.gateway
        return f"Shift report: {gateway}" if gateway else "Shift report"

    @property
    def period(self) -> str:
        request = self.summary.request
        ends = self.summary.period or (request.since, request.until)
        first, last = (time and self._local(time, "%a %Y-%m-%d %H:%M:%S") for time in ends)
        return f"{first or 'From the start'} to {last or 'now'}, {self.zone}"

    def totals(self) -> dict[str, str]:
        """Without those that do not apply, such as distance at the roadside."""
        return {
            key: self.say(cell)
            for key, cell in self.summary.totals().items()
            if self.summary.records and not _blank(cell) and key not in _FOR_PROGRAMS
            if not (key in _ONLY_IF_ANY and isinstance(cell, Quantity) and not cell.value)
        }

    def sections(self) -> list[Section]:
        return [
            self._section(table)
            for table in self.summary.tables()
            if table.rows or (table.if_empty and self.summary.records)
        ]

    def say(self, cell: Cell) -> str:
        if isinstance(cell, Quantity):
            return "-" if cell.value is None else str(cell.to(self.system))
        if isinstance(cell, datetime):
            days = {self._local(time, "%F") for time in (cell, *(self.summary.period or ()))}
            return self._local(cell, "%H:%M:%S" if len(days) == 1 else "%Y-%m-%d %H:%M:%S")
        return f"{cell:,}" if isinstance(cell, int) else cell or "-"

    def _section(self, table: Table) -> Section:
        """A column with nothing in it is left out."""
        columns = []
        for key in table.rows[0] if table.rows else ():
            cells = [row[key] for row in table.rows]
            if not all(map(_blank, cells)):
                words = [self.say(cell) for cell in cells]
                words = [word.replace("_", " ") for word in words] if key in _CODED else words
                numeric = any(isinstance(cell, Quantity | int) for cell in cells)
                columns.append(Column(label(key), numeric, words))
        more = f"And {table.left_out:,} more." if table.left_out else None
        return Section(table.key, table.title, columns, more if table.rows else table.if_empty)

    def _local(self, time: datetime, form: str) -> str:
        return time.astimezone(self.zone).strftime(form)
