"""An MD30's block of the configuration."""

from collections.abc import Iterator
from typing import Annotated, Literal

from pydantic import Field

from gateway.devices.base import DeviceSettings
from gateway.devices.md30 import parameters as table
from gateway.links import SerialPort
from gateway.links.address import Baud
from gateway.settings import AnyCase, Duration, Finding, Integer, Listed, Settings, duration_between
from gateway.units import format_duration

SHORTEST_INTERVAL, LONGEST_STREAM_INTERVAL = 0.025, 5.0
READING_BYTES, POLL_BYTES = 63, 11

UnitId = Annotated[Integer, Field(ge=1, le=253)]


class SlipperySettings(Settings):
    below: float = Field(default=0.30, gt=0, lt=1)
    """The grip under which the road is slippery."""
    clear_above: float | None = Field(default=None, gt=0, le=1)
    """The grip over which it no longer is; by default 0.1 more."""
    hold: Duration = 1.0
    """How long grip must stay past either limit."""

    def mistakes(self) -> Iterator[Finding]:
        if self.clear_above is not None and self.clear_above < self.below:
            yield Finding(("clear_above",), f"write at least the value of `below`, {self.below}")


class Md30Settings(DeviceSettings):
    pushable = "interval", "slippery"

    baud: Baud = 115_200
    interval: Annotated[Duration, duration_between(SHORTEST_INTERVAL, 3600)] = 1.0
    mode: Annotated[Literal["stream", "poll"], AnyCase] | None = None
    """By default one unit streams, and several are polled."""
    units: Annotated[tuple[UnitId, ...], Listed] = ()
    """The ids of the sensors on the line. Left out, the one sensor is found whatever its id."""
    parameters: dict[str, table.Value] = Field(default_factory=dict)
    slippery: SlipperySettings | None = None

    @property
    def streams(self) -> bool:
        return self.mode == "stream" if self.mode else len(self.units) < 2

    @property
    def usual_silence(self) -> float:
        return max(10.0, 3 * self.interval)

    def wanted_parameters(self) -> list[tuple[table.Parameter, table.Value]]:
        """In the order of their ids, so that the temperature unit is set before the offsets."""
        wanted = [(table.find(name), typed) for name, typed in self.parameters.items()]
        wanted.sort(key=lambda pair: pair[0].id)
        return [(parameter, parameter.parse(typed)) for parameter, typed in wanted]

    def mistakes(self) -> Iterator[Finding]:
        yield from self.repeats("units", "unit", self.units)
        if self.streams and len(self.units) > 1:
            yield Finding(("mode",), "streams on one line would collide; write `mode: poll`")
        if self.streams and self.interval > LONGEST_STREAM_INTERVAL:
            yield Finding(("interval",), "the sensor streams at 5s at most; add `mode: poll`")
        size = READING_BYTES if self.streams else READING_BYTES + POLL_BYTES
        needed = size * max(1, len(self.units)) / self.interval
        if needed > self.bytes_per_second:
            yield Finding(
                ("interval",),
                f"{format_duration(self.interval)} needs {needed:.0f} bytes a second and "
                f"{self.baud} baud carries {self.bytes_per_second:.0f}; "
                "write a longer interval or a higher baud",
            )
        for name, typed in self.parameters.items():
            try:
                self._check_parameter(table.find(name), typed)
            except ValueError as error:
                yield Finding(("parameters", name), str(error))

    def _check_parameter(self, parameter: table.Parameter, typed: table.Value) -> None:
        """Refuse what would make the sensor unreachable at its next restart."""
        value = parameter.parse(typed)
        on_serial = isinstance(self.port, SerialPort)
        if parameter.name == "baud_rate" and on_serial and value != self.baud:
            raise ValueError(f"this differs from `baud: {self.baud}`; change it with gateway send")
        if parameter.name == "unit_id" and self.units not in ((), (value,)):
            raise ValueError("this differs from `units`; change it with gateway send")
