"""Traccar's OsmAnd protocol: the track, the spreader's values and alarms, one request each."""

import json
import re
from collections.abc import Sequence
from datetime import datetime
from typing import Any
from urllib.parse import quote

from gateway.geo import MPS_PER_KNOT
from gateway.spool.blocks import Header
from gateway.uplinks.base import KeptError, Parcel
from gateway.uplinks.http import WebTransport
from gateway.uplinks.settings import TraccarSettings

QUERY_LIMIT = 3000  # characters of attributes; Traccar takes a request line of 4,096
VALUE_LIMIT = 100

_USUAL_TYPES = ("gateway.position", "clearroads.event")
_ALARMS = {
    "sunguide.event": "accident",
    "clearroads.com_lost": "fault",
    "clearroads.data_corrupt": "fault",
}
# Keys that Traccar acts on. A device's value must not be able to take their place.
_RESERVED = re.compile(
    "id|deviceid|valid|timestamp|lat|lon|location|cell|wifi|speed|bearing|heading|altitude|accuracy"
    "|hdop|batt|charge|driverUniqueId|notificationToken|alarm|event|record"
)


class TraccarTransport(WebTransport[TraccarSettings]):
    def wants(self, record: Header, line: bytes) -> bool:
        usual = record.alarm or record.type in _USUAL_TYPES
        # A string from the controller's memory belongs to no known time or place.
        unplaced = record.type == "clearroads.event" and b',"stored":true,' in line
        return super().wants(record, line) and (usual or bool(self.settings.types)) and not unplaced

    async def send(self, parcels: Sequence[Parcel]) -> None:
        for parcel in parcels:
            query = {"id": self._identifier} | query_of(json.loads(parcel.line))
            (await self.post(query=query)).judge([parcel])
            if not parcel.accepted:
                return

    def refusal(self, rejected: Parcel) -> KeptError:
        """Traccar answers for an unknown device as it does for a bad record."""
        advice = f"add a device with the identifier {self._identifier} in Traccar"
        return KeptError(f"{rejected.reason}; {advice}", answer=rejected.answer, answered=True)

    @property
    def _identifier(self) -> str:
        return self.settings.device_id or self.gateway


def query_of(record: dict[str, Any]) -> dict[str, str]:
    position, data = record["position"] or {}, record["data"]
    speed = position.get("speed_mps")
    query = {
        "timestamp": int(datetime.fromisoformat(record["time"]).timestamp()),
        "lat": position.get("lat"),
        "lon": position.get("lon"),
        "valid": None if position else False,
        "speed": None if speed is None else round(speed / MPS_PER_KNOT, 2),
        "bearing": position.get("heading_deg"),
        "record": record["id"],
    }
    if record["type"] == "gateway.position":
        query |= {"altitude": data["altitude_m"], "hdop": data["hdop"], "sat": data["satellites"]}
    else:
        query |= _attributes(data.get("values", data))
    if record["priority"] == "alarm":
        query |= {"alarm": _ALARMS.get(record["type"], "general"), "event": record["type"]}
    return {key: _text(value) for key, value in query.items() if value is not None}


def _attributes(values: dict[str, Any]) -> dict[str, Any]:
    attributes, room = {}, QUERY_LIMIT
    for name, value in values.items():
        if isinstance(value, bool | int | float | str):
            key = f"device_{name}" if _RESERVED.fullmatch(name) else name[:VALUE_LIMIT]
            room -= len(quote(key + _text(value))) + 2
            if room >= 0:
                attributes[key] = value
    return attributes


def _text(value: Any) -> str:
    return value[:VALUE_LIMIT] if isinstance(value, str) else json.dumps(value)
