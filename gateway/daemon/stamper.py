"""Gives each event its time and place, and records the track and the clock's changes."""

from collections.abc import Callable
from typing import Any

from gateway import tasks
from gateway.devices.base import Context, Driver
from gateway.links import Link, ReplayPort
from gateway.position.clock import Clock
from gateway.position.events import Fix, NoFix
from gateway.position.locator import Locator, Track
from gateway.position.receivers import GpsdReceiver, NmeaReceiver
from gateway.position.settings import FixedSettings, ReceiverSettings
from gateway.records import Position, Stamp

REVIEW_INTERVAL = 1.0  # a step of the system clock is noticed within this
SAVE_INTERVAL = 3600.0  # of the last trusted time, which need only be right to a year


class Stamper:
    def __init__(self, clock: Clock) -> None:
        self.clock = clock
        self.on_waking: Callable[[], None] = lambda: None
        self._own: Context | None = None
        """Where the clock's changes are recorded, from the first review on."""
        self._locator: Locator | None = None
        self._track: Track | None = None
        self._position: Callable[[float], Position | None] = lambda _: None
        self._last: tuple[float, Stamp] | None = None
        """Frames that arrive together share a stamp, unless the place or the clock has changed."""

    def use(self, source: ReceiverSettings | FixedSettings | None) -> None:
        self._position, self._last = lambda _: None, None
        if isinstance(source, FixedSettings):
            place = source.as_position
            self._position = lambda _: place
        elif source:
            self._locator = Locator(source.source, source.max_age)
            self._track = Track(source.track)
            self._position = self._locator.position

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
        if self._own and self.clock.disturbed(now):
            self.review_clock(self._own)
        return now

    def receiver(self, link: Link, source: ReceiverSettings, context: Context) -> Driver[Any, Any]:
        """The driver for one connection to the position source."""
        locator, track, opened_after = self._locator, self._track, self.clock.sleeps.last
        replayed = isinstance(source.port, ReplayPort)
        assert locator
        assert track

        def hear(fix: Fix | NoFix, at: float) -> None:
            if self.clock.sleeps.last is not opened_after and not replayed:
                return  # it may have waited in a buffer since before the sleep
            self._last = None
            if isinstance(fix, NoFix):
                locator.update(None, at)
                if track.interrupt():
                    context.emit(fix, at=at)
                return
            locator.update(fix, at)
            if fix.receiver_time and not replayed:  # its time is past
                self.clock.hear_gps(fix.receiver_time, at)
            if point := track.consider(fix, at):
                context.emit(point, at=at)

        kind = NmeaReceiver if source.source == "nmea" else GpsdReceiver
        return kind(link, source, context, hear)

    def review_clock(self, context: Context) -> None:
        clock, self._own, now = self.clock, context, tasks.now()
        saved = context.state.get("last_trusted", 0)
        if clock.source == "unverified":
            clock.last_trusted = saved or clock.last_trusted
        interruptions = clock.interruptions
        change, self._last = clock.review(now), None
        slept = change is not None and change.slept_s > 0
        if self._locator and clock.interruptions != interruptions:
            self._locator.update(None, clock.sleeps.last.earliest if slept else now)
        if change:
            context.log.info("clock", source=change.source, offset_s=change.offset_s)
            context.emit(change)
        if slept:
            if self._track:
                self._track.interrupt()
            self.on_waking()
        if clock.source != "unverified" and abs(clock.last_trusted - saved) > SAVE_INTERVAL:
            context.emit(state={"last_trusted": clock.last_trusted})
