"""Recorded 720-VBS traffic as events."""

from collections.abc import Iterator

from gateway.devices.base import Decoder, Traffic
from gateway.devices.vbs.codec import CommandFramer, Framing, Kind, Number, Packet, VbsFramer
from gateway.devices.vbs.events import Calibration, Information, InterlockEvent
from gateway.records import Event


class Message(Traffic):
    type = "vbs.message"


class VbsDecoder(Decoder[Packet]):
    Options = Framing

    def framer(self, to_device: bool) -> VbsFramer:
        return CommandFramer(self.options) if to_device else VbsFramer(self.options)

    def events(self, frame: Packet) -> Iterator[Event]:
        payload = frame.payload
        if frame.kind == Kind.EVENT:
            yield InterlockEvent.of(payload, self.zone)
        elif frame.kind != Kind.MESSAGE:
            yield Message.of(frame.kind.name.lower(), payload=payload)
        elif payload and frame.number == Number.INFORMATION:
            yield Information.of(payload)
        elif payload and frame.number == Number.CALIBRATION:
            yield Calibration.of(payload)
        else:
            secret = frame.number == Number.OVERRIDE and payload not in ("PASS", "FAIL")
            name = Number(frame.number).name.lower()
            yield Message.of(name, payload="(hidden)" if secret else payload, crc=frame.crcs[0])
