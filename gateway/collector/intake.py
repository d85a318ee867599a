"""Turns a message into rows, and into what must be set aside. No I/O and no clock."""

import gzip
import hashlib
import io
import json
import re
import zlib
from collections.abc import Iterator
from datetime import UTC, datetime
from typing import Any, Literal, NamedTuple, Self

from pydantic import AwareDatetime, BaseModel, ConfigDict, Field, ValidationError

from gateway.records import Priority
from gateway.uplinks.receipts.messages import CHECK, SIZE_LIMIT, Check

MOST_LINES = 5000  # the largest `batch` of an uplink
KEPT_BYTES = 1_000_000  # of what is set aside
KEPT_CHARACTERS = 300  # of a topic or an explanation
EARLIEST = datetime(1970, 1, 1, tzinfo=UTC)  # where a computer without a clock starts
LATEST = datetime(2200, 1, 1, tzinfo=UTC)

# The keys of an md30.reading, in the order of fleet.unpacked. Only its values are stored.
READING_KEYS = (
    *("unit", "count", "air_temp_c", "humidity_pct", "dew_point_c", "frost_point_c"),
    *("surface_temp_c", "surface_state", "en15518_state", "grip", "water_mm", "ice_mm", "snow_mm"),
    *("warnings", "errors"),
)
_READING_KEYS = frozenset(READING_KEYS)
_encode = json.JSONEncoder(allow_nan=False, separators=(",", ":")).encode
_GATEWAY = re.compile(r"[A-Za-z0-9_-]{1,64}")
_ESCAPED_NUL = re.compile(r"(?<!\\)(?:\\\\)*\\u0000")

Reason = Literal["oversized", "malformed", "wrong_gateway", "conflict", "unstorable"]


class Row(NamedTuple):
    """A record that is fit for the database."""

    id: str
    columns: str
    """A JSON object."""
    topic: str
    line: bytes

    @property
    def weight(self) -> int:
        return len(self.columns) + len(self.line)


class Aside(NamedTuple):
    """A message, or one line of a batch, that is not stored as a record."""

    digest: str
    """The same for each delivery."""
    topic: str
    reason: Reason
    detail: str
    size: int
    payload: bytes

    @classmethod
    def of(cls, topic: str, payload: bytes, reason: Reason, detail: str) -> Self:
        digest = hashlib.sha256(f"{topic}\n".encode())
        digest.update(payload)
        kept = payload[:KEPT_BYTES]
        return cls(digest.hexdigest(), _plain(topic), reason, _plain(detail), len(payload), kept)

    @property
    def weight(self) -> int:
        return len(self.payload) + len(self.topic) + len(self.detail)


class Question(NamedTuple):
    """A check, and the gateway that wants the answer."""

    gateway: str
    check: Check


class _Strict(BaseModel):
    """Unknown keys pass, so that gateways can be upgraded before the office."""

    model_config = ConfigDict(strict=True, allow_inf_nan=False)


class _Position(_Strict):
    lat: float = Field(ge=-90, le=90)
    lon: float = Field(ge=-180, le=180)
    speed_mps: float | None = None
    heading_deg: float | None = None
    fix_age_s: float | None = None
    source: str = Field(max_length=64)


class _Record(_Strict):
    id: str = Field(pattern=r"^[A-Za-z0-9_-]{1,64}:[A-Za-z0-9]{1,32}:[0-9]{1,19}$")
    gateway: str = Field(max_length=64)
    seq: int = Field(ge=1, le=2**53)
    device: str = Field(min_length=1, max_length=64)
    type: str = Field(min_length=1, max_length=128)
    priority: Priority
    time: AwareDatetime
    clock: str = Field(max_length=64)
    position: _Position | None
    data: dict[str, Any]


class _UnfitError(Exception):
    def __init__(self, reason: Reason, detail: str) -> None:
        self.reason, self.detail = reason, detail


def sender(topic: str) -> str:
    """The gateway that a topic belongs to, which the broker's access list vouches for."""
    return topic.partition("/")[2].partition("/")[0]


