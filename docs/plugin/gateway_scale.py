"""A made-up hopper scale. `W` asks for the weight, `T` tares it, and both get `W=1234kg`."""

import asyncio
import re
from collections.abc import Iterator
from typing import Annotated

from gateway.devices.base import (
    Answer,
    Command,
    Decoder,
    DeviceKind,
    DeviceSettings,
    Driver,
    Progress,
)
from gateway.errors import NoAnswerError
from gateway.records import Event
from gateway.settings import Duration, duration_between
from gateway.wire import LineFramer


class Weight(Event):
    type = "scale.weight"
    stream = True

    weight_kg: int

    @property
    def headline(self) -> str:
        return f"{self.weight_kg} kg"


class ScaleSettings(DeviceSettings):
    poll: Annotated[Duration, duration_between(0.1, 10)] = 1.0


class ScaleFramer(LineFramer[Weight]):
    limit = 64

    def parse(self, line: bytes) -> Iterator[Weight]:
        if line in (b"W", b"T"):  # our own requests, in a capture or as an echo
            return
        found = re.search(rb"W=(-?\d{1,6})kg$", line)
        self.skip(line[: found.start()] if found else line)
        if found:
            yield Weight(weight_kg=int(found[1]))


class ScaleDriver(Driver[ScaleSettings, Weight]):
    def framer(self) -> ScaleFramer:
        return ScaleFramer()

    async def handle(self, frame: Weight, at: float) -> None:
        self.context.emit(frame, at=at)

    async def converse(self) -> None:
        while True:
            self.wire.send(b"W\r")
            await asyncio.sleep(self.settings.poll)


class Tare(Command[ScaleDriver]):
    """Take the present load as zero."""

    command = "tare"
    disturbs = "forgets what is in the hopper"

    async def run(self, driver: ScaleDriver, progress: Progress) -> Answer:
        if not await driver.ask(b"T\r", lambda weight: weight.weight_kg == 0, timeout=5):
            raise NoAnswerError("the scale has not gone to zero")
        return {"weight_kg": 0}


class ScaleDecoder(Decoder[Weight]):
    def framer(self, to_device: bool) -> ScaleFramer:
        return ScaleFramer()

    def events(self, frame: Weight) -> Iterator[Event]:
        yield frame


KIND = DeviceKind(ScaleSettings, ScaleDriver, ScaleDecoder, commands=(Tare,))
