"""A spreader's block of the configuration."""

import functools
import re
from collections.abc import Iterator
from typing import Annotated, Literal

from pydantic import AfterValidator, Field

from gateway.devices.base import DeviceSettings
from gateway.devices.clearroads import supply
from gateway.devices.clearroads.codec import BASE_RATE, RATES
from gateway.devices.clearroads.events import Configuration
from gateway.devices.clearroads.layout import FIELD_LIMIT
from gateway.devices.clearroads.library import Definition, read_library
from gateway.errors import InputError
from gateway.facts import Meaning
from gateway.links.address import Baud
from gateway.settings import (
    AnyCase,
    Duration,
    FilePath,
    Finding,
    Integer,
    Settings,
    duration_between,
    suggest,
)


def _word(text: str) -> str:
    if not re.fullmatch(r"[ -{}~]{1,64}", text):
        raise ValueError(f"{text!r:.80} cannot be sent; write up to 64 ASCII characters without |")
    return text


Word = Annotated[str, AfterValidator(_word)]
Role = Literal[
    "solid_rate", "solid_total", "liquid_rate", "liquid_total", "prewet_rate", "prewet_total"
]


class Parameter(Settings):
    name: Word = Field(examples=["SolidRate"])
    type: Word = Field(examples=["INT"])
    interval: Integer = Field(default=0, ge=-1)
    """0 makes a string on each change, n every n units, and -1 never."""
    size: Integer | None = Field(default=None, ge=0)
    """The largest value, as in the library (E.1.1.2). It is checked, and not sent."""
    role: Annotated[Role, AnyCase] | None = None
    """What the parameter means, since names differ between fleets."""
    unit: str | None = Field(default=None, max_length=32)
    supply: Annotated[str, AnyCase] | None = None
    """What the gateway fills in if the controller lacks the parameter, or `none`."""

    @functools.cached_property
    def source(self) -> str | None:
        return None if self.supply == "none" else self.supply or supply.usual_source(self.name)

    def mistakes(self) -> Iterator[Finding]:
        if self.supply not in (None, "none", *supply.SOURCES):
            yield Finding(
                ("supply",), f"unknown source; {suggest(self.supply or '', supply.SOURCES)}"
            )
        elif self.source:
            try:
                supply.conversion(self.source, self.unit)
            except ValueError as error:
                yield Finding(("unit",), f"{error}, or add `supply: none`")


class ClearRoadsSettings(DeviceSettings):
    pushable = "parameters", "poll"

    baud: Baud = BASE_RATE
    """The rate at which the conversation starts."""
    max_baud: Integer = RATES[-1]
    parameters: tuple[Parameter, ...] = Field(default=(), max_length=FIELD_LIMIT)
    """Left out, the controller keeps the layout that it has."""
    library: FilePath | None = None
    library_revision: str | None = Field(default=None, min_length=1, max_length=100)
    """A pushed configuration that names another is refused."""
    poll: Annotated[Duration, duration_between(1, 86_400)] | None = None
    """Ask for every value this often."""
    when_full: Annotated[Literal["hold", "nak"], AnyCase] = "hold"
    """While the spool takes nothing: send %COM_OUT (M.1.3), or only refuse each string (M.1.2)."""

    @property
    def usual_silence(self) -> float:
        return 45.0  # longer than the 30 s between calls to a controller that is not there

    @property
    def grants_record(self) -> str | None:
        return Configuration.type if self.parameters else None

    @property
    def roles(self) -> dict[str, Meaning]:
        return {each.name: Meaning(each.role, each.unit) for each in self.parameters if each.role}

    @functools.cached_property
    def definitions(self) -> dict[str, Definition]:
        return read_library(self.library) if self.library else {}

    def mistakes(self) -> Iterator[Finding]:
        yield from self.repeats("parameters", "parameter", (each.name for each in self.parameters))
        if self.max_baud not in RATES:
            yield Finding(("max_baud",), f"write one of {', '.join(map(str, RATES))}")
        try:
            library = self.definitions
        except InputError as error:
            yield Finding(("library",), str(error))
            return
        for index, parameter in enumerate(self.parameters if library else ()):
            known = library.get(parameter.name)
            if known is None:
                text = f"not in the library; {suggest(parameter.name, library):.200}"
                yield Finding(("parameters", index, "name"), text)
            elif known.type != parameter.type:  # E.1.1.2 asks for the exact spelling
                text = f"the library has another type for {known.name}; write {known.type}"
                yield Finding(("parameters", index, "type"), text)
            elif known.size is not None and parameter.size not in (None, known.size):
                text = f"the library has another size for {known.name}; write {known.size}"
                yield Finding(("parameters", index, "size"), text)
