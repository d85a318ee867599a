"""What was heard just before a sleep may be stored just after it. This puts it back."""

from collections.abc import Iterable, Iterator

from gateway.timeline.rows import Row

WAKING = 2.0  # seconds after a sleep, within which all that was heard before it is stored
HELD_LIMIT = 2000  # rows


def in_order(rows: Iterable[Row]) -> Iterator[Row]:
    """Rows that change places also change their `seq`, but keep their `id`."""
    held: list[Row] = []
    for row in rows:
        if held and (row.resumes or row.at > held[0].at + WAKING or len(held) == HELD_LIMIT):
            yield from _sorted(held)
            held = []
        if held or row.slept:
            held.append(row)
        else:
            yield row
    yield from _sorted(held)


def _sorted(held: list[Row]) -> Iterator[Row]:
    earlier_first = sorted(held, key=lambda row: row.at > held[0].at - held[0].slept / 2)
    return (row._replace(seq=place.seq) for row, place in zip(earlier_first, held, strict=True))
