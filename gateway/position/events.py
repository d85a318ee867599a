"""What the position sources and the clock report."""

from typing import Literal

from gateway.geo import Point
from gateway.records import ClockSource, Event, Timestamp

Reason = Literal["first", "time", "distance", "turn", "stop", "start", "reckoning", "last"]


class Fix(Event):
    """One position as the receiver gave it. Those chosen for the track become records."""

    type = "gateway.position"
    stream = True
    current = True

    lat: float
    lon: float
    speed_mps: float | None = None
    heading_deg: float | None = None
    altitude_m: float | None = None
    hdop: float | None = None
    satellites: int | None = None
    estimated: bool = False
    """The receiver reckoned this one without satellites."""
    receiver_time: Timestamp | None = None
    """As the receiver gave it, right or wrong."""
    reason: Reason | None = None

    @property
    def point(self) -> Point:
        return self.lat, self.lon

    @property
    def headline(self) -> str:
        speed = "" if self.speed_mps is None else f", {self.speed_mps * 3.6:.0f} km/h"
        return f"{self.lat:.5f}, {self.lon:.5f}{speed}"


class NoFix(Event):
    """The receiver says that it does not know where it is."""

    type = "gateway.no_fix"

    @property
    def headline(self) -> str:
        return "no fix"


class WildFixes(Event):
    """Fixes that were left out since the last record of this type, being out of reach."""

    type = "gateway.wild_fixes"

    count: int


class ClockChange(Event):
    type = "gateway.clock"

    source: ClockSource
    previous: ClockSource | None
    offset_s: float
    """How far record times jumped at this moment."""
    system_offset_s: float
    """Record time minus the system clock, from here on."""
    slept_s: float = 0.0
    """The part of `offset_s` that really passed, while the computer slept."""


def on_earth(lat: float, lon: float) -> bool:
    """False for the placeholders of receivers: 0,0, the pole, 360 degrees, NaN."""
    return abs(lat) < 90 and abs(lon) <= 180 and (lat, lon) != (0, 0)
