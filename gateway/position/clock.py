"""The time of records: the monotonic clock plus an offset from the best source at hand.

The system clock is used while the kernel calls it synchronised, else GPS time once several fixes
agree, else the system clock marked `unverified`. The gateway never sets the system clock.

GPS time is carried on by the monotonic clock, which misses a sleep. The time slept is added, but it
was counted by a coarse clock, so the result is `unverified` until fixes agree again. So is the time
after a forward jump of the system clock, which is all that some machines show of a sleep.
"""

import ctypes
import time
from collections import deque
from collections.abc import Callable
from datetime import UTC, datetime

from gateway.position.events import ClockChange
from gateway.position.sleep import Sleeps, time_asleep
from gateway.records import ClockSource

RELEASE = datetime(2026, 12, 20, tzinfo=UTC)
GPS_ERA = 1024 * 7 * 86_400  # seconds until a receiver's week number rolls over
YEAR = 366 * 86_400
AGREEING_FIXES = 3
AGREEMENT = 0.5  # seconds; sentences reach us with about this much jitter at 4800 baud
STEP = 1.0  # seconds; a smaller change of the system clock is slewing, and of GPS time, jitter

_TIME_ERROR = 5  # adjtimex(2): the clock is not synchronised
_TIMEX_SIZE = 512  # more than any `struct timex`; all zeros asks and changes nothing
_libc = ctypes.CDLL(None)


def kernel_synchronised() -> bool:
    return 0 <= int(_libc.adjtimex(ctypes.create_string_buffer(_TIMEX_SIZE))) < _TIME_ERROR


def system_offset() -> float:
    return time.time() - time.monotonic()


class Clock:
    def __init__(
        self,
        system_offset: Callable[[], float] = system_offset,
        synchronised: Callable[[], bool] = kernel_synchronised,
        asleep: Callable[[], float] = time_asleep,
    ) -> None:
        self.sleeps = Sleeps(asleep)
        self.interruptions = 0
        """Rises with each sleep, and each jump of the system clock that may have been one."""
        self._system_offset = system_offset
        self._synchronised = synchronised
        self._offset = self._system = system_offset()
        self._gps_offset: float | None = None
        self._gps_trusted = False
        self._fixes: deque[tuple[float, float]] = deque(maxlen=AGREEING_FIXES)
        self._reviewed = False
        self.source: ClockSource = "unverified"
        self.last_trusted = RELEASE.timestamp()
        """Unix time. The daemon keeps it across restarts."""

    def time(self, at: float) -> datetime:
        return datetime.fromtimestamp(at + self._offset - self.sleeps.since(at), UTC)

    def disturbed(self, now: float) -> bool:
        """Whether a sleep or a step calls for `review` before anything more is stamped."""
        return self.sleeps.pending(now) or abs(self._system_offset() - self._system) >= STEP

    def hear_gps(self, receiver_time: datetime, at: float) -> None:
        seconds = self._believable(receiver_time)
        if seconds is None or (self._fixes and seconds == self._fixes[-1][0]):
            return
        self._fixes.append((seconds, seconds - at))
        offsets = [offset for _, offset in self._fixes]
        if len(offsets) == AGREEING_FIXES and max(offsets) - min(offsets) <= AGREEMENT:
            least_delayed = max(offsets)
            if self._gps_offset is None or abs(least_delayed - self._gps_offset) >= STEP:
                self._gps_offset = least_delayed
            self._gps_trusted = True

    def review(self, now: float) -> ClockChange | None:
        """Choose the source anew. Returns the change, if there is one to record."""
        previous = self.source if self._reviewed else None
        slept, synchronised = self.sleeps.take(now), self._synchronised()
        system = offset = self._system_offset()
        leapt, self._system = system - self._system >= STEP, system
        if slept or (leapt and not synchronised and self._gps_trusted):
            self._interrupt(slept)
        if synchronised:
            self.source = "ntp"
            if not self._gps_trusted:
                self._gps_offset = None
        elif self._gps_offset is not None:
            self.source, offset = "gps" if self._gps_trusted else "unverified", self._gps_offset
        else:
            self.source = "unverified"
        jump, self._offset, self._reviewed = offset - self._offset, offset, True
        if self.source != "unverified":
            self.last_trusted = now + offset
        if self.source == previous and abs(jump) < STEP and not slept:
            return None
        return ClockChange(
            source=self.source,
            previous=previous,
            offset_s=round(jump, 3) + 0.0,  # adding zero turns -0.0 into 0.0
            system_offset_s=round(offset - system, 3),
            slept_s=round(slept, 3),
        )

    def _interrupt(self, slept: float) -> None:
        self.interruptions += 1
        self._fixes.clear()
        self._gps_trusted = False
        if self._gps_offset is not None:
            self._gps_offset += slept

    def _believable(self, receiver_time: datetime) -> float | None:
        seconds = receiver_time.timestamp()
        if receiver_time.year >= RELEASE.year:
            return seconds
        mended = seconds + GPS_ERA
        return mended if abs(mended - self.last_trusted) <= YEAR else None
