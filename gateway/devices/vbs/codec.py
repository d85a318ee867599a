"""720-VBS packets to and from bytes.

    event:              preamble | 720VBS | 30 characters | CRC (2) | footer
    command or reply:   preamble | length | number (2 digits) | payload | CRC (2) | footer

The preamble and footer may be empty and the CRC may equal either, so neither delimits anything:
packets are found by their own shape and CRC, and what lies between is ignored.
"""

import enum
import re
from collections.abc import Iterable
from datetime import datetime
from typing import Annotated, Any, Literal, NamedTuple

from pydantic import BeforeValidator, Field, WithJsonSchema

from gateway.devices.vbs.crc import VARIANTS, checksum
from gateway.settings import AnyCase, Settings
from gateway.units import parse_hex, parse_integer
from gateway.wire import Damaged, Found, Miss, ScanningFramer

HEADER = b"720VBS"
EVENT_SIZE = 30
LONGEST_MESSAGE = 0x2F  # below the digits, so that no event's text looks like a length
TIME_FORMAT = "%y-%m-%d,%H:%M:%S"


class Number(enum.IntEnum):
    INFORMATION = 1
    OVERRIDE = 2
    GET_TIME = 3
    SET_TIME = 4
    RESET = 5
    SET_CONFIGURATION = 6
    GET_CONFIGURATION = 7
    CALIBRATION = 8


class Kind(enum.Enum):
    EVENT = enum.auto()
    MESSAGE = enum.auto()
    ACK = enum.auto()
    NAK = enum.auto()
    AUTO_CONFIGURE = enum.auto()


class Packet(NamedTuple):
    kind: Kind
    payload: str = ""
    number: int = 0
    crcs: tuple[str, ...] = ()
    """The variants under which its CRC holds."""

    def __repr__(self) -> str:
        return f"Packet({self.kind.name}, {self.number})"  # the payload may be an override code


def _bytes(typed: Any) -> Any:
    if isinstance(typed, list):
        return bytes(parse_integer(str(item)) for item in typed)
    if typed is None or (isinstance(typed, str) and typed.strip().lower() == "none"):
        return b""
    return parse_hex(typed) if isinstance(typed, str) else typed


Bytes = Annotated[
    bytes, BeforeValidator(_bytes), WithJsonSchema({"type": ["string", "integer", "array"]})
]
CrcChoice = Literal[
    "auto", "arc", "modbus", "buypass",
    "arc-le", "arc-be", "modbus-le", "modbus-be", "buypass-le", "buypass-be",
]  # fmt: skip


class Framing(Settings):
    """How the unit has been set up to wrap its packets."""

    preamble: Bytes = Field(default=b"\xaa\xaa", max_length=5)
    footer: Bytes = Field(default=b"\x0a\x0d", max_length=5)
    crc: Annotated[CrcChoice, AnyCase] = "auto"
    ack: Bytes = Field(default=b"\x06", min_length=1, max_length=1, examples=["06"])
    nak: Bytes = Field(default=b"\x15", min_length=1, max_length=1, examples=["15"])

    @property
    def variants(self) -> list[str]:
        return [each for each in VARIANTS if self.crc == "auto" or each.startswith(self.crc)]

    def event(self, payload: str, variant: str) -> bytes:
        return self._wrap(HEADER, payload.encode(), variant)

    def message(self, number: int, payload: str, variant: str, length: int | None = None) -> bytes:
        body = f"{number:02}{payload}".encode()
        return self._wrap(bytes([length or len(body)]), body, variant)

    def _wrap(self, head: bytes, body: bytes, variant: str) -> bytes:
        return self.preamble + head + body + checksum(body, variant) + self.footer


_MESSAGE_START = re.compile(rb"[\x02-\x2f]0[1-8]")
_MESSAGE_PREFIX = re.compile(rb"[\x02-\x2f]0?\Z")
_TEXT = re.compile(rb"[ -~]{0,%d}" % LONGEST_MESSAGE)
_TIME = rb"\d\d-\d\d-\d\d,\d\d:\d\d:\d\d"
_SHAPES = re.compile(
    rb"01(\w*(,[\w.]*){4},(ON|OFF))?|0[245](PASS|FAIL)|02\d{7}|0[34]%s|0[358]"
    rb"|0[67]\d\d?(,\d{1,3})?|08\w*(,\d+)+" % _TIME
)


