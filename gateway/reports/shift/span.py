"""The range of a report, and what falls into it."""

import math
from datetime import datetime

from gateway.timeline import Row
from gateway.timeline.spells import SLACK


class Span:
    """From `since` up to but not including `until`, so that adjacent ones share nothing."""

    def __init__(self, since: datetime | None = None, until: datetime | None = None) -> None:
        self.since = since.timestamp() if since else -math.inf
        self.until = until.timestamp() if until else math.inf
        self.first: Row | None = None
        self.last: Row | None = None
        """Of the rows within it."""
        self._before: Row | None = None
        self._after: Row | None = None
        self._starts = 0
        self._previous: Row | None = None
        self.stepped = False
        """Whether a trusted clock has leapt within it, so that its times on one side are wrong."""

    @property
    def begins(self) -> float:
        return self.first.when if self.first and self.since == -math.inf else self.since

    @property
    def ends(self) -> float:
        return self.last.when if self.last and self.until == math.inf else self.until

    @property
    def blurred(self) -> bool:
        """Whether its ends, or its length, rest on times that nothing has confirmed."""
        edges = self._before, self.first, self.last, self._after
        one_clock = self._starts <= 1
        near = (
            *(() if one_clock and self.since == -math.inf else edges[:2]),
            *(() if one_clock and self.until == math.inf else edges[2:]),
        )
        return self.stepped or any(row and not row.trusted for row in near)

    def pass_by(self, row: Row) -> int:
        """Negative for a row before it, zero within, and positive after."""
        when, previous, self._previous = row.when, self._previous, row
        if previous and row.type == "gateway.clock" and not row.opens_a_run:
            leap = when - previous.when - (row.at - previous.at)
            self.stepped |= abs(leap) > SLACK and bool(
                self.share(previous.when, previous.when) or self.share(when, when)
            )
        if when < self.since:
            self._before = row
            return -1
        if when >= self.until:
            self._after = self._after or row
            return 1
        self._starts += row.type == "gateway.started"
        self.first, self.last = self.first or row, row
        return 0

    def share(self, start: float, end: float) -> float:
        """How much of a stretch of time lies within."""
        if end <= start:
            return float(self.since <= end < self.until)
        return max(0.0, min(end, self.until) - max(start, self.since)) / (end - start)

    def surely_holds(self, start: Row | None, end: Row) -> bool:
        """Whether all that happened between two rows lies within. None is any time before."""
        after_since = self.since == -math.inf or bool(
            start and start.trusted and start.when >= self.since
        )
        return after_since and (self.until == math.inf or (end.trusted and end.when <= self.until))
