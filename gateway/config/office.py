"""The office's own file, for `gateway fleet` and `gateway collect`."""

from pathlib import Path

from pydantic import Field

from gateway.config.load import read
from gateway.settings import Settings
from gateway.uplinks.servers import BrokerSettings


class Office(Settings):
    broker: BrokerSettings = Field(examples=['{url: "mqtts://broker.example"}'])
    collector: object = None
    """Not looked into here, so that `gateway fleet` needs no database password."""


def load_office(path: Path) -> Office:
    return read(path, Office, "`broker`")[0]
