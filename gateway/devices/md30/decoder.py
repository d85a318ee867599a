"""Recorded MD30 traffic as events."""

from collections.abc import Iterator
from typing import Any

from gateway.devices.base import Decoder, Traffic
from gateway.devices.md30 import codec, parameters
from gateway.devices.md30.codec import Id, Md30Framer, Measurement, Message
from gateway.devices.md30.conditions import conditions
from gateway.devices.md30.events import Reading
from gateway.records import Event


class Request(Traffic):
    type = "md30.request"


class Reply(Traffic):
    type = "md30.reply"


class Md30Decoder(Decoder[Message]):
    def framer(self, to_device: bool) -> Md30Framer:
        return Md30Framer()

    def events(self, frame: Message) -> Iterator[Event]:
        if measurement := Measurement.of(frame):
            yield Reading.of(frame.sender, measurement)
        elif frame.is_reply:
            head = {"unit": frame.sender, "number": frame.number, "interface": frame.version}
            details = {} if frame.error else _reply(frame)
            yield Reply.of(frame.name, **head, error=frame.error, **details)
        else:
            yield Request.of(
                frame.name, unit=frame.receiver, number=frame.number, **_request(frame)
            )


def _request(request: Message) -> dict[str, Any]:
    data = request.data
    match request.id:
        case Id.SEND_DATA:
            return {"interval_ms": codec.unpack(codec.U16, data)[0]}
        case Id.SET_REFERENCES:
            return {"surface": {b"\0": "plate", b"\1": "road"}.get(data, data.hex())}
        case Id.SET_ROAD_COEFFICIENTS:
            return {"coefficients": [*map(codec.shortest, codec.unpack(codec.COEFFICIENTS, data))]}
        case Id.GET_PARAMETER | Id.SET_PARAMETER:
            return _parameter(data)
    return {"hex": data.hex()} if data else {}


def _reply(reply: Message) -> dict[str, Any]:
    body = reply.body
    match reply.id:
        case Id.GET_UNIT_ID:
            return {"serial": codec.text(body[:8])}
        case Id.GET_PRODUCT_INFO:
            return {"product": codec.read_pairs(body)}
        case Id.GET_STATUS:
            return {"conditions": conditions(*codec.unpack(codec.STATUS, body))}
        case Id.SET_REFERENCES:
            started, status, errors = codec.unpack(codec.REFERENCE_START, body)
            return {"started": started, "conditions": conditions(status, errors)}
        case Id.SET_ROAD_COEFFICIENTS:
            return {"success": body[:1] == b"\1"}
        case Id.GET_PARAMETER:
            return _parameter(body)
    return {"hex": body.hex()} if body else {}


def _parameter(data: bytes) -> dict[str, Any]:
    (number,), value = codec.unpack(codec.U16, data), data[2:]
    parameter = parameters.BY_ID.get(number)
    details: dict[str, Any] = {"parameter_id": number, "parameter": parameter and parameter.name}
    if value:
        details["value"] = parameter.unpack(value) if parameter else value.hex()
    return details