def is_check(topic: str) -> bool:
    return topic.split("/")[2:] == [CHECK]


def question(topic: str, payload: bytes) -> Question | Aside | None:
    """None if the gateway only tries the topic."""
    if len(payload) > SIZE_LIMIT:
        return Aside.of(topic, payload, "oversized", f"larger than {SIZE_LIMIT} bytes")
    if not _GATEWAY.fullmatch(gateway := sender(topic)):
        return Aside.of(topic, payload, "malformed", "the topic has no gateway's id")
    try:
        check = Check.model_validate_json(payload)
    except ValidationError as error:
        return Aside.of(topic, payload, "malformed", _first_mistake(error))
    return Question(gateway, check) if check.spool else None


def sift(topic: str, payload: bytes, limit: int) -> Iterator[Row | Aside]:
    """A bad line costs only itself. `limit` is in bytes, both as sent and unpacked."""
    try:
        if len(payload) > limit:
            raise _UnfitError("oversized", f"larger than {limit} bytes")
        lines = _unpacked(payload, limit) if topic.split("/")[2:] == ["batches"] else [payload]
    except _UnfitError as error:
        yield Aside.of(topic, payload, error.reason, error.detail)
        return
    gateway = sender(topic)
    for line in lines:
        try:
            record = _parsed(line)
            _check(record, gateway)
            yield Row(record.id, _columns(record), topic, line)
        except _UnfitError as error:
            yield Aside.of(topic, line, error.reason, error.detail)


def _unpacked(payload: bytes, limit: int) -> list[bytes]:
    try:
        with gzip.GzipFile(fileobj=io.BytesIO(payload)) as file:
            text = file.read(limit + 1)
    except (OSError, EOFError, zlib.error) as error:
        raise _UnfitError("malformed", f"not gzip: {error}") from None
    if len(text) > limit:
        raise _UnfitError("oversized", f"unpacks to more than {limit} bytes")
    lines = text.strip().split(b"\n", MOST_LINES)
    if len(lines) > MOST_LINES:
        raise _UnfitError("oversized", f"more than {MOST_LINES} lines")
    if lines == [b""]:
        raise _UnfitError("malformed", "an empty batch")
    return [line for line in lines if line.strip()]


def _parsed(line: bytes) -> _Record:
    try:
        return _Record.model_validate_json(line)
    except ValidationError as error:
        raise _UnfitError("malformed", _first_mistake(error)) from None


def _first_mistake(error: ValidationError) -> str:
    first = error.errors(include_input=False)[0]
    key = ".".join(map(str, first["loc"]))
    return f"{key}: {first['msg']}".removeprefix(": ")


def _check(record: _Record, gateway: str) -> None:
    owner, _, seq = record.id.split(":")
    if record.gateway != gateway:
        raise _UnfitError("wrong_gateway", f"gateway: {record.gateway} is not the topic's")
    if owner != gateway:
        raise _UnfitError("wrong_gateway", f"id: {record.id} is another gateway's")
    if seq != str(record.seq):
        raise _UnfitError("malformed", f"id: {record.id} does not end in its seq")
    if not EARLIEST <= record.time < LATEST:
        raise _UnfitError("malformed", f"time: not from {EARLIEST.year} to {LATEST.year - 1}")


def _columns(record: _Record) -> str:
    columns = vars(record) | (vars(record.position) if record.position else {})
    columns |= {"position": None, "time": record.time.astimezone(UTC).isoformat()}
    try:
        values = ""
        if record.data.keys() == _READING_KEYS:
            values = _encode([record.data[key] for key in READING_KEYS])
            columns |= {"data": None, "reading": values}
        text = _encode(columns)
    except ValueError:
        raise _UnfitError("malformed", "data: a number is not finite") from None
    if "\\u0000" in text and _ESCAPED_NUL.search(text + values):
        raise _UnfitError("malformed", "a text holds NUL, which PostgreSQL cannot store")
    return text


def _plain(text: str) -> str:
    return "".join(each if each.isprintable() else "\ufffd" for each in text[:KEPT_CHARACTERS])
