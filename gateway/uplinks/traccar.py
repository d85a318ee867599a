"""Traccar's OsmAnd protocol: the track, the spreader's values and alarms, one request each.

Two habits of Traccar 6 would cost alarms. It raises none that the device's latest position also
carried, so each alarm follows a request with the same time and place and no alarm. And it holds a
position until no older one has come for 3 s, so older records pause after an alarm, and now and
then after the current position that overtook them.
"""

import asyncio
import json
import math
import re
from collections.abc import Sequence
from datetime import datetime
from typing import Any
from urllib.parse import quote

from gateway import tasks
from gateway.geo import MPS_PER_KNOT
from gateway.spool.blocks import Header
from gateway.uplinks.base import KeptError, Parcel, StatusSource
from gateway.uplinks.http import WebTransport
from gateway.uplinks.settings import TraccarSettings

QUERY_LIMIT = 3000  # characters of attributes; Traccar takes a request line of 4,096
VALUE_LIMIT = 100
PAUSE = (
    4.0  # Traccar's `server.buffering.threshold` of 3 s, and a second for its timer and the link
)
LONGEST_PAUSE = 20.0  # when alarms keep coming; older records then get as long a turn
MAP_INTERVAL = 60.0  # during a backlog, the current position is let through to the map this often
APART = 0.005  # Traccar orders requests of one timestamp by the millisecond of their arrival

_USUAL_TYPES = ("gateway.position", "clearroads.event")
_PLACE = ("timestamp", "lat", "lon", "valid", "speed", "bearing")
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


class Pauses:
    """Keeps older records back while Traccar holds a newer one that should not wait for them."""

    def __init__(self) -> None:
        self.newest = -math.inf
        """The latest timestamp that Traccar has been given."""
        self._held = -math.inf
        self._began = self._ends = -math.inf

    def note(self, timestamp: float, alarm: bool) -> None:
        self.newest = max(self.newest, timestamp)
        if alarm:
            self._pause(timestamp)

    async def wait(self, timestamp: float) -> None:
        overtaken = timestamp < self.newest - MAP_INTERVAL and self._held < self.newest
        if overtaken and tasks.now() >= self._ends + MAP_INTERVAL:
            self._pause(self.newest)
        while timestamp < self._held and tasks.now() < self._ends:
            await asyncio.sleep(max(self._ends - tasks.now(), APART))

    def _pause(self, timestamp: float) -> None:
        now = tasks.now()
        used_up = self._ends >= self._began + LONGEST_PAUSE
        if now >= self._ends + (LONGEST_PAUSE if used_up else 0):
            self._began, self._held = now, timestamp
        self._held = max(self._held, timestamp)
        self._ends = min(now + PAUSE, self._began + LONGEST_PAUSE)


class TraccarTransport(WebTransport[TraccarSettings]):
    def __init__(self, name: str, settings: TraccarSettings, gateway: str, status: StatusSource):
        super().__init__(name, settings, gateway, status)
        self._pauses = Pauses()
        self._has_sent_alarm = False

    def wants(self, record: Header, line: bytes) -> bool:
        usual = record.alarm or record.type in _USUAL_TYPES
        # A string from the controller's memory belongs to no known time or place.
        unplaced = record.type == "clearroads.event" and b',"stored":true,' in line
        return super().wants(record, line) and (usual or bool(self.settings.types)) and not unplaced

    async def send(self, parcels: Sequence[Parcel]) -> None:
        for parcel in parcels:
            query = {"id": self._identifier} | query_of(json.loads(parcel.line))
            timestamp, alarm = int(query["timestamp"]), parcel.header.alarm
            await (self._clear_alarm(query) if alarm else self._pauses.wait(timestamp))
            (await self.post(query=query)).judge([parcel])
            if not parcel.accepted:
                return
            self._pauses.note(timestamp, alarm)
            self._has_sent_alarm |= alarm

    def refusal(self, rejected: Parcel) -> KeptError:
        """Traccar answers for an unknown device as it does for a bad record."""
        advice = f"add a device with the identifier {self._identifier} in Traccar"
        return KeptError(f"{rejected.reason}; {advice}", answer=rejected.answer, answered=True)

    async def _clear_alarm(self, alarm: dict[str, str]) -> None:
        """See to it that Traccar's latest position carries no alarm.

        That position may be newer than this alarm, after a resend or a step of the clock. Then
        only a request with no place replaces it, since Traccar gives that one the latest's fix.
        """
        record = f"{alarm['record']}-before"  # its own id would make the alarm look like a repeat
        bare = {"id": alarm["id"], "timestamp": alarm["timestamp"], "record": record}
        queries = [bare | {key: alarm[key] for key in _PLACE if key in alarm}]
        is_newest = self._has_sent_alarm and int(alarm["timestamp"]) >= self._pauses.newest
        if "lat" in alarm and not is_newest:
            queries.append(bare | {"valid": "false"})
        for query in queries:
            await asyncio.sleep(APART)
            (await self.post(query=query)).judge([])  # only the alarm's own answer can reject it
        await asyncio.sleep(APART)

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
