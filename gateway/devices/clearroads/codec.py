"""Clear Roads lines to and from bytes.

A line is a bare word such as `%CR_AVL` or `ACK`, or a string: `%ST|CRC|field|field`. The CRC covers
the fields alone (section J).
"""

import binascii
import enum
import re
from collections.abc import Iterator
from typing import NamedTuple

from gateway.wire import Damaged, LineFramer

BASE_RATE = 19_200
RATES = (19_200, 38_400, 57_600, 115_200)


class Kind(enum.StrEnum):
    AVL_READY = "%CR_AVL"
    SPREADER_READY = "%CR_SPDR"
    CONNECT = "%CR_CONNECT"
    LINK_ACK = "%CR_ACK"
    GET_MAX_RATE = "%CR_GMBR"
    MAX_RATE = "%CR_MBR"
    SET_RATE = "%CR_SBR"
    CONFIGURATION = "%VH"
    HEADER = "%EH"
    FIELD = "%EI"
    UNAVAILABLE = "%EU"
    LIVE = "%ST"
    STORED = "%EB"
    ACK = "ACK"
    NAK = "NAK"
    POLL = "%P"
    POLL_FIELDS = "%E"
    POLL_CUSTOM = "%PH"
    POWER_DOWN = "%PD_SPDR"
    HOLD = "%COM_OUT"
    RESUME = "%COM_IN"
    HOLD_ACK = "%ACK"


LAYOUT = (Kind.HEADER, Kind.FIELD, Kind.UNAVAILABLE)
DATA = (Kind.LIVE, Kind.STORED)
STRINGS = LAYOUT + DATA
"""What a controller sends with a CRC, and the gateway must answer."""
_GATEWAYS_OWN = {
    Kind.AVL_READY, Kind.CONNECT, Kind.GET_MAX_RATE, Kind.SET_RATE, Kind.CONFIGURATION,
    Kind.POLL, Kind.POLL_FIELDS, Kind.POLL_CUSTOM, Kind.HOLD, Kind.RESUME,
}  # fmt: skip
_CHECKED = (*STRINGS, Kind.CONFIGURATION, Kind.POLL_CUSTOM)
_KINDS = {kind.encode(): kind for kind in _CHECKED}

_PREFIX = b"(" + "|".join(_CHECKED).encode() + b")"
_STRING = re.compile(_PREFIX + rb"\|([0-9A-Fa-f]{1,4})\|")
_MEANT_AS_STRING = re.compile(_PREFIX + rb"|^.{0,3}\|[0-9A-Fa-f]{4}\|")
_WORD = re.compile(
    rb"(?:(%CR_(?:AVL|SPDR|CONNECT|ACK|GMBR)|%PD_SPDR|%COM_OUT|%COM_IN|%ACK|%P)"
    rb"|(%CR_[MS]BR)\|([0-9]{1,9})|(%E)([01]+)"
    rb"|(?<![!-~])(ACK|NAK)) *$"  # not the end of a longer word, such as BLACK
)
_CANDIDATES = 4  # of the strings that seem to start in one line, the last few and the first count


class Line(NamedTuple):
    kind: Kind
    text: str = ""

    @property
    def fields(self) -> list[str]:
        return self.text.split("|")

    def encode(self) -> bytes:
        data = self.text.encode()
        if self.kind in _CHECKED:
            data = b"|%04X|%s" % (crc(data), data)
        elif data and self.kind != Kind.POLL_FIELDS:
            data = b"|" + data
        return self.kind.encode() + data + b"\r\n"


def crc(data: bytes) -> int:
    return binascii.crc_hqx(data, 0xFFFF)


class ClearRoadsFramer(LineFramer[Line]):
    limit = 8192

    def begins_frame(self, pending: bytes) -> bool:
        return bool(_MEANT_AS_STRING.search(pending))

    def is_echo(self, frame: Line) -> bool:
        return frame.kind in _GATEWAYS_OWN

    def parse(self, line: bytes) -> Iterator[Line | Damaged]:
        start, found = _string(line) or _word(line) or (len(line), None)
        if noise := line[:start]:
            self.skip(noise)
            if self.begins_frame(noise):
                yield Damaged("torn" if found else "checksum")
        if found:
            yield found


def _string(line: bytes) -> tuple[int, Line] | None:
    if (start := _STRING.search(line)) is None:
        return None
    if not _is_intact(start):
        later = list(_STRING.finditer(line, start.end()))[-_CANDIDATES:]
        if (start := next(filter(_is_intact, later), None)) is None:
            return None
    found = Line(_KINDS[start[1]], _text(line[start.end() :]))
    return None if found.kind in LAYOUT and _wrong_prefix(found) else (start.start(), found)


def _is_intact(start: re.Match[bytes]) -> bool:
    return crc(start.string[start.end() :]) == int(start[2], 16)


def _word(line: bytes) -> tuple[int, Line] | None:
    word = _WORD.search(line)
    if word is None:
        return None
    kind, *argument = (part.decode() for part in word.groups() if part)
    return word.start(), Line(Kind(kind), "".join(argument))


def _wrong_prefix(line: Line) -> bool:
    """The CRC leaves out the prefix, and %EH and %EI are one bit apart."""
    if line.kind not in (Kind.HEADER, Kind.FIELD):
        return False
    first = line.fields[0].strip()
    return (
        not first.isdecimal() if line.kind == Kind.FIELD else first.isdecimal() and len(first) < 3
    )


def _text(data: bytes) -> str:
    try:
        return data.decode()
    except UnicodeDecodeError:
        return data.decode("latin-1")
