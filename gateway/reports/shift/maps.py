"""Lays the route out for SVG. Each kind of line has its own width or dashes as well as a colour."""

import math
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

from gateway import geo
from gateway.reports.shift.measures import KM, METRE, Quantity, System
from gateway.reports.shift.route import Piece
from gateway.reports.shift.wording import Report

WIDTH, HEIGHT, MARGIN = 440, 380, 36
SMALLEST = 200.0  # metres across, so that a truck in its yard is not all noise
REDUCED_GRIP = 0.6

XY = tuple[float, float]


class Line(NamedTuple):
    style: str
    """A class of the style sheet."""
    legend: str
    path: str


class Marker(NamedTuple):
    style: str
    text: str
    x: float
    y: float


class Map(NamedTuple):
    title: str
    lines: list[Line]
    markers: list[Marker]
    scale_length: float
    scale_text: str


class _Projection:
    """North up, with the same scale both ways at the middle latitude."""

    def __init__(self, points: Sequence[geo.Point]) -> None:
        lats = [lat for lat, _ in points]
        easts = [geo.turn(points[0][1], lon) for _, lon in points]  # safe across 180°
        self._lat = (min(lats) + max(lats)) / 2
        self._lon = points[0][1] + (min(easts) + max(easts)) / 2
        self._squeeze = math.cos(math.radians(self._lat))
        wide = (max(easts) - min(easts)) * self._squeeze * geo.METRES_PER_DEGREE
        high = (max(lats) - min(lats)) * geo.METRES_PER_DEGREE
        self.metres_a_unit = max(
            max(wide, SMALLEST) / (WIDTH - 2 * MARGIN), high / (HEIGHT - 2 * MARGIN)
        )

    def __call__(self, point: geo.Point) -> XY:
        scale = geo.METRES_PER_DEGREE / self.metres_a_unit
        x = WIDTH / 2 + geo.turn(self._lon, point[1]) * self._squeeze * scale
        return round(x, 1), round(HEIGHT / 2 - (point[0] - self._lat) * scale, 1)


def maps(report: Report) -> Iterator[Map]:
    summary, pieces = report.summary, report.summary.route.pieces
    if not any(piece.metres > piece.unseen_m for piece in pieces):
        return
    project = _Projection([pieces[0].start, *(piece.end for piece in pieces)])
    scale = _scale_bar(project.metres_a_unit, report.system)
    ends = [
        Marker("end", "E", *project(pieces[-1].end)),
        Marker("end", "S", *project(pieces[0].start)),
    ]
    has_grip, below = any(piece.grip is not None for piece in pieces), summary.slippery.below

    if summary.knows_spreading:
        legend = {"unknown": "Spreader unheard", "idle": "Not spreading", "spread": "Spreading"}
        yield Map("Where it spread", _lines(pieces, project, _spreading, legend), ends, *scale)
    if has_grip:
        legend = {
            "unknown": "No reading",
            "good": f"{max(below, REDUCED_GRIP):.2f} or more",
            "reduced": f"{below:.2f} to {REDUCED_GRIP:.2f}",
            "slippery": f"Below {below:.2f}",
        }
        ranks = [
            Marker("rank", str(rank), *project(stretch.middle))
            for rank, stretch in enumerate(summary.slippery.worst, 1)
            if stretch.middle
        ]
        lines = _lines(pieces, project, lambda piece: _grip(piece, below), legend)
        yield Map("Lowest grip", lines, ends + ranks[::-1], *scale)
    if not (summary.knows_spreading or has_grip):
        lines = _lines(pieces, project, lambda _: "idle", {"idle": "Driven"})
        yield Map("Route", lines, ends, *scale)


def _spreading(piece: Piece) -> str:
    idle = piece.metres - piece.unseen_m - piece.spread_m - piece.spreader_unknown_m
    return max((piece.spread_m, "spread"), (piece.spreader_unknown_m, "unknown"), (idle, "idle"))[1]


def _grip(piece: Piece, below: float) -> str:
    if piece.grip is None:
        return "unknown"
    return "slippery" if piece.grip < below else "reduced" if piece.grip < REDUCED_GRIP else "good"


def _lines(
    pieces: Sequence[Piece],
    project: _Projection,
    style_of: Callable[[Piece], str],
    legend: dict[str, str],
) -> list[Line]:
    """One path for each style, in the legend's order: where passes overlap, the last is on top."""
    legend = {"unseen": "Gap in the track"} | legend
    steps: dict[str, list[str]] = {style: [] for style in legend}
    previous = None
    for piece in pieces:
        style = "unseen" if piece.unseen_m >= piece.metres / 2 else style_of(piece)
        if style != previous:
            steps[style].append("M{} {}".format(*project(piece.start)))
        steps[style].append("L{} {}".format(*project(piece.end)))
        previous = style
    return [Line(style, legend[style], "".join(path)) for style, path in steps.items() if path]


def _scale_bar(metres_a_unit: float, system: System) -> tuple[float, str]:
    """A round length of up to a third of the map's width."""
    most = metres_a_unit * WIDTH / 3
    room = Quantity(most / 1000, KM).to(system)
    if (room.value or 0) < 1:
        room = Quantity(most, METRE).to(system)
    assert room.value
    power = 10 ** math.floor(math.log10(room.value))
    length = max(power * step for step in (1, 2, 5) if power * step <= room.value)
    return round(WIDTH / 3 * length / room.value, 1), f"{length:,} {room.unit.symbol}"
