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
        at = tasks.now() if at is None else at
        if self._last is None or self._last[0] != at:
            self._last = at, Stamp(self.clock.time(at), self.clock.source, self._position(at))
        return self._last[1]

    def receiver(self, link: Link, source: ReceiverSettings, context: Context) -> Driver[Any, Any]:
        """The driver for one connection to the position source."""

        def hear(fix: Fix | NoFix, at: float) -> None:
            self._last = None
            if isinstance(fix, NoFix):
                self._locator.update(None, at)
                if self._track.interrupt():
                    context.emit(fix, at=at)
                return
            self._locator.update(fix, at)
            if fix.receiver_time and not isinstance(source.port, ReplayPort):  # its time is past
                self.clock.hear_gps(fix.receiver_time, at)
            if point := self._track.consider(fix, at):
                context.emit(point, at=at)

        kind = NmeaReceiver if source.source == "nmea" else GpsdReceiver
        return kind(link, source, context, hear)

    def review_clock(self, context: Context) -> None:
        clock = self.clock
        saved = context.state.get("last_trusted", 0)
        if clock.source == "unverified":
            clock.last_trusted = saved or clock.last_trusted
        change, self._last = clock.review(tasks.now()), None
        if change:
            context.log.info("clock", source=change.source, offset_s=change.offset_s)
            context.emit(change)
        if clock.source != "unverified" and abs(clock.last_trusted - saved) > SAVE_INTERVAL:
            context.emit(state={"last_trusted": clock.last_trusted})
