"""What one NMEA 0183 sentence says, apart from all others."""

import math
import re
from collections.abc import Callable
from datetime import UTC, datetime, timedelta
from typing import Any, Literal, NamedTuple

from gateway.geo import MPS_PER_KNOT, Point
from gateway.position.events import on_earth

_USED = re.compile(r"\$[A-OQ-Z][A-Z](RMC|GGA|GNS|GLL|VTG|ZDA),")  # P starts a vendor's own
_ANGLE = re.compile(r"([0-9]{1,3})([0-5][0-9]\.[0-9]+)")
_CLOCK = re.compile(r"([01][0-9]|2[0-3])([0-5][0-9])((?:[0-5][0-9]|60)(?:\.[0-9]+)?)")
_FIELDS = 13  # as far as any is read; a shorter sentence leaves the rest empty
_FIRST_YEAR = 80  # of GPS; two digits below this are in the 2000s
_NO_FIX_MODES = ("N", "M", "S")  # none, typed in, simulated
_GGA_FIXES = ("1", "2", "3", "4", "5", "9")  # 7 and 8 are typed in or simulated

Validity = Literal["fix", "estimated", "void"]


class Sentence(NamedTuple):
    kind: str
    second: float | None = None
    """Of the day, in UTC."""
    validity: Validity | None = None
    """None in a sentence that is not about the position."""
    point: Point | None = None
    has_mode: bool = True
    """Before NMEA 2.3, RMC and GLL had no way to say that a fix is estimated."""
    motion: dict[str, Any] | None = None
    quality: dict[str, Any] | None = None
    time: datetime | None = None


def parse(text: str) -> Sentence | None:
    """None for a type that is not used. A valid fix at a nonsensical place raises ValueError."""
    used = _USED.match(text)
    if not used:
        return None
    fields = text[used.end() :].partition("*")[0].split(",")
    return _PARSERS[used[1]](fields + [""] * (_FIELDS - len(fields)))


def _rmc(fields: list[str]) -> Sentence:
    second, day, mode = _second(fields[0]), fields[8], fields[11]
    century = "19" if day[4:] >= str(_FIRST_YEAR) else "20"
    return Sentence(
        "RMC",
        second,
        *_placed(_validity(fields[1], mode), fields[2:6]),
        has_mode=bool(mode),
        motion=_motion(fields[6], fields[7]),
        time=_time(century + day[4:], day[2:4], day[:2], second),
    )


def _gll(fields: list[str]) -> Sentence:
    status, mode = fields[5:7]
    placed = _placed(_validity(status, mode), fields[:4])
    return Sentence("GLL", _second(fields[4]), *placed, has_mode=bool(mode))


def _gga(fields: list[str]) -> Sentence:
    code = fields[5]
    validity: Validity = "fix" if code in _GGA_FIXES else "estimated" if code == "6" else "void"
    placed = _placed(validity, fields[1:5])
    return Sentence("GGA", _second(fields[0]), *placed, quality=_quality(*fields[6:9]))


def _gns(fields: list[str]) -> Sentence:
    modes = set(fields[5])  # one for each constellation
    validity: Validity = "fix" if modes & set("ADFPR") else "estimated" if "E" in modes else "void"
    placed = _placed(validity, fields[1:5])
    return Sentence("GNS", _second(fields[0]), *placed, quality=_quality(*fields[6:9]))


def _vtg(fields: list[str]) -> Sentence:
    if fields[8] in _NO_FIX_MODES:
        return Sentence("VTG")
    return Sentence("VTG", motion=_motion(fields[4], fields[0]))


def _zda(fields: list[str]) -> Sentence:
    second = _second(fields[0])
    return Sentence("ZDA", second, time=_time(fields[3], fields[2], fields[1], second))


_PARSERS: dict[str, Callable[[list[str]], Sentence]] = {
    "RMC": _rmc,
    "GLL": _gll,
    "GGA": _gga,
    "GNS": _gns,
    "VTG": _vtg,
    "ZDA": _zda,
}


def _validity(status: str, mode: str) -> Validity:
    """The standard wants status V with mode E. Many receivers send A."""
    if mode == "E":
        return "estimated"
    return "fix" if status == "A" and mode not in _NO_FIX_MODES else "void"


def _placed(validity: Validity, fields: list[str]) -> tuple[Validity, Point | None]:
    """A void sentence keeps its point, in case a GGA says that it was reckoned."""
    lat = _degrees(fields[0], fields[1], ("N", "S"))
    lon = _degrees(fields[2], fields[3], ("E", "W"))
    if lat is None or lon is None:
        if validity != "void" and fields[0] and fields[2]:
            raise ValueError("the position is not in degrees and minutes")
        return "void", None
    return (validity, (lat, lon)) if on_earth(lat, lon) else ("void", None)


def _degrees(field: str, side: str, sides: tuple[str, str]) -> float | None:
    angle = _ANGLE.fullmatch(field)
    if not angle or side not in sides:
        return None
    degrees = round(int(angle[1]) + float(angle[2]) / 60, 7)
    return degrees if side == sides[0] else -degrees


def _second(field: str) -> float | None:
    clock = _CLOCK.fullmatch(field)
    return int(clock[1]) * 3600 + int(clock[2]) * 60 + float(clock[3]) if clock else None


def _time(year: str, month: str, day: str, second: float | None) -> datetime | None:
    if second is None or len(year) != len("yyyy") or not (year + month + day).isdigit():
        return None
    try:
        return datetime(int(year), int(month), int(day), tzinfo=UTC) + timedelta(seconds=second)
    except (ValueError, OverflowError):
        return None


def _motion(knots: str, course: str) -> dict[str, Any] | None:
    speed, heading = _number(knots, 0, 999), _number(course, 0, 360)
    if speed is None and heading is None:
        return None
    speed = None if speed is None else round(speed * MPS_PER_KNOT, 2)
    return {"speed_mps": speed, "heading_deg": heading}


def _quality(satellites: str, hdop: str, altitude: str) -> dict[str, Any]:
    count = _number(satellites, 0, 999)
    return {
        "altitude_m": _number(altitude, -1000, 20_000),
        "hdop": _number(hdop, 0, 999),
        "satellites": None if count is None else int(count),
    }


def _number(field: str, low: float, high: float) -> float | None:
    try:
        number = float(field)
    except ValueError:
        number = math.nan
    return number if low <= number <= high else None
