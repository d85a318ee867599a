"""Quantities, and how they read in metric or US units."""

from typing import Literal, NamedTuple

from gateway.work.materials import (
    KG_PER_POUND,
    KM_PER_MILE,
    LITRES_PER_GALLON,
    Metric,
    in_metric,
    per_metre,
)

System = Literal["metric", "us"]


class Unit(NamedTuple):
    symbol: str
    suffix: str
    """Ends the key in JSON."""
    decimals: int


KM, MILE = Unit("km", "km", 2), Unit("mi", "mi", 2)
METRE, FOOT = Unit("m", "m", 0), Unit("ft", "ft", 0)
KG, POUND = Unit("kg", "kg", 1), Unit("lb", "lb", 1)
LITRE, GALLON = Unit("L", "l", 1), Unit("gal", "gal", 1)
KMH, MPH = Unit("km/h", "kmh", 0), Unit("mph", "mph", 0)
CELSIUS, FAHRENHEIT = Unit("°C", "c", 1), Unit("°F", "f", 1)
SECOND = Unit("s", "s", 0)
PERCENT = Unit("%", "pct", 0)
MG_PER_LITRE = Unit("mg/L", "mg_l", 3)
GRIP = Unit("", "", 2)
DEGREE = Unit("", "", 5)

_US = {  # the US unit, its size in the metric one, and its reading at metric zero
    KM: (MILE, KM_PER_MILE, 0),
    METRE: (FOOT, 0.3048, 0),
    KG: (POUND, KG_PER_POUND, 0),
    LITRE: (GALLON, LITRES_PER_GALLON, 0),
    KMH: (MPH, KM_PER_MILE, 0),
    CELSIUS: (FAHRENHEIT, 1 / 1.8, 32),
}


class Quantity(NamedTuple):
    value: float | None
    """None where it is not known, which is never the same as zero."""
    unit: Unit

    def to(self, system: System) -> "Quantity":
        if system == "metric" or self.unit not in _US:
            return self
        unit, size, zero = _US[self.unit]
        return Quantity(None if self.value is None else self.value / size + zero, unit)

    @property
    def number(self) -> float | None:
        """For programs, with two more decimals than people get."""
        return None if self.value is None else round(self.value, self.unit.decimals + 2)

    def __str__(self) -> str:
        if self.value is None:
            return "unknown"
        if self.unit == SECOND:
            return duration(self.value)
        return f"{self.value:z,.{self.unit.decimals}f} {self.unit.symbol}".rstrip()


def kilometres(metres: float | None) -> Quantity:
    return Quantity(None if metres is None else metres / 1000, KM)


def duration(seconds: float) -> str:
    minutes, rest = divmod(round(seconds), 60)
    if minutes >= 60:
        return "{:,} h {:02} min".format(*divmod(round(seconds / 60), 60))
    return f"{minutes} min {rest:02} s" if minutes else f"{rest} s"


METRIC = {"kg": KG, "l": LITRE}


def amount(unit: str | None) -> Quantity | None:
    """What one of a spreader's units is in metric, or None if it is not known."""
    return _quantity(in_metric(unit))


def amount_per_metre(unit: str | None) -> Quantity | None:
    """Likewise for a rate such as `lb/mi`."""
    return _quantity(per_metre(unit))


def _quantity(metric: Metric | None) -> Quantity | None:
    return Quantity(metric.size, METRIC[metric.unit]) if metric else None
