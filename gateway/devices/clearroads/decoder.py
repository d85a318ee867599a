"""Recorded Clear Roads traffic as events."""

from collections.abc import Iterable
from datetime import tzinfo
from typing import Any

from gateway.devices.base import Decoder, Traffic
from gateway.devices.clearroads.codec import STRINGS, ClearRoadsFramer, Kind, Line
from gateway.devices.clearroads.events import PowerDown
from gateway.devices.clearroads.strings import StringReader
from gateway.records import Event


class Message(Traffic):
    type = "clearroads.message"


class ClearRoadsDecoder(Decoder[Line]):
    def __init__(self, options: Any, zone: tzinfo) -> None:
        super().__init__(options, zone)
        self._reader = StringReader({})

    def framer(self, to_device: bool) -> ClearRoadsFramer:
        return ClearRoadsFramer()

    def events(self, frame: Line) -> Iterable[Event]:
        if frame.kind in STRINGS:
            return self._reader.read(frame)
        if frame.kind == Kind.POWER_DOWN:
            return [PowerDown()]
        return [Message.of(frame.kind.value, text=frame.text)]

    def finish(self) -> Iterable[Event]:
        return self._reader.settle()
