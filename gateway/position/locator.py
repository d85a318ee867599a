"""Says where the gateway was at a given moment, from the fixes before it."""

from collections import deque
from typing import Literal

from gateway import geo
from gateway.position.events import Fix
from gateway.position.settings import TrackSettings
from gateway.records import Position

LONGEST_PROJECTION = 2.0  # seconds; beyond this a bend makes it a guess
MOVING = 1.0  # m/s; below this a receiver's course is noise
SHORTEST_LEG = 5.0  # metres; a last fix nearer than this to the track adds only its scatter
HISTORY = 600  # fixes, so that a frame handled late still gets the place where it arrived


class Locator:
    def __init__(self, source: Literal["nmea", "gpsd"], max_age: float) -> None:
        self._source = source
        self._max_age = max_age
        self._history: deque[tuple[float, Fix | None]] = deque(maxlen=HISTORY)

    def update(self, fix: Fix | None, at: float) -> None:
        """None means that the receiver has lost its fix."""
        self._history.append((at, fix))

    def position(self, at: float) -> Position | None:
        fixed_at, fix = next((past for past in reversed(self._history) if past[0] <= at), (0, None))
        age = at - fixed_at
        if fix is None or age > self._max_age:
            return None
        lat, lon = fix.point
        if fix.speed_mps and fix.speed_mps >= MOVING and fix.heading_deg is not None:
            travelled = fix.speed_mps * min(age, LONGEST_PROJECTION)
            lat, lon = geo.project(fix.point, fix.heading_deg, travelled)
        return Position(
            lat=round(lat, 7),
            lon=round(lon, 7),
            speed_mps=fix.speed_mps,
            heading_deg=fix.heading_deg,
            fix_age_s=round(age, 3),
            source=self._source,
        )


class Track:
    """Picks the fixes worth recording."""

    def __init__(self, settings: TrackSettings) -> None:
        self._settings = settings
        self._last: tuple[float, Fix] | None = None
        self._passed: tuple[float, Fix] | None = None
        """The newest fix, unless it was taken."""

    def interrupt(self) -> bool:
        """Start afresh at the next fix. True if a track was under way."""
        last, self._last, self._passed = self._last, None, None
        return last is not None

    def consider(self, fix: Fix, at: float) -> Fix | None:
        reason = self._reason(fix, at)
        if reason is None:
            self._passed = at, fix
            return None
        return self._take(fix, at, reason)

    def last_passed(self) -> tuple[Fix, float] | None:
        """When fixes end: the newest, if the vehicle had driven on from the last one taken."""
        if not (self._last and self._passed):
            return None
        (at, fix), self._passed = self._passed, None
        if _moving(fix) and geo.distance(self._last[1].point, fix.point) >= SHORTEST_LEG:
            return self._take(fix, at, "last"), at
        return None

    def _take(self, fix: Fix, at: float, reason: str) -> Fix:
        self._last, self._passed = (at, fix), None
        return fix.model_copy(update={"reason": reason})

    def _reason(self, fix: Fix, at: float) -> str | None:
        if self._last is None:
            return "first"
        (last_at, last), limits = self._last, self._settings
        moving = _moving(fix)
        if geo.distance(last.point, fix.point) >= limits.distance_m:
            return "distance"
        if not moving and (last.speed_mps or 0) >= MOVING:
            return "stop"
        before, after = last.heading_deg, fix.heading_deg
        turned = 0 if before is None or after is None else abs(geo.turn(before, after))
        if moving and turned >= limits.turn_deg:
            return "turn"
        if (fix.speed_mps or 0) >= MOVING and not _moving(last):
            return "start"
        if fix.estimated != last.estimated:
            return "reckoning"
        return "time" if at - last_at >= (limits.every if moving else limits.parked_every) else None


def _moving(fix: Fix) -> bool:
    return fix.speed_mps is None or fix.speed_mps >= MOVING
