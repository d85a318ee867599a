"""Rows without the timeline's dating, as release 0.2.0 offered them. Reports use an `Excerpt`."""

from collections.abc import Iterable, Iterator
from datetime import UTC, datetime

from gateway.reports.excerpt import STANDING, Excerpt
from gateway.spool import SpoolReader
from gateway.timeline import Row, parse

__all__ = ["Row", "rows", "standing"]


def rows(lines: Iterable[bytes]) -> Iterator[Row]:
    """Each with its time as it was stamped."""
    stepped = 0.0
    for row in map(parse, lines):
        if row.type == "gateway.clock":
            stepped += row.data["offset_s"] - row.slept
        yield row._replace(at=row.at - stepped)


def standing(reader: SpoolReader, since: datetime) -> list[Row]:
    """The last roles, totals, fix and link states before `since`, in order."""
    excerpt = Excerpt(reader, since, since, datetime.now(UTC))
    found = (*excerpt.earlier(), *excerpt.rows())
    newest = {(r.part, r.type): r for r in found if r.type in STANDING and r.time < since}
    return sorted(newest.values(), key=lambda row: row.seq)
