"""What a spreader controller reports, and what the gateway notes about it."""

from collections.abc import Mapping
from typing import Any, Literal

from pydantic import Field

from gateway.facts import Controller, Fact, Interruption, Meaning, Roles, Sizes, Values, number
from gateway.records import Alarm, Event, Model

Value = int | float | bool | str | None


class SpreaderEvent(Event):
    type = "clearroads.event"

    values: dict[str, Value]
    changed: list[str]
    stored: bool
    """From the controller's memory (%EB): made earlier, somewhere else."""
    possible_duplicate: bool
    supplied: dict[str, str] = Field(default_factory=dict)
    """The values that came from the gateway, each with its source."""
    stale: list[str] = Field(default_factory=list)
    """The names of the values that may not be what the controller held."""

    @property
    def headline(self) -> str:
        return ", ".join(f"{name} {value}" for name, value in list(self.values.items())[:3])

    @classmethod
    def facts(cls, data: Mapping[str, Any]) -> list[Fact]:
        return [Values(data["values"] | dict.fromkeys(data.get("stale", ())), data["stored"])]


class RawString(Event):
    """A string with a good CRC that fits no layout."""

    type = "clearroads.raw"

    text: str
    stored: bool
    possible_duplicate: bool

    @classmethod
    def facts(cls, data: Mapping[str, Any]) -> list[Fact]:
        return [Interruption()]


class CustomPoll(Event):
    """The answer to %PH."""

    type = "clearroads.poll"

    values: dict[str, Value]


class Confirmation(Event):
    """One %EH, %EI or %EU string as it came (G.1.4)."""

    type = "clearroads.confirmation"

    prefix: str
    text: str

    @classmethod
    def facts(cls, data: Mapping[str, Any]) -> list[Fact]:
        maker, model, serial, *_ = (text.strip() for text in f"{data['text']}||".split("|"))
        return [Controller(f"{maker} {model}", serial)] if data["prefix"] == "%EH" else []


class LayoutField(Model):
    name: str
    number: int | None = None
    """None for a parameter that the controller does not have."""
    type: str | None = None
    size: Value = None
    interval: Value = None


class LayoutChange(Event):
    """The layout by which strings are read from here on."""

    type = "clearroads.layout"

    manufacturer: str
    model: str
    serial: str
    firmware: str
    fields: list[LayoutField]
    unavailable: list[str]

    @classmethod
    def facts(cls, data: Mapping[str, Any]) -> list[Fact]:
        maker, model, serial = (data[key].strip() for key in ("manufacturer", "model", "serial"))
        return [Controller(f"{maker} {model}", serial), _sizes(data["fields"])]


class Grant(Model):
    name: str
    status: Literal["granted", "refused", "supplied"]
    requested_interval: int
    interval: Value
    interval_granted: bool
    size: Value
    source: str | None
    role: str | None
    unit: str | None


class Configuration(Event):
    """What became of each parameter that was asked for (D.2.7)."""

    type = "clearroads.configuration"

    parameters: list[Grant]

    @classmethod
    def facts(cls, data: Mapping[str, Any]) -> list[Fact]:
        grants = data["parameters"]
        meanings = {
            each["name"]: Meaning(each["role"], each["unit"]) for each in grants if each["role"]
        }
        return [Roles(meanings), _sizes(grants)]


class Connected(Event):
    type = "clearroads.connected"

    baud: int | None


class PowerDown(Event):
    type = "clearroads.power_down"

    @property
    def headline(self) -> str:
        return "switched off"

    @classmethod
    def facts(cls, data: Mapping[str, Any]) -> list[Fact]:
        return [Interruption(switched_off=True)]


class Hold(Event):
    """The controller has agreed to keep its strings, or to send them again."""

    type = "clearroads.hold"

    holding: bool

    @classmethod
    def facts(cls, data: Mapping[str, Any]) -> list[Fact]:
        return [Interruption()] if data["holding"] else []


class ComLost(Alarm):
    type = "clearroads.com_lost"

    message: str = "SPREADER COM LOST"
    reason: str

    @property
    def headline(self) -> str:
        return self.message

    @classmethod
    def facts(cls, data: Mapping[str, Any]) -> list[Fact]:
        return [Interruption()]


class DataCorrupt(ComLost):
    type = "clearroads.data_corrupt"

    message: str = "SPREADER DATA CORRUPT"


def _sizes(fields: list[dict[str, Any]]) -> Sizes:
    return Sizes({each["name"]: number(each["size"]) for each in fields})
