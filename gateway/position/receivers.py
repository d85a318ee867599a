"""The drivers of the two position sources that have a port."""

from abc import abstractmethod
from collections.abc import Callable
from typing import TypeVar

from gateway import tasks
from gateway.devices.base import Context, Driver
from gateway.links import Link
from gateway.position import gpsd, nmea
from gateway.position.events import Fix, NoFix
from gateway.position.settings import ReceiverSettings

F = TypeVar("F")

Listener = Callable[[Fix | NoFix, float], None]


class Receiver(Driver[ReceiverSettings, F]):
    def __init__(
        self, link: Link, settings: ReceiverSettings, context: Context, listener: Listener
    ) -> None:
        super().__init__(link, settings, context)
        self._listener = listener

    @abstractmethod
    def read(self, frame: F) -> Fix | NoFix | None: ...

    async def handle(self, frame: F, at: float) -> None:
        try:
            fix = self.read(frame)
        except ValueError:
            self.context.counters.bad_frames += 1
            return
        if fix:
            self._listener(fix, at)


class NmeaReceiver(Receiver[str]):
    def __init__(
        self, link: Link, settings: ReceiverSettings, context: Context, listener: Listener
    ) -> None:
        super().__init__(link, settings, context, listener)
        self._reader = nmea.FixReader()

    def framer(self) -> nmea.NmeaFramer:
        return nmea.NmeaFramer()

    def read(self, frame: str) -> Fix | NoFix | None:
        return self._reader.read(frame)


class GpsdReceiver(Receiver[gpsd.Report]):
    def framer(self) -> gpsd.GpsdFramer:
        return gpsd.GpsdFramer()

    def read(self, frame: gpsd.Report) -> Fix | NoFix | None:
        return gpsd.read_fix(frame)

    async def converse(self) -> None:
        self.wire.send(gpsd.WATCH)
        await tasks.forever()
