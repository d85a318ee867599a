"""Geometry over short distances, where the Earth is flat to within a GPS fix's error."""

import math

METRES_PER_DEGREE = 111_195.0  # on a sphere of the Earth's mean radius
MPS_PER_KNOT = 1852 / 3600

Point = tuple[float, float]
"""Latitude and longitude in degrees."""


def turn(from_deg: float, to_deg: float) -> float:
    """The signed angle from one direction to another, from -180 to 180."""
    return (to_deg - from_deg + 180) % 360 - 180


def project(start: Point, heading_deg: float, metres: float) -> Point:
    lat, lon = start
    heading = math.radians(heading_deg)
    degrees = metres / METRES_PER_DEGREE
    lon += degrees * math.sin(heading) / math.cos(math.radians(lat))
    lat += degrees * math.cos(heading)
    return max(-90.0, min(90.0, lat)), turn(0, lon)


def distance(a: Point, b: Point) -> float:
    return math.hypot(*_east_north(a, b))


def bearing(a: Point, b: Point) -> float:
    return math.degrees(math.atan2(*_east_north(a, b))) % 360


def _east_north(a: Point, b: Point) -> tuple[float, float]:
    east = turn(a[1], b[1]) * math.cos(math.radians((a[0] + b[0]) / 2))
    return east * METRES_PER_DEGREE, (b[0] - a[0]) * METRES_PER_DEGREE
