"""What is recorded about uplinks."""

from typing import Literal

from gateway.records import Event


class UplinkChange(Event):
    type = "gateway.uplink"

    uplink: str
    state: Literal["up", "down"]
    reason: str | None


class SetAside(Event):
    type = "gateway.set_aside"

    uplink: str
    count: int
    first_seq: int
    last_seq: int
