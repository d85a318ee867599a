"""A set of record numbers, as a few ranges: an uplink's cursor, with room for holes."""

import bisect
from collections.abc import Iterable, Iterator, Sequence

ENDLESS = 2**62
SPAN_LIMIT = 200  # beyond this the smallest hole is closed, and what was in it is sent twice


class Spans:
    def __init__(self, spans: Iterable[Sequence[int]] = ()) -> None:
        self._spans = [(first, last) for first, last in spans]

    def __iter__(self) -> Iterator[tuple[int, int]]:
        return iter(self._spans.copy())

    def __contains__(self, seq: int) -> bool:
        index = bisect.bisect_right(self._spans, (seq, ENDLESS))
        return index > 0 and seq <= self._spans[index - 1][1]

    @property
    def first(self) -> int:
        return self._spans[0][0] if self._spans else ENDLESS

    def add(self, first: int, last: int) -> None:
        touching = [(a, b) for a, b in self._spans if a <= last + 1 and first <= b + 1]
        ends = [first, last, *(end for span in touching for end in span)]
        self._store([*(set(self._spans) - set(touching)), (min(ends), max(ends))])

    def remove(self, first: int, last: int) -> None:
        pieces = (
            piece
            for a, b in self._spans
            for piece in ((a, min(b, first - 1)), (max(a, last + 1), b))
        )
        if first <= last:
            self._store([(a, b) for a, b in pieces if a <= b])

    def _store(self, spans: list[tuple[int, int]]) -> None:
        spans.sort()
        while len(spans) > SPAN_LIMIT:
            at = min(range(len(spans) - 1), key=lambda i: spans[i + 1][0] - spans[i][1])
            spans[at : at + 2] = [(spans[at][0], spans[at + 1][1])]
        self._spans = spans


def runs_of(seqs: Iterable[int]) -> Iterator[tuple[int, int]]:
    """Rising numbers as ranges."""
    first = last = None
    for seq in seqs:
        if first is not None and last is not None and seq != last + 1:
            yield first, last
            first = None
        first, last = seq if first is None else first, seq
    if first is not None and last is not None:
        yield first, last
