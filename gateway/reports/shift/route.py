"""The track for the map, thinned to a fixed number of pieces."""

from typing import NamedTuple

from gateway.geo import Point

PIECE_LIMIT = 4000  # even, so that all pair up


class Piece(NamedTuple):
    start: Point
    end: Point
    metres: float
    unseen_m: float = 0
    spread_m: float = 0
    spreader_unknown_m: float = 0
    grip: float | None = None
    """The lowest."""

    def then(self, other: "Piece") -> "Piece":
        return Piece(
            self.start,
            other.end,
            self.metres + other.metres,
            self.unseen_m + other.unseen_m,
            self.spread_m + other.spread_m,
            self.spreader_unknown_m + other.spreader_unknown_m,
            min((grip for grip in (self.grip, other.grip) if grip is not None), default=None),
        )


class Route:
    def __init__(self) -> None:
        self.pieces: list[Piece] = []
        self._legs_a_piece = 1
        self._room = 0
        """For more legs in the last piece."""

    def add(self, leg: Piece) -> None:
        pieces = self.pieces
        if self._room:
            pieces[-1] = pieces[-1].then(leg)
            self._room -= 1
            return
        if len(pieces) == PIECE_LIMIT:
            pieces[:] = map(Piece.then, pieces[::2], pieces[1::2])
            self._legs_a_piece *= 2
        pieces.append(leg)
        self._room = self._legs_a_piece - 1
