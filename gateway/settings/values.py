"""The types of settings. Each reads text as it was typed, and also takes its Python value."""

import re
from datetime import UTC, tzinfo
from pathlib import Path
from typing import Annotated, Any
from zoneinfo import ZoneInfo, available_timezones

from pydantic import (
    AfterValidator,
    BeforeValidator,
    Field,
    PlainValidator,
    ValidationInfo,
    WithJsonSchema,
)

from gateway.records import Position
from gateway.settings.base import Settings, suggest
from gateway.units import format_duration, parse_duration, parse_integer, parse_size


def resolve_path(typed: object, info: ValidationInfo) -> Path:
    """A relative path is relative to the `folder` of the validation context."""
    if not isinstance(typed, str | Path) or not str(typed).strip() or "\0" in str(typed):
        raise ValueError("not a path; write one such as /var/lib/gateway")
    folder: Path = (info.context or {}).get("folder", Path())
    try:
        return (folder / Path(str(typed).strip()).expanduser()).absolute()
    except RuntimeError as error:
        raise ValueError(f"{typed} starts in an unknown home folder; write it in full") from error


def duration_between(shortest: float, longest: float) -> AfterValidator:
    def check(seconds: float) -> float:
        if not shortest <= seconds <= longest:
            raise ValueError(
                f"{format_duration(seconds)} is out of range; write a duration from "
                f"{format_duration(shortest)} to {format_duration(longest)}"
            )
        return seconds

    return AfterValidator(check)


def _from_text(parse: Any) -> BeforeValidator:
    return BeforeValidator(lambda typed: parse(typed) if isinstance(typed, str) else typed)


def _name(typed: str) -> str:
    # Names become parts of MQTT topics and of file names.
    if not re.fullmatch(r"[A-Za-z0-9_-]{1,64}", typed):
        mended = re.sub(r"[^A-Za-z0-9_-]+", "-", typed).strip("-")[:64] or "plow-17"
        raise ValueError(
            f"{typed!r:.80} is not a name; use up to 64 letters, digits, - and _, such as {mended}"
        )
    return typed


def parse_zone(typed: object) -> tzinfo:
    if isinstance(typed, tzinfo):
        return typed
    name = str(typed).strip()
    if name.upper() == "UTC":
        return UTC
    try:
        return ZoneInfo(name)
    except (KeyError, ValueError, OSError):
        zones = {zone.lower(): zone for zone in available_timezones()}
    if name.lower() in zones:
        return ZoneInfo(zones[name.lower()])
    hint = suggest(name, zones.values())
    hint = hint if hint.endswith("?") else "write a name such as America/Chicago"
    raise ValueError(f"{name!r} is not a time zone; {hint}")


AnyCase = _from_text(lambda typed: typed.strip().lower())
"""Put on a Literal of lower-case choices."""

Listed = _from_text(lambda typed: typed.split(","))
"""Put on a tuple, so that it may also be typed as one value or as `a,b,c`."""

TEXT = WithJsonSchema({"type": "string"})
_QUANTITY = WithJsonSchema({"type": "string", "pattern": "^[0-9.]+ ?[A-Za-z]+$"})

Duration = Annotated[float, _from_text(parse_duration), _QUANTITY]
Size = Annotated[int, _from_text(parse_size), _QUANTITY]
Integer = Annotated[int, _from_text(parse_integer)]
Name = Annotated[str, AfterValidator(_name), WithJsonSchema({"type": ["string", "integer"]})]
FilePath = Annotated[Path, BeforeValidator(resolve_path)]
Zone = Annotated[tzinfo, PlainValidator(parse_zone), TEXT]


class Place(Settings):
    """Where something stands that never moves."""

    lat: float = Field(ge=-90, le=90, examples=[26.146])
    lon: float = Field(ge=-180, le=180, examples=[-80.442])

    @property
    def as_position(self) -> Position:
        return Position(lat=self.lat, lon=self.lon, source="fixed")
