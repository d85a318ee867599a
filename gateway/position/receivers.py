"""The drivers of the two position sources that have a port."""

import asyncio
from abc import abstractmethod
from collections.abc import Callable
from typing import TypeVar

from gateway import tasks
from gateway.devices.base import Context, Driver
from gateway.links import Link
from gateway.position import gpsd, nmea
from gateway.position.events import Fix, NoFix
from gateway.position.lateness import Lateness
from gateway.position.settings import GpsdSettings, ReceiverSettings

F = TypeVar("F")

Listener = Callable[[Fix | NoFix, float], None]
"""Is given each report, and the monotonic time at which it was true."""

REPORT_WAIT = 12.0  # seconds of frames with no word of the position; under the usual `silence`


class Receiver(Driver[ReceiverSettings, F]):
    def __init__(
        self, link: Link, settings: ReceiverSettings, context: Context, listener: Listener
    ) -> None:
        super().__init__(link, settings, context)
        self.on_end: Callable[[], None] = lambda: None
        self._listener = listener
        self._lateness: Lateness = context.memory.setdefault("lateness", Lateness())
        self._arrived: float | None = None
        """When the frame that is being read did."""
        self._reported = False

    @abstractmethod
    def read(self, frame: F) -> Fix | NoFix | None: ...

    def epoch(self, at: float) -> tuple[float | None, float]:
        """The time of day of the report just read, and when its first frame arrived."""
        return None, at

    def remedy(self) -> str:
        """For frames that say nothing of the position."""
        return "the receiver sends no position"

    async def run(self) -> None:
        try:
            await tasks.race(super().run(), self._explain_no_position())
        finally:
            self.on_end()

    async def handle(self, frame: F, at: float) -> None:
        self._arrived = at
        try:
            fix = self.read(frame)
        except ValueError:
            self.context.counters.bad_frames += 1
            return
        if not fix:
            return
        if not self._reported:
            self._reported = True
            self.context.withdraw_advice()
        self._listener(fix, self._lateness.date(*self.epoch(at)) if isinstance(fix, Fix) else at)

    async def _explain_no_position(self) -> None:
        while not self._reported:
            heard = self._arrived is not None
            await asyncio.sleep(REPORT_WAIT - 1 if heard else 1)
            if heard and not self._reported:
                self.context.advise(self.remedy())
        await tasks.forever()


class NmeaReceiver(Receiver[str]):
    def __init__(
        self, link: Link, settings: ReceiverSettings, context: Context, listener: Listener
    ) -> None:
        super().__init__(link, settings, context, listener)
        self._reader = nmea.FixReader(settings.bytes_per_second)

    def framer(self) -> nmea.NmeaFramer:
        return nmea.NmeaFramer()

    def read(self, frame: str) -> Fix | NoFix | None:
        return self._reader.read(frame, self._arrived)

    def epoch(self, at: float) -> tuple[float | None, float]:
        second = self._reader.second
        return second, at if second is None else self._reader.began

    def remedy(self) -> str:
        return "the receiver sends no position; switch on its RMC, GGA, GNS or GLL sentence"


class GpsdReceiver(Receiver[gpsd.Report]):
    def __init__(
        self, link: Link, settings: ReceiverSettings, context: Context, listener: Listener
    ) -> None:
        super().__init__(link, settings, context, listener)
        self._device = settings.device if isinstance(settings, GpsdSettings) else None
        self._reader = gpsd.ReportReader(self._device)

    def framer(self) -> gpsd.GpsdFramer:
        return gpsd.GpsdFramer()

    def read(self, frame: gpsd.Report) -> Fix | NoFix | None:
        return self._reader.read(frame, self._arrived or 0.0)

    def epoch(self, at: float) -> tuple[float | None, float]:
        return self._reader.second, self._reader.began

    def remedy(self) -> str:
        if self._device:
            return f"gpsd reports nothing from {self._device}; `gpspipe -w` shows its receivers"
        return "gpsd reports from no receiver; check that it has one, and that this has power"

    async def converse(self) -> None:
        self.wire.send(gpsd.WATCH)
        await tasks.forever()