class VbsFramer(ScanningFramer[Packet]):
    start = re.compile(rb"[\x02-\x2f7]")
    limit = len(HEADER) + 1 + LONGEST_MESSAGE + 2 + 5

    def __init__(self, framing: Framing) -> None:
        super().__init__()
        self._framing = framing
        self._variants = framing.variants
        self._wrapping = framing.footer + framing.preamble
        self._wrapping_left = len(self._wrapping)

    def is_echo(self, frame: Packet) -> bool:
        return frame.kind == Kind.MESSAGE and not frame.payload

    def accept(self, frame: Packet) -> None:
        self._wrapping_left = len(self._wrapping)

    def skip(self, noise: bytes) -> None:
        """One footer and one preamble between two packets are not noise."""
        wrapping = min(self._wrapping_left, len(noise) - len(noise.translate(None, self._wrapping)))
        self._wrapping_left -= wrapping
        super().skip(noise[wrapping:])

    def begins_frame(self, pending: bytes) -> bool:
        return pending.startswith(HEADER) or bool(_MESSAGE_START.match(pending))

    def match(self, data: bytes, at: int) -> Found[Packet] | Damaged | Miss:
        if data[at] != HEADER[0]:
            return self._message(data, at)
        body = at + len(HEADER)
        if not HEADER.startswith(data[at:body]):
            return Miss.NOISE
        if len(data) < body + 3:
            return Miss.PARTIAL
        if _MESSAGE_START.match(data, body):
            reply = self._message(data, body)
            return Miss.NOISE if isinstance(reply, Damaged) else reply  # counted at its own start
        return self._event(data, body)

    def _event(self, data: bytes, body: int) -> Found[Packet] | Damaged | Miss:
        end, footer = body + EVENT_SIZE, self._framing.footer
        if len(data) < end + 2:
            return Miss.PARTIAL
        if crcs := self._matching(data, body, end):
            return Found(Packet(Kind.EVENT, data[body:end].decode("latin-1"), 0, crcs), end + 2)
        after = data[end + 2 : end + 2 + len(footer)]
        if after == footer:
            return Damaged("torn" if HEADER in data[body:end] else "checksum")
        return Miss.PARTIAL if footer.startswith(after) else Damaged("torn")

    def _message(self, data: bytes, at: int) -> Found[Packet] | Damaged | Miss:
        """Several printed lengths are wrong, so any end that suits the command's shape is tried."""
        if not _MESSAGE_START.match(data, at):
            return Miss.PARTIAL if _MESSAGE_PREFIX.match(data, at) else Miss.NOISE
        body = at + 1
        text_end = _TEXT.match(data, body).end()  # type: ignore[union-attr]
        footer = self._framing.footer
        whole = len(data) >= text_end + 2 + len(footer)
        # A reply less its last character often passes the CRC, so the longest reading comes first.
        for end in self._possible_ends(data, body, text_end):
            ended = data.startswith(footer, end + 2) if footer else end >= body + data[at]
            if (ended or whole) and (crcs := self._matching(data, body, end)):
                number, payload = int(data[body : body + 2]), data[body + 2 : end].decode()
                return Found(Packet(Kind.MESSAGE, payload, number, crcs), end + 2)
        if not whole:
            return Miss.PARTIAL
        return Miss.NOISE if data[at] in b",-" else Damaged("torn")  # those occur inside payloads

    def _possible_ends(self, data: bytes, body: int, text_end: int) -> Iterable[int]:
        stated = body + data[body - 1]
        ends = range(min(text_end, len(data) - 2), body + 1, -1)
        return (end for end in ends if end == stated or _SHAPES.fullmatch(data, body, end))

    def _matching(self, data: bytes, body: int, end: int) -> tuple[str, ...]:
        covered, sent = data[body:end], data[end : end + 2]
        return tuple(each for each in self._variants if checksum(covered, each) == sent)


class CommandFramer(VbsFramer):
    """For the other direction, which also has ACK, NAK and `@PC`."""

    start = re.compile(rb".", re.DOTALL)

    def match(self, data: bytes, at: int) -> Found[Packet] | Damaged | Miss:
        framing = self._framing
        kind = {framing.ack[0]: Kind.ACK, framing.nak[0]: Kind.NAK}.get(data[at])
        if kind and (at == 0 or data[at - 1] in framing.footer + framing.ack + framing.nak):
            return Found(Packet(kind), at + 1)
        word = data[at : at + 4]
        if re.fullmatch(rb"@PC\d", word):
            return Found(Packet(Kind.AUTO_CONFIGURE, word[3:].decode()), at + 4)
        return Miss.PARTIAL if b"@PC".startswith(word) else super().match(data, at)

    def convincing(self, frame: Packet) -> bool:
        return frame.kind == Kind.MESSAGE


def parse_time(text: str, layout: str) -> datetime | None:
    """The unit's two-digit years are all this century's."""
    try:
        time = datetime.strptime(text, layout)
    except ValueError:
        return None
    return time.replace(year=2000 + time.year % 100) if time.strftime(layout) == text else None
