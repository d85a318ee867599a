"""Gives each event its time and place, and records the clock's changes.

Each stamp begins with a look at the clock. So a sleep or a step is dealt with, and its record is
queued, before any record that follows it gets its time.
"""

from collections.abc import Callable
from typing import Any

from gateway import tasks
from gateway.daemon.tracker import Tracker
from gateway.devices.base import Context, Driver
from gateway.links import Link, ReplayPort
from gateway.position.clock import Clock
from gateway.position.events import Fix, NoFix
from gateway.position.receivers import GpsdReceiver, NmeaReceiver
from gateway.position.settings import FixedSettings, ReceiverSettings
from gateway.records import Position, Stamp

REVIEW_INTERVAL = 1.0  # a change of the clock's source is noticed within this
SAVE_INTERVAL = 3600.0  # of the last trusted time, which need only be right to a year

_LAST, _CHECKED = "last_trusted", "last_trusted_checked"  # release 0.2.0 saves only the first


class Stamper:
    def __init__(self, clock: Clock) -> None:
        self.clock = clock
        self.on_waking: Callable[[], None] = lambda: None
        self._own: Context | None = None
        """Where the clock's changes are recorded, from the first review on."""
        self._reviewing = False
        self._tracker: Tracker | None = None
        self._position: Callable[[float], Position | None] = lambda _: None
        self._last: tuple[float, Stamp] | None = None
        """Frames that arrive together share a stamp, unless the place or the clock has changed."""

    def use(self, source: ReceiverSettings | FixedSettings | None) -> None:
        self._position, self._last, self._tracker = lambda _: None, None, None
        if isinstance(source, FixedSettings):
            place = source.as_position
            self._position = lambda _: place
        elif source:
            self._tracker = Tracker(source, self._forget_stamp)
            self._position = self._tracker.locator.position

    def stamp(self, at: float | None = None) -> Stamp:
        now = self.look()
        at = now if at is None else at
        if self._last is None or self._last[0] != at:
            source = "unverified" if self.clock.sleeps.unclear(at) else self.clock.source
            self._last = at, Stamp(self.clock.time(at), source, self._position(at))
        return self._last[1]

    def look(self) -> float:
        """Deal with any sleep or step of the clock. Returns the monotonic time."""
        now = tasks.now()
        if self._own and not self._reviewing and self.clock.disturbed(now):
            self.review_clock(self._own)
        return now

    def receiver(self, link: Link, source: ReceiverSettings, context: Context) -> Driver[Any, Any]:
        """The driver for one connection to the position source."""
        tracker, clock, opened_after = self._tracker, self.clock, self.clock.sleeps.last
        replayed = isinstance(source.port, ReplayPort)  # its time is past, and it is not reopened
        assert tracker
        tracker.context = context

        def hear(fix: Fix | NoFix, at: float) -> None:
            if clock.sleeps.last is not opened_after and not replayed:
                return  # it may have waited in a buffer since before the sleep
            # A receiver that reckons may have had no satellite to set its clock by.
            usable = tracker.hear(fix, at) and not replayed
            if usable and isinstance(fix, Fix) and fix.receiver_time and not fix.estimated:
                clock.hear_gps(fix.receiver_time, at)

        kind = NmeaReceiver if source.source == "nmea" else GpsdReceiver
        receiver = kind(link, source, context, hear)
        receiver.on_end = tracker.flush
        return receiver

    def review_clock(self, context: Context) -> None:
        clock, now, saved = self.clock, tasks.now(), context.state.get(_LAST, 0)
        if self._own is None:
            self._own = context
            clock.begin_run(saved, checked=saved == context.state.get(_CHECKED))
        self._reviewing = True
        try:
            self._review(context, now)
        finally:
            self._reviewing = False
        if clock.source != "unverified" and abs(clock.last_trusted - saved) > SAVE_INTERVAL:
            context.emit(state=dict.fromkeys((_LAST, _CHECKED), clock.last_trusted))
        if self._tracker:
            self._tracker.review(now)

    def _review(self, context: Context, now: float) -> None:
        clock, tracker, interruptions = self.clock, self._tracker, self.clock.interruptions
        if tracker and clock.sleeps.pending(now):
            tracker.flush()  # what it holds is from before the sleep
        change, self._last = clock.review(now), None
        slept = change is not None and change.slept_s > 0
        if tracker and clock.interruptions != interruptions:
            tracker.forget(clock.sleeps.last.earliest if slept else now, slept)
        if change:
            context.log.info("clock", source=change.source, offset_s=change.offset_s)
            context.emit(change, at=now)
        if slept:
            self.on_waking()

    def _forget_stamp(self) -> None:
        self._last = None
