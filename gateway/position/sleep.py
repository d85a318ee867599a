"""Notices that the computer has slept, and tells on which side of a sleep a moment lies.

The monotonic clock stands still in a sleep and the boot clock does not, so their difference is the
time slept. Nothing says when a sleep began: only that it was between two looks at that difference.
So the daemon looks whenever it reads bytes or stamps a record.
"""

import math
import time
from collections import deque
from collections.abc import Callable
from typing import NamedTuple

SHORTEST = 0.5  # seconds; shorter sleeps are noticed when they add up to this
PROMPT = 0.05  # seconds within which a driver that is not held up reads what has arrived
REMEMBERED = 16  # sleeps; no frame waits to be handled through more


def time_asleep() -> float:
    """Since boot. Read in this order, a delay between the two clocks never looks like a sleep."""
    return time.clock_gettime(time.CLOCK_BOOTTIME) - time.monotonic()


class Sleep(NamedTuple):
    earliest: float
    noticed: float
    """The monotonic times between which it happened."""
    seconds: float


class Sleeps:
    def __init__(self, asleep: Callable[[], float]) -> None:
        self.last = Sleep(-math.inf, -math.inf, 0.0)
        self.total = 0.0
        """Seconds, of all that have been taken."""
        self._asleep = asleep
        self._counted = max(asleep(), asleep())
        self._looked_at = -math.inf
        self._past: deque[Sleep] = deque(maxlen=REMEMBERED)

    def pending(self, now: float) -> bool:
        """Whether there is a sleep for `take`."""
        if self._asleep() - self._counted >= SHORTEST:
            return True
        self._looked_at = now
        return False

    def take(self, now: float) -> float:
        """The seconds slept since this was last called."""
        if not self.pending(now):
            return 0.0
        seconds = max(self._asleep(), self._asleep()) - self._counted
        self.last = Sleep(min(math.nextafter(self._looked_at, math.inf), now), now, seconds)
        self._past.append(self.last)
        self._counted, self._looked_at = self._counted + seconds, now
        self.total += seconds
        return seconds

    def since(self, at: float) -> float:
        """The seconds slept after a monotonic time."""
        if at >= self.last.earliest:
            return 0.0
        return sum(sleep.seconds for sleep in self._past if at < sleep.earliest)

    def unclear(self, at: float) -> bool:
        """Whether a monotonic time may lie on either side of a sleep."""
        if at >= self.last.noticed:
            return False
        return any(sleep.earliest <= at < sleep.noticed - PROMPT for sleep in self._past)
