"""A winter shift for the simulators to report on, so that their stories agree.

A plough drives an invented 11 km loop, slows for the corners and stops once a lap. The road changes
from dry through wet, slush and snow to ice, and the operator sets the salt rate to suit it.
"""

import dataclasses
import math
import time
from dataclasses import dataclass, field
from datetime import UTC, datetime

from gateway import geo, tasks

DEPOT = (46.8372, -92.2105)
_LEGS = ((80, 260), (35, 1500), (95, 1700), (170, 2100), (235, 1500), (280, 2500))  # degrees, m
_STEP = 0.2  # seconds
_CRUISE, _CORNERING = 13.5, 6.0  # m/s
_ACCELERATION = 1.2  # m/s²
_STEERING = 14.0  # degrees a second
_STOP = 20.0  # seconds at the depot
_METRES_PER_MILE = 1609.344
_BRINE_PER_SALT = 8 / 2000  # gallons a pound


@dataclass(frozen=True)
class Surface:
    state: str
    grip: float
    temp_c: float
    water_mm: float = 0
    ice_mm: float = 0
    snow_mm: float = 0
    salt_lb_per_mile: int = 0


_DRY = Surface("dry", 0.81, -2.5)
_WET = Surface("wet", 0.66, -1.2, water_mm=0.4, salt_lb_per_mile=100)
_SLUSH = Surface("slushy", 0.48, -2.0, water_mm=0.9, snow_mm=1.2, salt_lb_per_mile=200)
_SNOW = Surface("snow", 0.36, -4.4, snow_mm=3.1, salt_lb_per_mile=300)
_ICE = Surface("ice", 0.17, -5.8, ice_mm=0.5, salt_lb_per_mile=400)
_STRETCHES = (  # metres of each, repeating; short at first, so that a demo sees several
    (40, _DRY), (60, _WET), (70, _SLUSH), (110, _SNOW), (90, _ICE), (650, _SNOW), (420, _SLUSH),
    (900, _WET), (1400, _DRY), (500, _WET), (160, _ICE), (1200, _SNOW), (600, _WET), (800, _DRY),
)  # fmt: skip
_PATTERN_LENGTH = sum(length for length, _ in _STRETCHES)


@dataclass
class Truck:
    lat: float = DEPOT[0]
    lon: float = DEPOT[1]
    speed_mps: float = 9.0
    heading_deg: float = _LEGS[0][0]
    distance_m: float = 0
    spread_distance_m: float = 0
    salt_lb: float = 0
    moving_s: float = 0
    spread_s: float = 0
    surface_m: dict[str, float] = field(default_factory=dict)
    """The distance on each state of the road."""

    @property
    def brine_gal(self) -> float:
        return self.salt_lb * _BRINE_PER_SALT

    @property
    def air_temp_c(self) -> float:
        return -5.5 + 1.5 * math.sin(self.distance_m / 1800)

    @property
    def surface(self) -> Surface:
        along = self.distance_m % _PATTERN_LENGTH
        for length, surface in _STRETCHES:
            along -= length
            if along < 0:
                return surface
        return _DRY

    def drive(self, seconds: float) -> None:
        metres, surface = self.speed_mps * seconds, self.surface
        moving_s = seconds if metres else 0
        if rate := surface.salt_lb_per_mile:
            self.salt_lb += rate * metres / _METRES_PER_MILE
            self.spread_distance_m += metres
            self.spread_s += moving_s
        self.distance_m += metres
        self.moving_s += moving_s
        self.surface_m[surface.state] = self.surface_m.get(surface.state, 0) + metres
        self.lat, self.lon = geo.project((self.lat, self.lon), self.heading_deg, metres)


class World:
    def __init__(self, seed: int = 0, start: datetime | None = None) -> None:
        self.seed = seed
        self._stepped = tasks.now()
        self._offset = (start.timestamp() if start else time.time()) - self._stepped
        self._truck = Truck()
        self._corners = [DEPOT]
        for heading, metres in _LEGS:
            self._corners.append(geo.project(self._corners[-1], heading, metres))
        self._aim = 1
        self._stop_left = 0.0

    def time(self) -> datetime:
        return datetime.fromtimestamp(tasks.now() + self._offset, UTC)

    def truck(self) -> Truck:
        while tasks.now() - self._stepped >= _STEP:
            self._stepped += _STEP
            self._truck.drive(_STEP)
            self._steer()
        truck = dataclasses.replace(self._truck, surface_m=dict(self._truck.surface_m))
        truck.drive(tasks.now() - self._stepped)
        return truck

    def _steer(self) -> None:
        truck, corner = self._truck, self._corners[self._aim]
        here = truck.lat, truck.lon
        remaining = geo.distance(here, corner)
        off_course = geo.turn(truck.heading_deg, geo.bearing(here, corner))
        if remaining < 30:
            self._stop_left = _STOP if self._aim == 0 else 0
            self._aim = (self._aim + 1) % len(self._corners)
        self._stop_left -= _STEP
        if self._stop_left > 0:
            wanted = 0.0
        elif remaining < 90 or abs(off_course) > 10:
            wanted = _CORNERING
        else:
            wanted = _CRUISE - 2 * (truck.surface.grip < 0.3) + math.sin(truck.distance_m / 300)
        truck.speed_mps += _within(wanted - truck.speed_mps, _ACCELERATION * _STEP)
        steering = _STEERING * _STEP * min(1, truck.speed_mps / _CORNERING)
        truck.heading_deg = (truck.heading_deg + _within(off_course, steering)) % 360


def _within(value: float, limit: float) -> float:
    return max(-limit, min(limit, value))
