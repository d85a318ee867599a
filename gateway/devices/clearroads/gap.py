"""What came between two good strings, and whether a string may be hidden in it. No I/O.

A controller tries a string three times and then moves on, and strings have no numbers. So anything
unreadable may have been a string that will never come again, unless the next good string shows that
it was only a damaged try at that one.
"""

from collections.abc import Iterator
from dataclasses import dataclass

from gateway.devices.clearroads.codec import ClearRoadsFramer, Line
from gateway.wire import Damaged

GIVES_UP_AFTER = 3  # tries at one string (G.1.7)
PIECE_LIMIT = 8  # of noise, kept for comparing; more than three mean the same as three

_CRC, _FIELDS = slice(4, 8), slice(9, None)  # in `%ST|1BC4|...`


@dataclass(frozen=True)
class Noise(Damaged):
    """Bytes that were skipped. It stands before the `Damaged`, if any, that they were."""

    data: bytes


class NoiseFramer(ClearRoadsFramer):
    """Also hands over what it skips, in its place among the lines."""

    def __init__(self) -> None:
        super().__init__()
        self._skipped = b""

    def skip(self, noise: bytes) -> None:
        super().skip(noise)
        self._skipped = noise

    def parse(self, line: bytes) -> Iterator[Line | Damaged]:
        return self._after_noise(list(super().parse(line)))

    def flush(self) -> list[Line | Damaged]:
        return list(self._after_noise(super().flush()))

    def _after_noise(self, items: list[Line | Damaged]) -> Iterator[Line | Damaged]:
        if self._skipped:
            items.insert(0, Noise("torn", self._skipped))
            self._skipped = b""
        return iter(items)

    def _counted(self, item: Line | Damaged) -> Line | Damaged:
        return item if isinstance(item, Noise) else super()._counted(item)


@dataclass(frozen=True)
class Gap:
    pieces: tuple[bytes, ...] = ()
    refusals: int = 0
    """How many of them were answered with NAK."""
    unwatched: bool = False
    """The link was closed for a while, so that anything may have been sent."""

    def __bool__(self) -> bool:
        return bool(self.pieces or self.refusals or self.unwatched)

    def plus(self, piece: bytes) -> "Gap":
        return Gap((*self.pieces, piece)[-PIECE_LIMIT:], self.refusals, self.unwatched)

    def refused(self) -> "Gap":
        return Gap(self.pieces, self.refusals + 1, self.unwatched)

    def is_only(self, line: Line) -> bool:
        """Whether there was nothing but tries at this line, each spoilt in one part."""
        sent = line.encode().rstrip(b"\r\n")
        if self.unwatched or self.refusals > len(self.pieces):
            return False
        return all(
            len(piece) == len(sent)
            and (piece[_CRC].upper() == sent[_CRC] or piece[_FIELDS] == sent[_FIELDS])
            for piece in self.pieces
        )

    def has_trace_of(self, line: Line) -> bool:
        """Whether something in it looks like a try at this line."""
        sent = line.encode().rstrip(b"\r\n")
        return any(
            sent[_CRC] in piece.upper() or piece.endswith(b"|" + sent[_FIELDS])
            for piece in self.pieces
        )

    def tries_at(self, line: Line) -> int:
        """The most that it can have held."""
        return len(self.pieces) if self.is_only(line) else GIVES_UP_AFTER


NO_GAP = Gap()
