"""GPS time, as an offset from the monotonic clock, and whether it can be trusted.

The offset is taken from a few fixes that agree, and follows the receiver's small corrections, such
as a leap second. But time does not jump by minutes. If the receiver's does, either it is wrong now
or it was before, so neither time is trusted until the system clock sides with the new one, or the
receiver returns to the old, or it has kept to the new for long.
"""

from collections import deque

AGREEING_FIXES = 3
AGREEMENT = 0.5  # seconds; sentences reach us with about this much jitter at 4800 baud
SPACING = 0.9  # seconds between the fixes that count, so that a stale backlog cannot agree
CORRECTION = 60.0  # seconds; a cold receiver may be out by all the leap seconds since 1980
INSISTENCE = 120.0  # seconds for which a receiver must keep to a greater jump,
LONE_INSISTENCE = 3600.0  # or this long, if the system clock sides with the old time
COASTING = 86_400.0  # seconds without a fix, in which a crystal may drift by 4 s


class GpsTime:
    def __init__(self) -> None:
        self.offset: float | None = None
        """It stays when the trust in it ends, as the best guess that there is."""
        self._confirmed_at: float | None = None
        self._fixes: deque[tuple[float, float]] = deque(maxlen=AGREEING_FIXES)
        self._expected: float | None = None
        """The offset that was last trusted, from GPS or NTP."""
        self._lead = 0.0
        """Of that over the system clock's."""
        self._rival: tuple[float, float] | None = None
        """An offset that is far from the expected one, and when it was first heard."""

    def trusted(self, now: float) -> bool:
        return self._confirmed_at is not None and now - self._confirmed_at <= COASTING

    def hear(self, seconds: float, at: float, system: float) -> None:
        """`seconds` is the receiver's Unix time, and `system` the system clock's offset."""
        if self._fixes and 0 <= seconds - self._fixes[-1][0] < SPACING:
            return
        self._fixes.append((seconds, seconds - at))
        offsets = [offset for _, offset in self._fixes]
        least_delayed = max(offsets)
        if len(offsets) < AGREEING_FIXES or least_delayed - min(offsets) > AGREEMENT:
            return
        if not self._accepts(least_delayed, at, system):
            self._confirmed_at = None
            return
        if self.offset is None or abs(least_delayed - self.offset) > AGREEMENT:
            self.offset = least_delayed
        self._confirmed_at, self._rival = at, None
        self._expected, self._lead = self.offset, self.offset - system

    def interrupt(self, slept: float) -> None:
        """The monotonic clock has stood still, for about this long, or may have."""
        self._fixes.clear()
        self._confirmed_at = self._rival = None
        if self.offset is not None:
            self.offset += slept
        if self._expected is not None:
            self._expected += slept

    def defer_to(self, system: float, now: float) -> None:
        """The system clock is synchronised, and so is a better guess than an untrusted offset."""
        self._expected, self._lead = system, 0.0
        if not (self.trusted(now) and _near(self.offset, system)):
            self.offset = self._confirmed_at = None

    def _accepts(self, offset: float, at: float, system: float) -> bool:
        witnesses = self._expected, system, system + self._lead
        if self._expected is None or any(_near(each, offset) for each in witnesses):
            return True
        if self._rival is None or not _near(self._rival[0], offset):
            self._rival = offset, at
        alone = _near(self._expected, system)
        return at - self._rival[1] >= (LONE_INSISTENCE if alone else INSISTENCE)


def _near(one: float | None, other: float) -> bool:
    return one is not None and abs(one - other) <= CORRECTION
