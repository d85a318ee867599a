"""Where the truck really is. Each shift's drive is laid out when the shift begins."""

import bisect
import math
from typing import NamedTuple

STEP = 0.25  # seconds between the points of a drive, which is straight between them
EQUATOR, FLATTENING = 6_378_137.0, 0.00669438  # WGS 84: metres, and the eccentricity squared


class State(NamedTuple):
    east: float
    north: float
    """Metres from the yard."""
    speed: float
    heading: float
    odometer: float
    """Metres, over the whole winter."""


class Truck:
    def __init__(self, rng):
        self.yard = rng.choice([(44.98, -93.27), (61.2, 24.9), (-43.5, 171.3), (51.48, -0.004)])
        sine = math.sin(math.radians(self.yard[0]))
        across = EQUATOR / math.sqrt(1 - FLATTENING * sine**2)
        self._north = math.radians(across * (1 - FLATTENING) / (1 - FLATTENING * sine**2))
        self._east = math.radians(across * math.sqrt(1 - sine**2))
        self._rng = rng
        self._times, self._states = [0.0], [State(0.0, 0.0, 0.0, 0.0, 0.0)]

    def at(self, time):
        index = bisect.bisect_right(self._times, time) - 1
        if index == len(self._times) - 1:
            return self._states[-1]
        share = (time - self._times[index]) / (self._times[index + 1] - self._times[index])
        before, after = self._states[index : index + 2]
        state = State(*(a + share * (b - a) for a, b in zip(before, after, strict=True)))
        return state._replace(heading=state.heading % 360)

    def degrees(self, east, north):
        return self.yard[0] + north / self._north, self.yard[1] + east / self._east

    def miss(self, time, lat, lon):
        """The metres between a position and where the truck was."""
        state = self.at(time)
        east, north = (lon - self.yard[1]) * self._east, (lat - self.yard[0]) * self._north
        return math.hypot(east - state.east, north - state.north)

    def driven(self, start, end):
        return self.at(end).odometer - self.at(start).odometer

    def drive(self, start, end):
        """Lay out a drive with bends, corners and stops, which ends at a standstill."""
        rng, time = self._rng, start
        east, north, speed, heading, odometer = self._states[-1]
        wanted = turning = until = 0.0
        while time < end or speed:
            self._times.append(time)
            self._states.append(State(east, north, speed, heading, odometer))
            if time >= until:
                wanted = rng.choice([0, 0, 4, 8, 12, 12, 17, 25])
                turning = rng.choice([0, 0, 0, 0.5, -0.5, 3, -3, 12, -12])
                until = time + rng.uniform(*((5, 10) if abs(turning) > 3 else (15, 90)))
            if time >= end - 20:
                wanted = 0
            speed += max(-1.5 * STEP, min(STEP, wanted - speed))
            sharpest = min(math.degrees(2 / max(speed, 1)), 5 * speed)  # 2 m/s² sideways
            heading += max(-sharpest, min(sharpest, turning)) * STEP
            east += speed * STEP * math.sin(math.radians(heading))
            north += speed * STEP * math.cos(math.radians(heading))
            odometer += speed * STEP
            time += STEP
        self._times.append(time)
        self._states.append(State(east, north, 0.0, heading, odometer))
