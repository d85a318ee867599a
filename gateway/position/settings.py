"""The `position` block of the configuration."""

from collections.abc import Iterator
from pathlib import Path
from typing import Annotated, Literal

from pydantic import Field

from gateway.links import LinkSettings, TcpPort
from gateway.links.address import Port
from gateway.links.capture import Transfer
from gateway.position import nmea
from gateway.settings import AnyCase, Duration, Place, Settings, duration_between


class TrackSettings(Settings):
    """A fix becomes a track record as soon as any of these has passed."""

    every: Annotated[Duration, duration_between(0.05, 86_400)] = 10.0
    parked_every: Annotated[Duration, duration_between(0.05, 86_400)] = 60.0
    distance_m: float = Field(default=50, gt=0)
    turn_deg: float = Field(default=15, gt=0, le=180)


class ReceiverSettings(LinkSettings):
    source: Annotated[Literal["nmea", "gpsd"], AnyCase]
    max_age: Annotated[Duration, duration_between(0.1, 3600)] = 5.0
    """How long a fix stands when no other follows."""
    track: TrackSettings = Field(default_factory=TrackSettings)


class NmeaSettings(ReceiverSettings):
    def recording(self, path: Path) -> Iterator[Transfer]:
        return nmea.paced(path)


class GpsdSettings(ReceiverSettings):
    port: Port = TcpPort("127.0.0.1", 2947)
    device: str | None = Field(default=None, min_length=1, examples=["/dev/ttyACM0"])
    """The receiver to follow, as gpsd names it. Without this, whichever has a fix."""


class FixedSettings(Place):
    source: Annotated[Literal["fixed"], AnyCase]


SOURCES: dict[str, type[ReceiverSettings | FixedSettings]] = {
    "nmea": NmeaSettings,
    "gpsd": GpsdSettings,
    "fixed": FixedSettings,
}
