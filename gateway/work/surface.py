"""The road under the truck, as one sensor sees it."""

import math

from gateway.facts import RoadCondition
from gateway.timeline import Row
from gateway.work.states import States
from gateway.work.track import Leg

READING_AGE = 6.0  # seconds for which a reading stands; a sensor streams at 5 s or less
GIVES_WAY = 60.0  # seconds of silence, after which another sensor is followed


class Surface:
    """Follows the first sensor that it hears, since two would count each kilometre twice."""

    def __init__(self) -> None:
        self.states: States[str] = States()
        self.sensor: tuple[str, int] | None = None
        """Its device, and its number there."""
        self._heard = -math.inf
        self._lowest_grip: float | None = None

    def take(self, row: Row, road: RoadCondition) -> None:
        if abs(row.at - self._heard) > GIVES_WAY:
            self.sensor = row.device, road.sensor
        if self.sensor == (row.device, road.sensor):
            self._heard = row.at
            self.states.set(row.at, road.surface, lasts=READING_AGE)
            if road.grip is not None and (
                self._lowest_grip is None or road.grip < self._lowest_grip
            ):
                self._lowest_grip = road.grip

    def travel(self, leg: Leg) -> tuple[dict[str | None, float], float | None]:
        """The share of the leg in each state, and the lowest grip since the last leg."""
        shares = self.states.shares(*leg.span) if leg.metres and not leg.broken else {}
        lowest, self._lowest_grip = self._lowest_grip, None
        self.states.forget(before=leg.end.at)
        return shares, lowest
