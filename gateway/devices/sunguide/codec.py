"""SunGuide safety barrier messages to and from bytes (section 2).

    FF | PLC id (2) | unit (2) | qualifier | length | data | checksum

FF is not escaped and the checksum leaves out the header, so a message is believed only if its
qualifier and length belong together as well.
"""

import enum
import re
from collections import Counter
from datetime import datetime
from typing import Annotated, Literal, NamedTuple

from gateway.settings import AnyCase, Settings
from gateway.wire import Damaged, Found, Miss, ScanningFramer

HIGHEST_ID = 65_025
TIME_FORMAT = "%Y%m%d%H%M%S"
NORMAL, EVENT, FAILED = 0, 1, 2
STATES = {NORMAL: "normal", EVENT: "event", FAILED: "failed"}

_HEADER_SIZE = 7


class Qualifier(enum.IntEnum):
    STATUS_REQUEST = 0x81
    ENHANCED_STATUS_REQUEST = 0x82
    RESET = 0x83
    CLOCK_SYNC = 0x84
    POWER_ON_RESET = 0x85
    SET_SWITCH = 0x86
    SET_LAMP = 0x87
    SCHEDULE_TEST = 0x88
    STATUS = 0x91
    ENHANCED_STATUS = 0x92
    BARRIER_EVENT = 0x93
    TEST_EVENT = 0x94


_LENGTHS = dict(zip(Qualifier, (0, 0, 0, 14, 0, 1, 1, 14, 2, 66, 16, 16), strict=True))
_HEADER = re.compile(
    rb"\xff.{4}(?:%s)" % b"|".join(re.escape(bytes(pair)) for pair in _LENGTHS.items()), re.DOTALL
)

Address = tuple[int, int]
"""A PLC and one of its stations."""


class Message(NamedTuple):
    plc: int
    unit: int
    qualifier: Qualifier
    data: bytes = b""

    @property
    def address(self) -> Address:
        return self.plc, self.unit

    @property
    def is_reply(self) -> bool:
        return self.qualifier >= Qualifier.STATUS

    @property
    def text(self) -> str:
        """The time or the diagnostic text that it carries."""
        return self.data[2 if self.is_reply else 0 :].decode("latin-1").rstrip("\0 ")

    @property
    def time(self) -> datetime | None:
        try:
            whole = re.fullmatch(r"[12][0-9]{13}", self.text)
            return datetime.strptime(self.text, TIME_FORMAT) if whole else None
        except ValueError:
            return None


Checksum = Literal["data", "message", "after_header"]
_SUMMED_FROM: dict[Checksum, int] = {"data": _HEADER_SIZE, "message": 0, "after_header": 1}


class Dialect(Settings):
    """The two points that the specification leaves open."""

    byte_order: Annotated[Literal["big", "little"], AnyCase] = "big"
    checksum: Annotated[Checksum, AnyCase] = "data"
    """What is summed: the data, the whole message, or all of it after the FF."""

    def encode(self, message: Message) -> bytes:
        ids = b"".join(number.to_bytes(2, self.byte_order) for number in message.address)
        frame = b"\xff" + ids + bytes([message.qualifier, len(message.data)]) + message.data
        return frame + bytes([_sum(frame, self.checksum)])


def _sum(frame: bytes, kind: Checksum) -> int:
    return sum(frame[_SUMMED_FROM[kind] :]) % 256


class SunGuideFramer(ScanningFramer[Message]):
    start = re.compile(b"\xff")
    limit = _HEADER_SIZE + max(_LENGTHS.values()) + 1

    def __init__(self, dialect: Dialect) -> None:
        super().__init__()
        self.would_pass = Counter[Checksum]()
        """Under which other checksums the bad frames since the last good reply would have held."""
        self._dialect = dialect

    def is_echo(self, frame: Message) -> bool:
        return not frame.is_reply

    def accept(self, frame: Message) -> None:
        if frame.is_reply:
            self.would_pass.clear()

    def begins_frame(self, pending: bytes) -> bool:
        return bool(_HEADER.match(pending))

    def match(self, data: bytes, at: int) -> Found[Message] | Damaged | Miss:
        body = at + _HEADER_SIZE
        if len(data) < body:
            return Miss.PARTIAL
        if not _HEADER.match(data, at):
            return Miss.NOISE
        end = body + data[body - 1]
        if len(data) <= end:
            return Miss.PARTIAL
        # With one byte of checksum, a torn frame filled up by the next would pass too often.
        inner = _HEADER.search(data, body, end + _HEADER_SIZE)
        if (inner and inner.start() < end) or 0xFF in data[body:end][:2]:
            return Damaged("torn")
        frame = data[at:end]
        if _sum(frame, self._dialect.checksum) != data[end]:
            self.would_pass.update(kind for kind in _SUMMED_FROM if _sum(frame, kind) == data[end])
            return Damaged("checksum")
        plc, unit = (int.from_bytes(frame[i : i + 2], self._dialect.byte_order) for i in (1, 3))
        message = Message(plc, unit, Qualifier(frame[5]), data[body:end])
        # Text has no FF. An event that does is kept, but the next frame may have begun there.
        return Found(message, data.index(0xFF, body) if 0xFF in message.data else end + 1)
