"""MD30 messages to and from bytes (section 4 of the interface description).

    AB | sender | receiver | message id | number | length (2) | data | CRC (2)

All is little-endian. A reply's data starts with the interface version and an error code.
"""

import binascii
import enum
import math
import re
import struct
from typing import NamedTuple, Self

from gateway.wire import Damaged, Found, Miss, ScanningFramer

CLIENT = 0
DEFAULT_UNIT = 1
ANY_UNIT = 0xFF
DATA_LIMIT = 2048  # the protocol allows 65,535 bytes; the longest known reply has 113

_HEADER = struct.Struct("<xBBBBH")
_FLOAT = struct.Struct("<f")
MEASUREMENT = struct.Struct("<3H5f2B4f2I")
STATUS = struct.Struct("<2I")
REFERENCE_START = struct.Struct("<?2I")
COEFFICIENTS = struct.Struct("<3f")
U16 = struct.Struct("<H")

ERRORS = {1: "CRC error", 2: "invalid message id", 3: "invalid length", 4: "invalid data"}


class Id(enum.IntEnum):
    CRC_ERROR = 0x00
    GET_UNIT_ID = 0x10
    GET_PRODUCT_INFO = 0x11
    GET_STATUS = 0x12
    SEND_DATA = 0x20
    SET_REFERENCES = 0x30
    SET_ROAD_COEFFICIENTS = 0x31
    STOP_REFERENCE_SETTING = 0x32
    GET_PARAMETER = 0x40
    SET_PARAMETER = 0x41
    RESTART = 0x50


_NAMES = {member.value: member.name.lower() for member in Id}


class Message(NamedTuple):
    sender: int
    receiver: int
    id: int
    number: int
    data: bytes = b""

    @property
    def name(self) -> str | int:
        return _NAMES.get(self.id, self.id)

    @property
    def is_reply(self) -> bool:
        return self.sender != CLIENT and len(self.data) >= 2

    @property
    def version(self) -> str:
        return chr(self.data[0])

    @property
    def error(self) -> str | int | None:
        return ERRORS.get(self.data[1], self.data[1] or None)

    @property
    def body(self) -> bytes:
        """A reply's data after the version and the error code."""
        return self.data[2:]

    def encode(self) -> bytes:
        covered = _HEADER.pack(*self[:4], len(self.data))[1:] + self.data
        return b"\xab" + covered + U16.pack(crc(covered))


def crc(data: bytes) -> int:
    return binascii.crc_hqx(data, 0xFFFF)


class Md30Framer(ScanningFramer[Message]):
    start = re.compile(b"\xab")
    limit = _HEADER.size + DATA_LIMIT + 2

    def is_echo(self, frame: Message) -> bool:
        return frame.sender == CLIENT

    def match(self, data: bytes, at: int) -> Found[Message] | Damaged | Miss:
        body = at + _HEADER.size
        if len(data) < body:
            return Miss.PARTIAL
        sender, receiver, message_id, number, length = _HEADER.unpack_from(data, at)
        if length > DATA_LIMIT:
            return Miss.NOISE
        end = body + length
        if len(data) < end + 2:
            return Miss.PARTIAL
        if U16.unpack_from(data, end)[0] != crc(data[at + 1 : end]):
            return Damaged("checksum") if message_id in _NAMES else Miss.NOISE
        return Found(Message(sender, receiver, message_id, number, data[body:end]), end + 2)


class Measurement(NamedTuple):
    """SEND DATA's reply as sent: in the sensor's units, with its flags as bits."""

    analysis_count: int
    warnings: int
    errors: int
    air_temp: float
    humidity: float
    dew_point: float
    frost_point: float
    surface_temp: float
    surface_state: int
    en15518_state: int
    grip: float
    water: float
    ice: float
    snow: float
    status: int
    error_bits: int

    @classmethod
    def of(cls, reply: Message) -> Self | None:
        """None unless the message carries one. Later firmware may add to its end."""
        if reply.id == Id.SEND_DATA and reply.is_reply and len(reply.body) >= MEASUREMENT.size:
            return cls._make(MEASUREMENT.unpack_from(reply.body))
        return None


def unpack(layout: struct.Struct, data: bytes) -> tuple[int, ...]:
    if len(data) < layout.size:
        raise ValueError(f"{len(data)} bytes of data where {layout.size} are due")
    return layout.unpack_from(data)


def shortest(value: float) -> float | None:
    """The shortest decimal that is the same float32: 23.97, not 23.969999313."""
    if not math.isfinite(value):
        return None
    if abs(value) < 1e38:  # rounding a larger one could pass the largest float32
        for digits in (".6g", ".7g", ".8g"):
            short = float(format(value, digits))
            if _FLOAT.unpack(_FLOAT.pack(short))[0] == value:
                return short
    return float(format(value, ".9g"))


def text(data: bytes) -> str:
    return data.decode("latin-1").rstrip("\0 ")


def read_pairs(body: bytes) -> dict[str, str]:
    """The keys and values of GET FULL PRODUCT INFO, as far as they are whole."""
    words, at = [], 1
    while at < len(body) and (end := at + 1 + body[at]) <= len(body):
        words.append(text(body[at + 1 : end]))
        at = end
    return dict(zip(words[::2], words[1::2], strict=False))


def pack_pairs(pairs: dict[str, str]) -> bytes:
    words = [word.encode() for pair in pairs.items() for word in pair]
    return bytes([len(pairs)]) + b"".join(bytes([len(word)]) + word for word in words)
