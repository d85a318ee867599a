"""Recorded ADEC traffic as events."""

from collections.abc import Iterator
from datetime import tzinfo
from typing import Annotated, Any

from gateway.devices.adec import ledger, traffic
from gateway.devices.adec.camera import CameraReply
from gateway.devices.adec.codec import ACK, AdecFramer, Frame, Function, UserData
from gateway.devices.adec.ledger import Ledger
from gateway.devices.adec.settings import DetectorSettings
from gateway.devices.base import Decoder, Traffic
from gateway.records import Event
from gateway.settings import AnyCase, Settings

_FUNCTIONS = {function.value: function.name.lower() for function in Function}
_USER_DATA = {data.value: data.name.lower() for data in UserData}


class Request(Traffic):
    type = "adec.request"


class Reply(Traffic):
    type = "adec.reply"


class AdecDecoderOptions(Settings):
    model: Annotated[traffic.Model, AnyCase] = "tdc3-8"
    """Names the classes and the status bits."""


class AdecDecoder(Decoder[Frame]):
    Options = AdecDecoderOptions

    def __init__(self, options: Any, zone: tzinfo) -> None:
        super().__init__(options, zone)
        self._framer = AdecFramer()
        self._ledgers: dict[int, Ledger] = {}

    def framer(self, to_device: bool) -> AdecFramer:
        return self._framer  # both directions share one pair of wires

    def events(self, frame: Frame) -> Iterator[Event]:
        address, name = frame.address, _FUNCTIONS.get(frame.function, frame.function)
        if frame == ACK:
            yield Reply.of("ack")
        elif frame.is_request:
            name = _USER_DATA.get(frame.data, name)
            yield Request.of(name, address=address, count_bit=frame.count_bit, hex=frame.data.hex())
        elif frame.has_status:
            detector = DetectorSettings(address=address, model=self.options.model)
            before = self._ledgers.get(address, Ledger())
            events, self._ledgers[address] = ledger.enter(before, frame, detector)
            yield from events or [Reply.of("unchanged", address=address, hex=frame.data.hex())]
        elif camera := CameraReply.of(frame):
            yield _camera(address, camera)
        elif frame.function == Function.TICK:
            yield Reply.of(name, address=address, ticks=int.from_bytes(frame.data))
        else:
            yield Reply.of(name, address=address, hex=frame.data.hex())


def _camera(address: int, reply: CameraReply) -> Reply:
    command = bytes([reply.command])
    details: dict[str, Any] = {}
    if command == UserData.PICTURE_LENGTH and reply.data:
        details = {"length": int.from_bytes(reply.data[:4])}
    elif command == UserData.PICTURE_DATA and reply.data:
        number, part = reply.packet()
        details = {"packet": number, "size": len(part), "hex": part.hex()}
    elif command == UserData.CAMERA_STATUS:
        details = {"triggers": reply.triggers}
    name = _USER_DATA.get(command) or _USER_DATA.get(command + reply.data) or reply.command
    return Reply.of(name, address=address, flags=reply.flag_names, **details)
