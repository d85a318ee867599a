"""Turns the track's records into legs, and knows which of them nobody saw."""

from collections.abc import Iterator
from typing import Literal, NamedTuple

from gateway import geo
from gateway.config import POSITION
from gateway.position.locator import MOVING
from gateway.position.settings import TrackSettings
from gateway.timeline import Row

FASTEST = 70.0  # m/s; a longer leg is the receiver's mistake
CREEPING = 2.0  # m/s; a parked receiver may show this much,
WANDERING = 30.0  # and stray by so many metres
JUMP = 100.0  # metres that a leg may have however short its time, since sentences come in bursts


class Leg(NamedTuple):
    start: Row
    end: Row
    metres: float
    moving_s: float
    """The last so many seconds of it; a truck that sets off has stood for the rest."""
    broken: Literal["outage", "unexplained"] | None
    """If set, only the ends are known. An outage has a record of its own."""
    wandered: float = 0.0
    """Metres that are taken for a parked receiver's wandering, but may have been crept."""

    @property
    def span(self) -> tuple[float, float]:
        return self.end.at - self.moving_s, self.end.at


def point_of(fix: Row) -> geo.Point:
    return fix.data["lat"], fix.data["lon"]


def is_fix(row: Row) -> bool:
    return row.type == "gateway.position" and (row.position or {}).get("source") != "fixed"


class Track:
    """A fix that jumps waits for the next. If that is back on the way, the jump is left out."""

    def __init__(self, settings: TrackSettings) -> None:
        self._settings = settings
        self._last: Row | None = None
        self._jump: Leg | None = None
        self._interrupted = False

    def take(self, row: Row) -> Iterator[Leg]:
        lost = row.type == "gateway.link" and row.device == POSITION and row.data["state"] != "up"
        if lost or row.resumes:
            yield from self.finish()
            self._interrupted = True
        if not is_fix(row):
            return
        if self._jump and not self._was_wild(self._jump, row):
            yield from self.finish()
        leg = self._leg(self._last, row) if self._last else None
        self._jump, self._interrupted = None, False
        if leg and (leg.broken == "unexplained" or _outruns_its_speeds(leg)):
            self._jump = leg
            return
        self._last = row
        if leg:
            yield leg

    def finish(self) -> Iterator[Leg]:
        if leg := self._jump:
            self._last, self._jump = leg.end, None
            yield leg

    def _was_wild(self, jump: Leg, following: Row) -> bool:
        direct, back = self._leg(jump.start, following), self._leg(jump.end, following)
        detour = jump.metres + back.metres > 2 * direct.metres + JUMP
        return detour and direct.broken != "unexplained"

    def _leg(self, start: Row, end: Row) -> Leg:
        metres, seconds = geo.distance(point_of(start), point_of(end)), end.at - start.at
        if self._interrupted or end.data["reason"] == "first":
            return Leg(start, end, metres, 0, "outage")
        overdue = seconds > 3 * self._settings.every and metres > 2 * self._settings.distance_m
        if overdue or metres > max(JUMP, FASTEST * seconds):
            return Leg(start, end, metres, 0, "unexplained")

        before, after = start.data["speed_mps"], end.data["speed_mps"]
        fastest = max(before or 0, after or 0, metres / seconds if seconds > 0 else 0)
        crept = min(before or 0, after or 0) >= MOVING / 2 or end.data["reason"] == "distance"
        if (fastest < CREEPING and metres < WANDERING) or (fastest < MOVING and not crept):
            return Leg(start, end, 0, 0, None, metres)
        if before is not None and before < MOVING <= (after or 0):
            seconds = min(seconds, 2 * metres / after)  # as if it sped up evenly
        elif seconds > 3 * self._settings.every:  # it went out of sight, and not far
            seconds = min(seconds, metres / max(fastest, MOVING))
        return Leg(start, end, metres, max(0, seconds), None)


def _outruns_its_speeds(leg: Leg) -> bool:
    fastest = max(fix.data["speed_mps"] or 0 for fix in (leg.start, leg.end))
    return not leg.broken and leg.metres > JUMP + fastest * (leg.end.at - leg.start.at)
