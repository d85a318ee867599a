"""The road as one sensor saw it: distance and time by surface state, grip and temperatures."""

from collections import defaultdict
from collections.abc import Iterator, Sequence

from gateway.reports.shift.history import Row
from gateway.reports.shift.measures import PERCENT, SECOND, Quantity, kilometres
from gateway.reports.shift.odometer import Leg
from gateway.reports.shift.series import Series
from gateway.reports.shift.slippery import READING_AGE, grip_of, surface_of
from gateway.reports.shift.spreader import Use
from gateway.reports.shift.tables import Cells, Table
from gateway.reports.shift.timeline import Timeline

LEAST = 5.0  # metres; less would be a row of zeros


class Road:
    """Follows the first sensor that it hears, since two would count each kilometre twice."""

    def __init__(self) -> None:
        self.surface: Timeline[str] = Timeline()
        self.grip, self.surface_temp, self.air_temp = Series(), Series(), Series()
        self._last: Row | None = None
        self._others = False
        self._lowest_grip: float | None = None
        self._metres: dict[str | None, float] = defaultdict(float)
        self._seconds: dict[str | None, float] = defaultdict(float)

    @property
    def device(self) -> str | None:
        return self._last.device if self._last else None

    def take(self, reading: Row) -> None:
        last, data = self._last, reading.data
        if last and (last.device, last.data["unit"]) != (reading.device, data["unit"]):
            self._others = True
            return
        if last and 0 < reading.at - last.at <= READING_AGE:
            self._seconds[surface_of(last)] += reading.at - last.at
        self._last = reading
        self.surface.set(reading.at, surface_of(reading), lasts=READING_AGE)
        self.surface_temp.add(reading.time, data["surface_temp_c"])
        self.air_temp.add(reading.time, data["air_temp_c"])
        self.grip.add(reading.time, grip := grip_of(reading))
        if grip is not None and (self._lowest_grip is None or grip < self._lowest_grip):
            self._lowest_grip = grip

    def travel(self, leg: Leg) -> float | None:
        """Returns the lowest grip since the last leg."""
        if not leg.broken and leg.metres:
            for state, share in self.surface.shares(*leg.span).items():
                self._metres[state] += share * leg.metres
        lowest, self._lowest_grip = self._lowest_grip, None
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
            sensor = f"{self._last.device}, unit {self._last.data['unit']}"
            yield f"Surfaces, the grip map and the plots follow one of several sensors: {sensor}."

    def _order(self, state: str | None) -> tuple[bool, float, float, str]:
        return state is None, -self._metres[state], -self._seconds[state], state or ""
