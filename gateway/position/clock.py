"""The time of records: the monotonic clock plus an offset from the best source at hand.

The system clock is used while the kernel calls it synchronised, else GPS time once several fixes
agree, else the system clock marked `unverified`. The gateway never sets the system clock.

GPS time is carried on by the monotonic clock, which misses a sleep. The time slept is added, but it
was counted by a coarse clock, so the result is `unverified` until fixes agree again. So is the time
after a forward jump of the system clock, which is all that some machines show of a sleep.

A receiver's week number rolls over, so its date may be a whole era out. Dates are believed in the
one era that begins with this release's year, and outside it only near a time already known.
"""

import ctypes
import time
from collections.abc import Callable
from datetime import UTC, datetime

from gateway.position import gpstime
from gateway.position.events import ClockChange
from gateway.position.sleep import Sleeps, time_asleep
from gateway.records import ClockSource

RELEASE = datetime(2026, 12, 20, tzinfo=UTC)
GPS_ERA = 1024 * 7 * 86_400  # seconds until a receiver's week number rolls over
ERA_START = RELEASE.replace(month=1, day=1).timestamp()
ERA_END = ERA_START + GPS_ERA
YEAR = 366 * 86_400
AGREEING_FIXES, AGREEMENT = gpstime.AGREEING_FIXES, gpstime.AGREEMENT
STEP = 1.0  # seconds; a smaller change of the system clock is slewing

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
        self.source: ClockSource = "unverified"
        self.last_trusted = RELEASE.timestamp()
        """Unix time. The daemon keeps it across restarts."""
        self._system_offset = system_offset
        self._synchronised = synchronised
        self._offset = self._system = system_offset()
        self._gps = gpstime.GpsTime()
        self._reviewed = False
        self._last_is_checked = True

    def time(self, at: float) -> datetime:
        return datetime.fromtimestamp(at + self._offset - self.sleeps.since(at), UTC)

    def by_gps(self) -> float | None:
        """Unix time now, while GPS is the source. Any thread may ask."""
        return time.monotonic() + self._offset if self.source == "gps" else None

    def begin_run(self, last_trusted: float | None, checked: bool) -> None:
        """Take up a saved time. Release 0.2.0 saved any date that a receiver gave, unchecked."""
        self._reviewed = False
        if last_trusted and self.source == "unverified":
            self.last_trusted, self._last_is_checked = last_trusted, checked
            if last_trusted >= ERA_END and not checked:
                self.last_trusted -= GPS_ERA

    def disturbed(self, now: float) -> bool:
        """Whether a sleep or a step calls for `review` before anything more is stamped."""
        return self.sleeps.pending(now) or abs(self._system_offset() - self._system) >= STEP

    def hear_gps(self, receiver_time: datetime, at: float) -> None:
        if (seconds := self._believable(receiver_time.timestamp(), at)) is not None:
            self._gps.hear(seconds, at, self._system)

    def review(self, now: float) -> ClockChange | None:
        """Choose the source anew. Returns the change, if there is one to record."""
        previous, gps = self.source if self._reviewed else None, self._gps
        slept, synchronised = self.sleeps.take(now), self._synchronised()
        system = offset = max(self._system_offset(), self._system_offset())  # a delay lowers it
        leapt, self._system = system - self._system >= STEP, system
        if slept or (leapt and not synchronised and gps.trusted(now)):
            self.interruptions += 1
            gps.interrupt(slept)
        self.source = "unverified"
        if synchronised:
            self.source = "ntp"
            gps.defer_to(system, now)
        elif gps.offset is not None:
            self.source, offset = "gps" if gps.trusted(now) else "unverified", gps.offset
        jump, self._offset, self._reviewed = offset - self._offset, offset, True
        if self.source != "unverified":
            self.last_trusted, self._last_is_checked = now + offset, True
        stepped = abs(jump) >= (STEP if offset == system else AGREEMENT)
        if self.source == previous and not (stepped or slept):
            return None
        return ClockChange(
            source=self.source,
            previous=previous,
            offset_s=round(jump, 3) + 0.0,  # adding zero turns -0.0 into 0.0
            system_offset_s=round(offset - system, 3),
            slept_s=round(slept, 3),
        )

    def _believable(self, seconds: float, at: float) -> float | None:
        if seconds >= ERA_END:
            return seconds if abs(seconds - self.last_trusted) <= YEAR else None
        if seconds >= ERA_START:
            return seconds
        mended, known = seconds + GPS_ERA, [self.last_trusted, at + self._system]
        if not self._last_is_checked:
            known.append(RELEASE.timestamp())
        near = any(abs(mended - each) <= YEAR for each in known)
        return mended if near and mended >= ERA_START else None
