"""Recorded Clear Roads traffic as events."""

from collections import deque
from collections.abc import Iterable, Iterator
from datetime import tzinfo
from typing import Any

from gateway.devices.base import Decoder, Traffic
from gateway.devices.clearroads.codec import STRINGS, ClearRoadsFramer, Kind, Line
from gateway.devices.clearroads.events import PowerDown
from gateway.devices.clearroads.gap import NO_GAP, Gap, Noise, NoiseFramer
from gateway.devices.clearroads.strings import StringReader
from gateway.records import Event
from gateway.wire import Damaged


class Message(Traffic):
    type = "clearroads.message"


class _GapFramer(NoiseFramer):
    """Notes the gap before each string, since a decoder is shown only good frames."""

    def __init__(self, gaps: deque[Gap]) -> None:
        super().__init__()
        self._gaps, self._gap = gaps, NO_GAP

    def _after_noise(self, items: list[Line | Damaged]) -> Iterator[Line | Damaged]:
        for item in super()._after_noise(items):
            if isinstance(item, Noise):
                self._gap = self._gap.plus(item.data)
                continue
            if item == Damaged("checksum"):
                self._gap = self._gap.refused()
            elif isinstance(item, Line) and item.kind in STRINGS:
                self._gaps.append(self._gap)
                self._gap = NO_GAP
            yield item


class ClearRoadsDecoder(Decoder[Line]):
    def __init__(self, options: Any, zone: tzinfo) -> None:
        super().__init__(options, zone)
        self._reader = StringReader({})
        self._gaps: deque[Gap] = deque()  # of the strings that are framed and not yet read

    def framer(self, to_device: bool) -> ClearRoadsFramer:
        return _GapFramer(self._gaps)

    def events(self, frame: Line) -> Iterable[Event]:
        if frame.kind in STRINGS:
            self._reader.gap = self._gaps.popleft() if self._gaps else NO_GAP
            return self._reader.read(frame)
        if frame.kind == Kind.CONFIGURATION:
            self._reader.agreement.wanted = frame.fields[::3]
            self._reader.expect_offer()
        elif frame.kind == Kind.SPREADER_READY:
            self._reader.hear_call(powered_up=False)
        if frame.kind == Kind.POWER_DOWN:
            return [PowerDown()]
        return [Message.of(frame.kind.value, text=frame.text)]

    def finish(self) -> Iterable[Event]:
        return self._reader.settle()
