"""Follows one position source: keeps the vehicle's place, and records its track.

A fix that nothing has confirmed gives records their position at once, since they cannot wait. The
track can, so it takes that fix only when the next one agrees, or none comes in time to dispute it.
"""

import asyncio
import math
from collections.abc import Callable
from dataclasses import dataclass

from gateway import tasks
from gateway.devices.base import Context
from gateway.position.events import Fix, NoFix, WildFixes
from gateway.position.locator import Locator, Track
from gateway.position.settings import ReceiverSettings
from gateway.position.wild import Dated, WildFilter
from gateway.wire import Counters

CONFIRMATION_WAIT = 1.4  # seconds; a receiver reports at least once a second
WILD_INTERVAL = 10.0  # at most one record of wild fixes in this time


@dataclass
class FixCounters(Counters):
    wild_fixes: int = 0


class Tracker:
    def __init__(self, source: ReceiverSettings, moved: Callable[[], None]) -> None:
        """`moved` is called whenever the locator may answer differently."""
        self.locator = Locator(source.source, source.max_age)
        self.context: Context
        """The position source's, from its first connection on."""
        self._moved = moved
        self._max_age = source.max_age
        self._filter = WildFilter()
        self._track = Track(source.track)
        self._held: tuple[Dated, asyncio.TimerHandle] | None = None
        self._heard_at = self._recorded_at = self._wild_at = self._wild_due = -math.inf
        self._wild = 0
        """Left out, and not yet in a record."""

    def hear(self, fix: Fix | NoFix, at: float) -> bool:
        """True for a fix that is believed."""
        if isinstance(fix, NoFix):
            self._end_leg()
            self._locate(None, at)
            if self._track.interrupt():
                self._record(fix, at)
            return False
        verdict = self._filter.judge(fix, at)
        if verdict in ("wild", "disputed", "repeat"):
            if verdict == "disputed":
                self._take_held()
                self._locate(None, at)
            if verdict != "repeat":
                self._count_wild()
            return False
        if verdict == "leap":
            self._end_leg()
            self._track.interrupt()
        held = self._take_held()
        if held and not (held.at == at and held.fix.point == fix.point):  # else this says more
            self._consider(*held)
        self._heard_at = at
        self._locate(fix, at)
        if verdict == "unconfirmed":
            timer = asyncio.get_running_loop().call_later(CONFIRMATION_WAIT, self._release)
            self._held = Dated(fix, at), timer
        else:
            self._consider(fix, at)
        return True

    def review(self, now: float) -> None:
        if not self._held and now - self._heard_at > self._max_age:
            self._end_leg()
        if now >= self._wild_due:
            self._report_wild()

    def flush(self) -> None:
        """Record all that waits, since no more may come."""
        self._end_leg()
        self._report_wild()

    def forget(self, at: float, slept: bool) -> None:
        """The vehicle may be anywhere from this monotonic time on."""
        self._locate(None, at)
        if slept:
            self._filter = WildFilter()
            self._track.interrupt()

    def _locate(self, fix: Fix | None, at: float) -> None:
        self.locator.update(fix, at)
        self._moved()

    def _take_held(self) -> Dated | None:
        if self._held is None:
            return None
        (held, timer), self._held = self._held, None
        timer.cancel()
        return held

    def _release(self) -> None:
        if held := self._take_held():
            self._consider(*held)

    def _end_leg(self) -> None:
        self._release()
        if last := self._track.last_passed():
            self._record(*last)

    def _consider(self, fix: Fix, at: float) -> None:
        if at >= self._recorded_at and (point := self._track.consider(fix, at)):
            self._record(point, at)

    def _record(self, report: Fix | NoFix, at: float) -> None:
        self._recorded_at = at
        self.context.emit(report, at=at)

    def _count_wild(self) -> None:
        self._wild, self._wild_at = self._wild + 1, tasks.now()
        if isinstance(counters := self.context.counters, FixCounters):
            counters.wild_fixes += 1
        if tasks.now() >= self._wild_due:
            self._report_wild()

    def _report_wild(self) -> None:
        if count := self._wild:
            self._wild, self._wild_due = 0, tasks.now() + WILD_INTERVAL
            self.context.emit(WildFixes(count=count), at=self._wild_at)
