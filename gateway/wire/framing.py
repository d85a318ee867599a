"""Finds frames in a stream of bytes. No I/O and no clock.

A codec says what one frame looks like. The classes here do the rest, once: they hold the bounded
buffer, count what they skip, and find the next good frame after noise.
"""

import enum
import re
from abc import ABC, abstractmethod
from collections.abc import Iterable
from dataclasses import dataclass
from typing import ClassVar, Generic, Literal, NamedTuple, TypeVar

F = TypeVar("F")


@dataclass
class Counters:
    bytes_in: int = 0
    bytes_out: int = 0
    frames: int = 0
    bad_frames: int = 0
    skipped_bytes: int = 0
    """Noise, and the bytes of bad frames."""


@dataclass(frozen=True)
class Damaged:
    """A frame that failed its checksum, was cut short by another, or never ended."""

    reason: Literal["checksum", "torn", "unfinished"]


class Framer(ABC, Generic[F]):
    limit: ClassVar[int]
    """The longest frame, and so the most that is ever held back."""

    def __init__(self) -> None:
        self.counters = Counters()
        self.pending = b""

    @abstractmethod
    def feed(self, data: bytes) -> list[F | Damaged]: ...

    def flush(self) -> list[F | Damaged]:
        """Give up waiting for the rest of a frame."""
        pending, self.pending = self.pending, b""
        self.skip(pending)
        return [self._counted(Damaged("unfinished"))] if self.begins_frame(pending) else []

    def begins_frame(self, pending: bytes) -> bool:
        """Whether bytes that were held back are clearly more than noise."""
        return len(pending) > 2

    def is_echo(self, frame: F) -> bool:
        """Whether a frame is our own come back, which is no sign of life."""
        return False

    def skip(self, noise: bytes) -> None:
        self.counters.skipped_bytes += len(noise)

    def _counted(self, item: F | Damaged) -> F | Damaged:
        if isinstance(item, Damaged):
            self.counters.bad_frames += 1
        elif not self.is_echo(item):
            self.counters.frames += 1
        return item


class Found(NamedTuple, Generic[F]):
    frame: F
    end: int


class Miss(enum.Enum):
    NOISE = "no frame starts here"
    PARTIAL = "one may; more bytes will tell"


class ScanningFramer(Framer[F]):
    """For binary frames. Each byte that could start one is tried in turn.

    A failed start costs one byte, so a good frame inside a bad one is found. An unfinished frame is
    abandoned as soon as a whole one lies behind it, so a damaged length stalls nothing.
    """

    start: ClassVar[re.Pattern[bytes]]

    @abstractmethod
    def match(self, data: bytes, at: int) -> Found[F] | Damaged | Miss:
        """Judge the bytes from `at` on. Must not be PARTIAL once `limit` bytes are there."""

    def convincing(self, frame: F) -> bool:
        """False for frames so short that they occur by chance inside longer ones."""
        return True

    def accept(self, frame: F) -> None:
        """Called once for each frame delivered, whereas `match` may see one many times."""

    def feed(self, data: bytes) -> list[F | Damaged]:
        data, self.pending = self.pending + data, b""
        items: list[F | Damaged] = []
        position = 0
        while start := self.start.search(data, position):
            at = start.start()
            self.skip(data[position:at])
            result = self.match(data, at)
            if isinstance(result, Found):
                self.accept(result.frame)
                items.append(self._counted(result.frame))
                position = result.end
                continue
            position = at + 1
            if result is Miss.PARTIAL:
                later = self._whole_frame_from(data, position)
                if later is None:
                    self.pending = data[at:]
                    return items
                position = later
                result = Damaged("torn") if self.begins_frame(data[at:later]) else Miss.NOISE
            self.skip(data[at:position])
            if isinstance(result, Damaged):
                items.append(self._counted(result))
        self.skip(data[position:])
        return items

    def _whole_frame_from(self, data: bytes, position: int) -> int | None:
        for start in self.start.finditer(data, position):
            result = self.match(data, start.start())
            if isinstance(result, Found) and self.convincing(result.frame):
                return start.start()
        return None


class LineFramer(Framer[F]):
    """For text frames that end in CR, LF or both. Of an endless line, the end is kept."""

    @abstractmethod
    def parse(self, line: bytes) -> Iterable[F | Damaged]:
        """What one line holds. Whatever is not a good frame goes to `skip`."""

    def feed(self, data: bytes) -> list[F | Damaged]:
        *lines, rest = (self.pending + data).replace(b"\r", b"\n").split(b"\n")
        self.pending = self._bounded(rest)
        items: list[F | Damaged] = []
        for line in filter(None, lines):
            items += map(self._counted, self.parse(self._bounded(line)))
        return items

    def _bounded(self, line: bytes) -> bytes:
        if len(line) <= self.limit:
            return line
        self.skip(line[: -self.limit])
        return line[-self.limit :]
