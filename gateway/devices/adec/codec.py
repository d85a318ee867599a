"""ADEC frames to and from bytes (sections 3 and 4).

long:    68 | length | length | 68 | control | address | data | sum | 16
short:   10 | control | address | sum | 16
single:  E5
"""

import enum
import re
from typing import NamedTuple, Self

from gateway.wire import Damaged, Found, Miss, ScanningFramer

GLITCH = 2  # bytes of noise that a line may make as it turns around

_LONG, _SHORT, _SINGLE, _END = 0x68, 0x10, 0xE5, 0x16
_FROM_LOGGER, _COUNT_BIT, _COUNT_VALID = 0x40, 0x20, 0x10
_SHORT_REQUESTS = b"\x40\x44\x49\x58\x78"  # their control bytes


class Function(enum.IntEnum):
    RESET = 0
    """In a reply: traffic, in SiTOS mode."""
    USER_DATA = 3
    TICK = 4
    TRAFFIC = 8
    STATUS_REQUEST = 9
    STATUS = 11


class UserData(bytes, enum.Enum):
    """What a user-data request can say (5.2.1, 5.4.1)."""

    FRONTFIRE = b"\x00\x00"
    BACKFIRE = b"\x00\x01"
    ENABLE_STATUS = b"\x01\x01"
    CLEAR_WRONG_WAY = b"\x0e\x00"
    STATIC_INFO = b"\x0f\x01"
    DYNAMIC_INFO = b"\x0f\x02"
    RESET_SYNC_TIMER = b"\x0f\x03"
    CAMERA_STATUS = b"\x10"
    PICTURE_DATA = b"\x20"
    TAKE_PICTURE = b"\x50\x01"
    RELEASE_PICTURE = b"\x50\x02"
    RESET_CAMERA_LINK = b"\x50\x03"
    RESET_CAMERA = b"\x50\x04"
    PICTURE_LENGTH = b"\x60"


class Frame(NamedTuple):
    control: int
    address: int
    data: bytes = b""

    @classmethod
    def request(
        cls, function: Function, address: int, data: bytes = b"", count_bit: bool | None = None
    ) -> Self:
        counted = 0 if count_bit is None else _COUNT_VALID | _COUNT_BIT * count_bit
        return cls(_FROM_LOGGER | counted | function, address, bytes(data))

    @property
    def function(self) -> int:
        return self.control & 0x0F

    @property
    def is_request(self) -> bool:
        return self != ACK and bool(self.control & _FROM_LOGGER)

    @property
    def count_bit(self) -> bool | None:
        return bool(self.control & _COUNT_BIT) if self.control & _COUNT_VALID else None

    @property
    def is_traffic(self) -> bool:
        """A reply to a poll: a status byte, and perhaps a counter and vehicles."""
        functions = (Function.TRAFFIC, Function.RESET)
        return not self.is_request and self.function in functions and bool(self.data)

    @property
    def has_status(self) -> bool:
        return self.is_traffic or (self.control & 0x4F == Function.STATUS and bool(self.data))

    def encode(self) -> bytes:
        if self == ACK:
            return bytes([_SINGLE])
        body = bytes([self.control, self.address]) + self.data
        head = [_LONG, len(body), len(body), _LONG] if self.data else [_SHORT]
        return bytes([*head, *body, sum(body) % 256, _END])


ACK = Frame(_SINGLE, -1)
"""The single character, which has no address."""


class AdecFramer(ScanningFramer[Frame]):
    """E5 has no checksum, and a damaged frame may hold one. So it counts only at a quiet point:
    after a good frame or a `flush`, with no more than a glitch between. After a request's control
    byte it is an address, in an echo whose first byte was damaged."""

    start = re.compile(b"[\x10\x68\xe5]")
    limit = 255 + 6

    def __init__(self) -> None:
        super().__init__()
        self._noise = 0
        self._after_control = False

    def skip(self, noise: bytes) -> None:
        super().skip(noise)
        self._noise += len(noise)
        if noise:
            self._after_control = noise[-1] in _SHORT_REQUESTS

    def accept(self, frame: Frame) -> None:
        self._noise = 0

    def flush(self) -> list[Frame | Damaged]:
        items = super().flush()
        self._noise = 0
        return items

    def convincing(self, frame: Frame) -> bool:
        return bool(frame.data)  # the bytes of a picture can look like a short frame

    def is_echo(self, frame: Frame) -> bool:
        return frame.is_request

    def match(self, data: bytes, at: int) -> Found[Frame] | Damaged | Miss:
        if data[at] == _SINGLE:
            quiet = not self._noise or (self._noise <= GLITCH and not self._after_control)
            return Found(ACK, at + 1) if quiet else Miss.NOISE
        body, length = at + 1, 2
        if data[at] == _LONG:
            head = data[at : at + 4]
            body, length = at + 4, head[1] if len(head) > 1 else 2
            if length < 2 or not bytes([_LONG, length, length, _LONG]).startswith(head):
                return Miss.NOISE
        end = body + length
        if len(data) < end + 2:
            return Miss.PARTIAL
        if data[end + 1] != _END and data[at] == _SHORT:
            return Miss.NOISE
        if data[end + 1] != _END or data[end] != sum(data[body:end]) % 256:
            return Damaged("checksum")
        return Found(Frame(data[body], data[body + 1], data[body + 2 : end]), end + 2)
