"""What an MD30 reports."""

from collections.abc import Mapping
from typing import Any, Literal, Self

from gateway.devices.md30 import conditions
from gateway.devices.md30.codec import Measurement, shortest
from gateway.devices.md30.conditions import Condition
from gateway.facts import Fact, RoadCondition
from gateway.records import Event

SURFACE_STATES = {
    0: "error",
    1: "dry",
    2: "moist",
    3: "wet",
    5: "frost",
    6: "snow",
    7: "ice",
    9: "slushy",
    10: "streaming_water",
    11: "slippery",
    12: "ice_watch",
}
EN15518_STATES = {
    0: "error",
    1: "dry",
    2: "moist",
    3: "wet",
    4: "wet_and_chemical",
    10: "streaming_water",
    11: "slippery",
}


class Reading(Event):
    type = "md30.reading"
    stream = True

    unit: int
    count: int
    air_temp_c: float | None
    humidity_pct: float | None
    dew_point_c: float | None
    frost_point_c: float | None
    surface_temp_c: float | None
    surface_state: str | int | None
    en15518_state: str | int | None
    grip: float | None
    water_mm: float | None
    ice_mm: float | None
    snow_mm: float | None
    warnings: list[str]
    """The fields above that the sensor doubts."""
    errors: list[str]
    """The fields above that it could not measure, which are null."""

    @classmethod
    def of(cls, unit: int, raw: Measurement) -> Self:
        temperature = _from_fahrenheit if raw.status & conditions.FAHRENHEIT else shortest
        thickness = _from_inches if raw.status & conditions.INCHES else shortest
        errors = conditions.quantities(raw.errors)
        values = {
            "air_temp_c": temperature(raw.air_temp),
            "humidity_pct": shortest(raw.humidity),
            "dew_point_c": temperature(raw.dew_point),
            "frost_point_c": temperature(raw.frost_point),
            "surface_temp_c": temperature(raw.surface_temp),
            "surface_state": SURFACE_STATES.get(raw.surface_state, raw.surface_state),
            "en15518_state": EN15518_STATES.get(raw.en15518_state, raw.en15518_state),
            "grip": shortest(raw.grip),
            "water_mm": thickness(raw.water),
            "ice_mm": thickness(raw.ice),
            "snow_mm": thickness(raw.snow),
        }
        values |= dict.fromkeys(values.keys() & errors)
        return cls(
            unit=unit,
            count=raw.analysis_count,
            warnings=conditions.quantities(raw.warnings),
            errors=errors,
            **values,
        )

    @property
    def headline(self) -> str:
        grip = "?" if self.grip is None else f"{self.grip:.2f}"
        temperature = "?" if self.surface_temp_c is None else f"{self.surface_temp_c:.1f}"
        return f"{self.surface_state or 'unknown'}, grip {grip}, surface {temperature} °C"

    @classmethod
    def facts(cls, data: Mapping[str, Any]) -> list[Fact]:
        state = data["surface_state"]
        surface = f"code {state}" if isinstance(state, int) else None if state == "error" else state
        grip = None if "grip" in data["warnings"] else data["grip"]
        temperatures = data["surface_temp_c"], data["air_temp_c"]
        return [RoadCondition(data["unit"], surface, grip, *temperatures)]


def _from_fahrenheit(value: float) -> float | None:
    degrees = shortest(value)
    return None if degrees is None else round((degrees - 32) / 1.8, 5)


def _from_inches(value: float) -> float | None:
    inches = shortest(value)
    return None if inches is None else round(inches * 25.4, 5)


class Identity(Event):
    type = "md30.identity"

    unit: int
    serial: str
    interface: str
    product: dict[str, str]


class Status(Event):
    """Everything that is flagged now, recorded when that changes. An empty list means all well."""

    type = "md30.status"

    unit: int
    conditions: list[Condition]


class Missed(Event):
    type = "md30.missed"

    unit: int
    count: int
    estimated: bool
    """True if counted from the time that passed, false if from the message numbers."""


class Slippery(Event):
    type = "md30.slippery"

    unit: int
    state: Literal["start", "end"]
    grip: float
    """The lowest so far."""
    surface_state: str | int | None
    duration_s: float | None
    """Null at the end of a stretch that began before a restart, or was long out of sight."""

    @property
    def alarm(self) -> bool:
        return self.state == "start"


class ParameterWritten(Event):
    """A parameter differed from the configuration, and the gateway wrote it."""

    type = "md30.parameter"

    unit: int
    name: str
    previous: bool | int | float | str | None
    value: bool | int | float | str
    needs_restart: bool
    error: str | None
