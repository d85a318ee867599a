"""Recorded SunGuide traffic as events."""

from collections.abc import Iterator

from gateway.devices.base import Decoder, Traffic
from gateway.devices.sunguide.codec import STATES, Dialect, Message, Qualifier, SunGuideFramer
from gateway.devices.sunguide.events import BarrierEvent, Status
from gateway.records import Event


class Request(Traffic):
    type = "sunguide.request"


class SunGuideDecoder(Decoder[Message]):
    Options = Dialect

    def framer(self, to_device: bool) -> SunGuideFramer:
        return SunGuideFramer(self.options)

    def events(self, frame: Message) -> Iterator[Event]:
        if frame.qualifier in (Qualifier.BARRIER_EVENT, Qualifier.TEST_EVENT):
            yield BarrierEvent.of(frame, self.zone)
        elif frame.is_reply:
            yield Status.of(frame)
        else:
            data = frame.data
            value = STATES.get(data[0], data[0]) if len(data) == 1 else frame.text or None
            yield Request.of(
                frame.qualifier.name.lower(), plc=frame.plc, unit=frame.unit, value=value
            )
