"""The road as one sensor saw it: distance and time by surface state, grip and temperatures."""

from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence

from gateway.facts import RoadCondition
from gateway.reports.shift.measures import PERCENT, SECOND, Quantity, kilometres
from gateway.reports.shift.series import Series
from gateway.reports.shift.spreader import Use
from gateway.reports.shift.tables import Cells, Table
from gateway.timeline import Row
from gateway.work.surface import READING_AGE, Surface
from gateway.work.track import Leg

LEAST = 5.0  # metres; less would be a row of zeros


class Road:
    def __init__(self, surface: Surface | None = None) -> None:
        """Without the work's `surface`, as in release 0.2.0, it follows the road for itself."""
        self._own = surface is None
        self._surface = surface or Surface()
        self.surface = self._surface.states
        self.grip, self.surface_temp, self.air_temp = Series(), Series(), Series()
        self._last: tuple[Row, RoadCondition] | None = None
        self._others = False
        self._metres: dict[str | None, float] = defaultdict(float)
        self._seconds: dict[str | None, float] = defaultdict(float)

    @property
    def device(self) -> str | None:
        return self._last[0].device if self._last else None

    def take(self, reading: Row) -> None:
        road = reading.fact(RoadCondition)
        assert road
        if self._own:
            self._surface.take(reading, road)
        if self._surface.sensor != (reading.device, road.sensor):
            self._others = True
            return
        if self._last and 0 < (seconds := reading.at - self._last[0].at) <= READING_AGE:
            self._seconds[self._last[1].surface] += seconds
        self._last = reading, road
        self.surface_temp.add(reading.time, road.surface_temp_c)
        self.air_temp.add(reading.time, road.air_temp_c)
        self.grip.add(reading.time, road.grip)

    def cover(self, shares: Mapping[str | None, float], metres: float) -> None:
        for state, share in shares.items():
            self._metres[state] += share * metres

    def travel(self, leg: Leg) -> float | None:
        """Where it follows the road for itself. Returns the lowest grip since the last leg."""
        shares, lowest = self._surface.travel(leg)
        self.cover(shares, leg.metres)
        return lowest

    def table(self, uses: Sequence[Use]) -> Table:
        """Each material gets a column."""
        driven = sum(self._metres.values())
        states = {state for state, metres in self._metres.items() if metres >= LEAST}
        states |= self._seconds.keys()
        states |= {state for use in uses for state, used in use.by_surface.items() if used}
        rows = []
        for state in sorted(states if self._last else (), key=self._order):
            metres = self._metres[state] if driven else None
            cells: Cells = {
                "surface": state or "unknown",
                "distance": kilometres(metres),
                "share": Quantity(None if metres is None else 100 * metres / driven, PERCENT),
                "time": Quantity(self._seconds[state] if state else None, SECOND),
            }
            for number, use in enumerate(uses, 1):
                key = f"{use.material}_{number}" if use.material in cells else use.material
                cells[key] = Quantity(use.by_surface[state], use.unit)
            rows.append(cells)
        return Table("surfaces", "Road surface", rows)

    def notes(self) -> Iterator[str]:
        if self._last and self._others:
            sensor = f"{self.device}, unit {self._last[1].sensor}"
            yield f"Surfaces, the grip map and the plots follow one of several sensors: {sensor}."

    def _order(self, state: str | None) -> tuple[bool, float, float, str]:
        return state is None, -self._metres[state], -self._seconds[state], state or ""
