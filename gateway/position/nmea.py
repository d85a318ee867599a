"""NMEA 0183: finds sentences among noise and turns them into fixes. No I/O and no clock.

RMC gives the fix, since it alone has position, speed, course and date together. GGA adds altitude
and quality, and stands in (with VTG) when the receiver sends no RMC. Time comes only from a
sentence that has its own date, so midnight can never be joined to the wrong day.
"""

import math
import re
from collections.abc import Iterable, Iterator
from datetime import UTC, date, datetime, time, tzinfo
from pathlib import Path
from typing import Any

import pynmea2

from gateway.devices.base import Decoder
from gateway.geo import MPS_PER_KNOT
from gateway.links.capture import Transfer, read_capture
from gateway.position.events import Fix, NoFix, on_earth
from gateway.wire import Damaged, LineFramer

_SENTENCE = re.compile(rb"\$([A-Z][ -#%-)+-~]{2,250})\*([0-9A-Fa-f]{2})")
_LOOKS_LIKE_ONE = re.compile(rb"\$[A-Z]{5},")
_USED = re.compile(r"\$[A-OQ-Z][A-Z](RMC|GGA|VTG),")  # any talker; P starts a vendor's own
_ANGLE = re.compile(r"[0-9]{1,3}[0-5][0-9]\.[0-9]+")
_TIME_OF_DAY = re.compile(r"\$..(?:RMC|GGA),(\d\d)(\d\d)(\d\d(?:\.\d+)?),")
_GGA_FIXES = {"1", "2", "3", "4", "5", "6", "9"}  # 7 and 8 are typed in or simulated


def encode(body: str) -> bytes:
    return f"${body}*{pynmea2.NMEASentence.checksum(body):02X}\r\n".encode()


class NmeaFramer(LineFramer[str]):
    limit = 1024

    def parse(self, line: bytes) -> Iterator[str | Damaged]:
        position = 0
        for match in _SENTENCE.finditer(line):
            if pynmea2.NMEASentence.checksum(match[1].decode()) == int(match[2], 16):
                yield from self._leftover(line[position : match.start()])
                yield match[0].decode()
                position = match.end()
        yield from self._leftover(line[position:])

    def flush(self) -> list[str | Damaged]:
        return self.feed(b"\n")  # the checksum ends a sentence as well as a newline does

    def _leftover(self, text: bytes) -> Iterator[Damaged]:
        self.skip(text)
        if _LOOKS_LIKE_ONE.search(text):
            yield Damaged("checksum")


class FixReader:
    def __init__(self) -> None:
        self._quality: dict[str, Any] = {}
        self._motion: dict[str, Any] = {}
        self._rmc_since_gga = False

    def read(self, sentence: str) -> Fix | NoFix | None:
        """None for a sentence that says nothing new. Nonsense raises ValueError."""
        used = _USED.match(sentence)
        if not used:
            return None
        fields = pynmea2.parse(sentence)
        if used[1] == "RMC":
            return self._rmc(fields)
        if used[1] == "GGA":
            return self._gga(fields)
        self._motion = _motion(fields.spd_over_grnd_kts, fields.true_track)
        return None

    def _rmc(self, rmc: Any) -> Fix | NoFix:
        self._rmc_since_gga = True
        mode = "".join(rmc.data[11:12])
        if rmc.status != "A" or mode in ("N", "M", "S"):
            self._quality = {}
            return NoFix()
        day, clock = rmc.datestamp, rmc.timestamp
        dated = isinstance(day, date) and isinstance(clock, time)
        return _fix(
            rmc,
            estimated=mode == "E",
            receiver_time=datetime.combine(day, clock, UTC) if dated else None,
            **_motion(rmc.spd_over_grnd, rmc.true_course),
            **self._quality,
        )

    def _gga(self, gga: Any) -> Fix | NoFix | None:
        stands_in, self._rmc_since_gga = not self._rmc_since_gga, False
        motion, self._motion = self._motion, {}
        quality = "".join(gga.data[5:6])
        if quality not in _GGA_FIXES:
            self._quality = {}
            return NoFix() if stands_in else None
        satellites = _number(gga.num_sats, 0, 999)
        self._quality = {
            "altitude_m": _number(gga.altitude, -1000, 20_000),
            "hdop": _number(gga.horizontal_dil, 0, 999),
            "satellites": None if satellites is None else int(satellites),
        }
        return _fix(gga, estimated=quality == "6", **motion, **self._quality) if stands_in else None


def _fix(fields: Any, **details: Any) -> Fix | NoFix:
    if not (fields.lat and fields.lon):
        return NoFix()
    sides = fields.lat_dir in ("N", "S") and fields.lon_dir in ("E", "W")
    if not (sides and _ANGLE.fullmatch(fields.lat) and _ANGLE.fullmatch(fields.lon)):
        raise ValueError("the position is not in degrees and minutes")
    lat, lon = round(fields.latitude, 7), round(fields.longitude, 7)
    return Fix(lat=lat, lon=lon, **details) if on_earth(lat, lon) else NoFix()


def _motion(knots: object, course: object) -> dict[str, float | None]:
    speed = _number(knots, 0, 999)
    return {
        "speed_mps": None if speed is None else round(speed * MPS_PER_KNOT, 2),
        "heading_deg": _number(course, 0, 360),
    }


def _number(field: Any, low: float, high: float) -> float | None:
    try:
        number = float(field)
    except (TypeError, ValueError):
        number = math.nan
    return number if low <= number <= high else None


class NmeaDecoder(Decoder[str]):
    def __init__(self, options: Any, zone: tzinfo) -> None:
        super().__init__(options, zone)
        self._reader = FixReader()

    def framer(self, to_device: bool) -> NmeaFramer:
        return NmeaFramer()

    def events(self, frame: str) -> Iterable[Fix]:
        fix = self._reader.read(frame)
        return [fix] if isinstance(fix, Fix) else []


def paced(path: Path) -> Iterator[Transfer]:
    """A receiver's log with the times that its own sentences carry, for replay."""
    framer = NmeaFramer()
    previous, elapsed = None, 0.0
    for transfer in read_capture(path):
        if transfer.time is not None:
            yield transfer
            continue
        for sentence in framer.feed(transfer.data):
            if isinstance(sentence, Damaged):
                continue
            if clock := _TIME_OF_DAY.match(sentence):
                seconds = int(clock[1]) * 3600 + int(clock[2]) * 60 + float(clock[3])
                step = 0.0 if previous is None else (seconds - previous) % 86_400
                elapsed += step if step < 43_200 else 1  # a step back takes an ordinary second
                previous = seconds
            yield Transfer(sentence.encode() + b"\r\n", time=elapsed)
    for sentence in framer.flush():
        if isinstance(sentence, str):
            yield Transfer(sentence.encode() + b"\r\n", time=elapsed)
