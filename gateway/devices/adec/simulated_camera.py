"""The simulated TDC4's camera, and the picture that it takes."""

import random
import struct

from gateway.devices.adec.camera import BUSY, ERROR, READY
from gateway.devices.adec.codec import UserData
from gateway.devices.adec.traffic import QUEUE, WRONG_WAY

PACKET = 64
_COLUMNS, _ROWS = 40, 30  # of 8 by 8 pixels


class SimulatedCamera:
    def __init__(self, size: int, automatic: bool, rng: random.Random) -> None:
        self.picture: bytes | None = None
        self.last_picture = b""
        self.faults = 0
        """Flags to report in every reply."""
        self.announced_length: int | None = None
        self._size = size
        self._automatic = automatic
        self._random = rng
        self._measured = False
        self._packet = 0

    def trigger(self) -> None:
        if self._automatic and self.picture is None:
            self._take()

    def answer(self, request: bytes) -> bytes:
        flags, data = READY * bool(self.picture), b""
        if request == UserData.CAMERA_STATUS:
            data = bytes([(WRONG_WAY | QUEUE) * self._automatic])
        elif request[0] == UserData.TAKE_PICTURE[0]:
            flags, data, self.picture = 0, request[1:], None
            if request == UserData.TAKE_PICTURE:
                self._take()
        elif self.picture is None:
            flags = ERROR
        elif not self._measured:
            flags, self._measured = READY | BUSY, True
        elif request == UserData.PICTURE_LENGTH:
            data = (self.announced_length or len(self.picture)).to_bytes(4)
        elif part := self.picture[self._packet * PACKET :][:PACKET]:
            data = struct.pack(">HH", self._packet, len(part)) + part
            self._packet += 1
        else:
            flags |= BUSY
        return bytes([request[0] | flags | self.faults]) + data

    def _take(self) -> None:
        self.picture = self.last_picture = night_road(self._size, self._random)
        self._measured, self._packet = False, 0


def night_road(size: int, rng: random.Random) -> bytes:
    """A real, coarse JPEG of headlights on a road, padded to `size` bytes with random comments."""
    car = rng.randint(16, 23)

    def brightness(column: int, row: int) -> int:
        if row in (19, 20) and abs(column - car) in (3, 4):
            return 250
        if 15 <= row <= 23 and abs(column - car) <= 5:
            return 25
        on_road = abs(column - 19.5) < (row - 7) * 0.9
        return (40 if row < 8 else 80 if on_road else 185) + rng.randint(-5, 5)

    bits, previous = "", 0
    for row in range(_ROWS):
        for column in range(_COLUMNS):  # each block is flat: its DC term, then end-of-block
            level = brightness(column, row) - 128
            step, previous = level - previous, level
            width = abs(step).bit_length()
            value = step if step > 0 else step + (1 << width) - 1
            bits += f"{width:04b}" + (f"{value:0{width}b}" if width else "") + "0"
    bits += "1" * (-len(bits) % 8)
    scan = int(bits, 2).to_bytes(len(bits) // 8).replace(b"\xff", b"\xff\0")
    image = b"".join(
        [
            _segment(0xDB, bytes([0] + [8] * 64)),
            _segment(0xC0, struct.pack(">BHH4B", 8, _ROWS * 8, _COLUMNS * 8, 1, 1, 0x11, 0)),
            _segment(0xC4, bytes([0x00, 0, 0, 0, 12] + [0] * 12 + [*range(12)])),
            _segment(0xC4, bytes([0x10, 1] + [0] * 15 + [0])),
            _segment(0xDA, bytes([1, 1, 0, 0, 63, 0])),
            scan,
            b"\xff\xd9",
        ]
    )
    while (room := size - len(image) - 2 - 4) >= 0:
        image = _segment(0xFE, rng.randbytes(min(room, 60_000))) + image
    return b"\xff\xd8" + image


def _segment(marker: int, body: bytes) -> bytes:
    return struct.pack(">BBH", 0xFF, marker, len(body) + 2) + body
