"""What the page shows: the recent records, folded into a few bounded tables."""

import base64
import json
from collections import deque
from datetime import datetime
from typing import Any, NamedTuple

from gateway.spool.blocks import Header
from gateway.uplinks.settings import BREATH_TESTS

ALARMS = 50
PICTURES = 6
TRACK_POINTS = 2000  # 100 km, at a point every 50 m
ROAD_SAMPLES = 900  # of each sensor, one a second
VEHICLES = 1000  # of each lane
TRAFFIC_SPAN = 300.0  # seconds over which a lane's figures are taken
FRESH = 5.0  # seconds for which a road reading colours the track

Json = dict[str, Any]

_PLOTTED = ("grip", "surface_temp_c", "air_temp_c", "dew_point_c")
_SPREADER_HEARD = ("clearroads.event", "clearroads.connected", "clearroads.power_down")


class Sample(NamedTuple):
    time: float
    value: Any


class Board:
    """Tables by device, lane or station are bounded by the configuration, and the rest above."""

    def __init__(self, breath_tests: bool) -> None:
        self.breath_tests = breath_tests
        self.pictures: dict[int, bytes] = {}
        self._alarms: deque[Json] = deque(maxlen=ALARMS)
        self._picture_notes: deque[Json] = deque(maxlen=PICTURES)
        self._latest: dict[str, dict[str, Json]] = {}
        self._track: deque[Json] = deque(maxlen=TRACK_POINTS)
        self._road: dict[tuple[str, int], deque[list[float | None]]] = {}
        self._lanes: dict[tuple[str, int], Json] = {}
        self._speeds: dict[tuple[str, int], deque[Sample]] = {}
        self._stations: dict[tuple[str, int, int], Json] = {}
        self._rates: dict[str, list[str]] = {}
        self._spreading: dict[str, bool] = {}
        self._lost: set[str] = set()
        self._grip = Sample(0, None)

    def take(self, line: bytes) -> None:
        header = Header.of(line)
        if header.type == BREATH_TESTS and not self.breath_tests:
            return
        record = json.loads(line)
        family = header.type.partition(".")[0]
        if fold := getattr(self, f"_take_{family}", None):
            fold(record, datetime.fromisoformat(header.time).timestamp())
        if header.alarm:
            self._alarms.appendleft(record)
        if family != "gateway":
            self._latest.setdefault(header.device, {})[header.type] = record

    def take_earlier_alarm(self, line: bytes) -> None:
        """One from before all other records that are taken, newest first."""
        if len(self._alarms) < ALARMS and (
            self.breath_tests or Header.of(line).type != BREATH_TESTS
        ):
            self._alarms.append(json.loads(line))

    def live(self, now: float) -> Json:
        lanes = [lane | self._traffic(key, now) for key, lane in sorted(self._lanes.items())]
        return {
            "latest": self._latest,
            "alarms": list(self._alarms),
            "lost_spreaders": sorted(self._lost),
            "lanes": lanes,
            "stations": [station for _, station in sorted(self._stations.items())],
            "pictures": list(self._picture_notes),
        }

    def history(self) -> Json:
        road = [
            {"device": device, "unit": unit, "columns": ["time", *_PLOTTED], "rows": list(rows)}
            for (device, unit), rows in self._road.items()
        ]
        return {"track": list(self._track), "road": road}

    def _take_gateway(self, record: Json, time: float) -> None:
        data = record["data"]
        if record["type"] == "gateway.started":
            for table in (self._spreading, self._lost, self._lanes, self._stations):
                table.clear()
        elif record["type"] == "gateway.reloaded":
            gone = data["restarted"]
            self._lanes = {key: each for key, each in self._lanes.items() if key[0] not in gone}
            self._stations = {k: each for k, each in self._stations.items() if k[0] not in gone}
        elif record["type"] == "gateway.link" and data["state"] != "up":
            self._spreading.pop(record["device"], None)
        elif record["type"] == "gateway.position":
            point = {
                "lat": round(data["lat"], 6),
                "lon": round(data["lon"], 6),
                "joined": data["reason"] != "first",
                "grip": self._grip.value if abs(time - self._grip.time) <= FRESH else None,
                "spreading": any(self._spreading.values()) if self._spreading else None,
            }
            self._track.append(point)

    def _take_md30(self, record: Json, time: float) -> None:
        if record["type"] == "md30.reading":
            data = record["data"]
            self._grip = Sample(time, data["grip"])
            rows = self._road.setdefault(
                (record["device"], data["unit"]), deque(maxlen=ROAD_SAMPLES)
            )
            if rows and int(time) < (rows[-1][0] or 0):  # the clock has stepped back
                rows.clear()
            if not rows or int(time) != rows[-1][0]:
                rows.append([int(time), *(_rounded(data[key]) for key in _PLOTTED)])

    def _take_clearroads(self, record: Json, time: float) -> None:
        device, kind, data = record["device"], record["type"], record["data"]
        if kind in _SPREADER_HEARD:
            self._lost.discard(device)
        if kind == "clearroads.configuration":
            rates = (each for each in data["parameters"] if (each["role"] or "").endswith("_rate"))
            self._rates[device] = [each["name"] for each in rates]
        elif kind == "clearroads.com_lost":
            self._lost.add(device)
            self._spreading.pop(device, None)
        elif kind == "clearroads.power_down":
            self._spreading[device] = False
        elif kind == "clearroads.event" and self._rates.get(device) and not data["stored"]:
            values = (data["values"].get(name) for name in self._rates[device])
            self._spreading[device] = any(isinstance(v, int | float) and v > 0 for v in values)

    def _take_adec(self, record: Json, time: float) -> None:
        kind, data = record["type"], record["data"]
        key = record["device"], data["address"]
        new = {"device": key[0], "address": key[1], "answering": True, "queue": False}
        lane = self._lanes.setdefault(key, new)
        lane["name"] = data["name"]
        if kind == "adec.vehicle":
            lane["answering"] = True
            speeds = self._speeds.setdefault(key, deque(maxlen=VEHICLES))
            speeds.append(Sample(time, data["speed_kmh"]))
        elif kind == "adec.detector":
            lane["answering"] = data["answering"]
        elif kind == "adec.queue":
            lane["queue"] = data["state"] == "start"
        elif kind == "adec.picture":
            self.pictures[record["seq"]] = base64.b64decode(data.pop("jpeg_base64"))
            self.pictures = dict(list(self.pictures.items())[-PICTURES:])
            self._picture_notes.appendleft(record)

    def _take_sunguide(self, record: Json, time: float) -> None:
        kind, data = record["type"], record["data"]
        key = record["device"], data["plc"], data.get("unit")
        if kind in ("sunguide.status", "sunguide.station") or key in self._stations:
            station = self._stations.setdefault(key, {"device": key[0]})
            station["answering"] = True  # unless this record says otherwise
            shown = ("plc", "unit", "name", "lamp", "switch", "answering")
            station |= {name: data[name] for name in shown if name in data}

    def _traffic(self, key: tuple[str, int], now: float) -> Json:
        speeds = [kmh for at, kmh in self._speeds.get(key, ()) if abs(now - at) <= TRAFFIC_SPAN]
        mean = round(sum(speeds) / len(speeds)) if speeds else None
        return {"span_s": TRAFFIC_SPAN, "count": len(speeds), "mean_speed_kmh": mean}


def _rounded(value: float | None) -> float | None:
    return None if value is None else round(value, 2)
