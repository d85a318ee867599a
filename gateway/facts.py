"""What a record says, in words that belong to no protocol.

An `Event` gives these through its `facts`. The timeline, the work and the reports read only them,
so a plug-in's spreader or road sensor is counted just like a built-in one.
"""

from collections.abc import Mapping
from typing import NamedTuple


class Meaning(NamedTuple):
    role: str
    """A material and `_rate` or `_total`, such as `solid_total`."""
    unit: str | None

    @property
    def material(self) -> str:
        return self.role.partition("_")[0]

    @property
    def is_total(self) -> bool:
        return self.role.endswith("_total")


class Roles(NamedTuple):
    """What a spreader's parameters mean from here on, by name."""

    meanings: Mapping[str, Meaning]


class Sizes(NamedTuple):
    """The largest value of some parameters, beyond which a total rolls over."""

    largest: Mapping[str, float | None]


class Values(NamedTuple):
    """A spreader's parameters at one moment. Anything but a number is unknown."""

    values: Mapping[str, object]
    stored: bool = False
    """True if they come from the controller's memory, and so held earlier and somewhere else."""


class Controller(NamedTuple):
    """Which spreader controller is speaking. Another one has other totals."""

    model: str
    serial: str


class Interruption(NamedTuple):
    """Some of a spreader's values may be lost from here on."""

    switched_off: bool = False


class RoadCondition(NamedTuple):
    """One reading of the road. Whatever the sensor does not know, or doubts, is None."""

    sensor: int
    """Tells apart several on one link."""
    surface: str | None
    grip: float | None = None
    surface_temp_c: float | None = None
    air_temp_c: float | None = None


Fact = Roles | Sizes | Values | Controller | Interruption | RoadCondition


def number(value: object) -> float | None:
    """A value that is not of its type arrives as text."""
    return value if isinstance(value, int | float) else None
