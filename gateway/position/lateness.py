"""Says when a fix was true, although its sentences may have been held up on the way.

Each epoch carries its time of day. Its arrival minus that time is the same for every epoch that
comes promptly, and greater for one that was held up. So the least such difference of late dates
them all.

A receiver that steps its clock back would look late from then on. That shows as a time of day which
fails to advance, and what was learnt is then forgotten. A step may also hide in a gap, so after one
the old figure serves only long enough for a backlog to drain.
"""

import math
from collections import deque

DAY = 86_400
MEMORY = 120.0  # seconds; lateness that lasts longer, or is greater, is the receiver's own
GAP = 5.0  # seconds without an epoch
DRAINING = 3.0  # seconds in which a backlog comes through
LIMIT = 2400  # epochs remembered: all of MEMORY at 20 a second


def seconds_between(earlier: float, later: float) -> float:
    """From one time of day to another, the short way round."""
    return (later - earlier + DAY / 2) % DAY - DAY / 2


class Lateness:
    def __init__(self) -> None:
        self._last: tuple[float, float] | None = None
        self._dated = 0.0
        self._elapsed = 0.0
        """The receiver's time, without its midnights."""
        self._lags: deque[tuple[float, float]] = deque(maxlen=LIMIT)
        """That time and the lag, of each epoch that no later one has beaten. The least is first."""
        self._gap_end, self._drained_at = 0.0, math.inf

    def date(self, second: float | None, arrived: float) -> float:
        """The monotonic time at which an epoch would have arrived if nothing had held it up."""
        if second is None:
            return arrived
        if self._last != (second, arrived):
            step = seconds_between(self._last[0], second) if self._last else 0.0
            self._last, self._elapsed = (second, arrived), self._elapsed + step
            self._dated = arrived - self._lateness(step, arrived)
        return self._dated

    def _lateness(self, step: float, arrived: float) -> float:
        lags, lag, oldest = self._lags, arrived - self._elapsed, self._elapsed - MEMORY
        if arrived >= self._drained_at:
            oldest, self._drained_at = max(oldest, self._gap_end), math.inf
        if step > GAP:
            self._gap_end, self._drained_at = self._elapsed, arrived + DRAINING
        if step <= 0 or (lags and lag - lags[0][1] > MEMORY):
            lags.clear()
            self._drained_at = math.inf
        while lags and lags[0][0] < oldest:
            lags.popleft()
        while lags and lags[-1][1] >= lag:
            lags.pop()
        lags.append((self._elapsed, lag))
        return lag - lags[0][1]
