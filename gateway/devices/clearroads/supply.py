"""Parameters that the controller lacks and the gateway has (G.1.8)."""

import re
from collections.abc import Callable

from gateway.devices.base import Context
from gateway.devices.clearroads.events import Value
from gateway.records import Stamp, format_time

READING_AGE = 6.0  # seconds for which a road sensor's value stands; it streams at 5 s or less

_POSITION = ("lat", "lon", "speed_mps", "heading_deg")
_ROAD = (
    *("air_temp_c", "surface_temp_c", "dew_point_c", "frost_point_c", "humidity_pct"),
    *("grip", "surface_state", "water_mm", "ice_mm", "snow_mm"),
)
SOURCES = (
    *(f"position.{name}" for name in _POSITION),
    *("clock.time", "clock.date"),
    *(f"md30.{name}" for name in _ROAD),
)

_USUAL_NAMES = {
    "position.lat": r"(gps)?lat(itude)?",
    "position.lon": r"(gps)?lon(g|gitude)?",
    "position.speed_mps": r"(gps|ground|vehicle|truck)?speed",
    "position.heading_deg": r"(gps)?(heading|course)",
    "clock.time": r"(gps|date)?time(stamp)?",
    "clock.date": r"(gps)?date",
    "md30.air_temp_c": r"airtemp(erature)?",
    "md30.surface_temp_c": r"(road|surface|pavement)temp(erature)?",
    "md30.dew_point_c": r"dewpoint",
    "md30.frost_point_c": r"frostpoint",
    "md30.humidity_pct": r"(relative)?humidity",
    "md30.grip": r"(road)?(grip|friction)",
    "md30.surface_state": r"(road|surface)(state|condition)",
}
_CONVERSIONS: dict[tuple[str, str], Callable[[float], float]] = {
    ("mps", "mph"): lambda speed: speed / 0.44704,
    ("mps", "km/h"): lambda speed: speed * 3.6,
    ("c", "f"): lambda degrees: degrees * 1.8 + 32,
    ("mm", "in"): lambda thickness: thickness / 25.4,
}
_SPELLINGS = {"m/s": "mps", "kmh": "km/h", "kph": "km/h", "inch": "in", "degf": "f", "degc": "c"}


def usual_source(name: str) -> str | None:
    """The source that a parameter's name plainly means, if any."""
    word = re.sub(r"[^a-z]", "", name.lower())
    return next(
        (source for source, names in _USUAL_NAMES.items() if re.fullmatch(names, word)), None
    )


def conversion(source: str, unit: str | None) -> Callable[[float], float] | None:
    """How to give a source's value in a parameter's unit. An unknown unit raises ValueError."""
    own = source.rpartition("_")[2]
    others = [to for start, to in _CONVERSIONS if start == own]
    wanted = (unit or own).lower().lstrip("°")
    wanted = _SPELLINGS.get(wanted, wanted)
    if wanted == own or not others:
        return None
    if wanted not in others:
        raise ValueError(f"{source} cannot be given in {unit}; write {' or '.join([own, *others])}")
    return _CONVERSIONS[own, wanted]


def value_of(source: str, unit: str | None, stamp: Stamp, context: Context) -> Value:
    origin, _, name = source.partition(".")
    if origin == "clock":
        return format_time(stamp.time)[: 10 if name == "date" else None]
    holder = stamp.position if origin == "position" else context.latest("md30.reading", READING_AGE)
    value: Value = getattr(holder, name, None)
    convert = conversion(source, unit)
    return round(convert(value), 3) if convert and isinstance(value, float) else value
