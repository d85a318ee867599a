"""The block of the configuration for one connection to barrier PLCs."""

from collections.abc import Iterator
from typing import Annotated

from pydantic import Field

from gateway.devices.base import DeviceSettings, Roadside
from gateway.devices.sunguide.codec import HIGHEST_ID, Address, Dialect
from gateway.settings import Duration, Finding, Integer, duration_between

Id = Annotated[Integer, Field(ge=0, le=HIGHEST_ID)]


class Station(Roadside):
    plc: Id = Field(examples=[1])
    unit: Id = Field(examples=[1])

    @property
    def address(self) -> Address:
        return self.plc, self.unit


class SunGuideSettings(DeviceSettings, Dialect):
    pushable = ("poll",)

    stations: tuple[Station, ...] = Field(default=(), examples=["[{plc: 1, unit: 1}]"])
    poll: Annotated[Duration, duration_between(0.05, 3600)] = 5.0
    reply_timeout: Annotated[Duration, duration_between(0.05, 30)] = 1.0
    sync_clock: bool = True
    """Set the PLCs' clocks on connecting and daily, from a trusted time and in a given zone."""

    @property
    def usual_silence(self) -> float:
        return 3 * (self.poll + self.reply_timeout) if self.stations else 600.0

    @property
    def sets_clock(self) -> bool:
        return self.sync_clock and bool(self.stations)

    def mistakes(self) -> Iterator[Finding]:
        addresses = (f"{station.plc}/{station.unit}" for station in self.stations)
        yield from self.repeats("stations", "station", addresses)

    def warnings(self) -> Iterator[Finding]:
        yield from super().warnings()
        if not self.stations:
            text = "with no stations nothing is polled, so an event during an outage is never found"
            yield Finding(("stations",), text)
