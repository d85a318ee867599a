"""What barrier stations report."""

from datetime import datetime, tzinfo
from typing import Any, Literal, Self

from gateway.devices.base import device_time
from gateway.devices.sunguide.codec import STATES, Message, Qualifier
from gateway.records import Event


class AtStation(Event):
    plc: int
    unit: int
    name: str | None = None

    @property
    def station(self) -> str:
        return self.name or f"station {self.plc}/{self.unit}"


def _states(reply: Message) -> dict[str, Any]:
    lamp, switch = (STATES.get(code, code) for code in reply.data[:2])
    return {"plc": reply.plc, "unit": reply.unit, "lamp": lamp, "switch": switch}


class BarrierEvent(AtStation):
    type = "sunguide.event"

    lamp: str | int
    switch: str | int
    test: bool
    device_time: datetime | None
    found_by: Literal["event", "poll"]
    """`poll` means that the PLC's own message never came, so it happened at some time before."""
    repeat: bool = False
    """True if this hit has had its alarm, from a poll or from the same message before."""

    @classmethod
    def of(
        cls, reply: Message, zone: tzinfo, near: datetime | None = None, name: str | None = None
    ) -> Self:
        sent = reply.qualifier in (Qualifier.BARRIER_EVENT, Qualifier.TEST_EVENT)
        return cls(
            **_states(reply),
            name=name,
            test=reply.qualifier == Qualifier.TEST_EVENT,
            device_time=device_time(reply.time, zone, near) if sent else None,
            found_by="event" if sent else "poll",
        )

    @property
    def alarm(self) -> bool:
        return not (self.test or self.repeat)

    @property
    def headline(self) -> str:
        return f"{'test event' if self.test else 'BARRIER HIT'} at {self.station}"


class Status(AtStation):
    """Recorded at the first answer and at each change."""

    type = "sunguide.status"

    lamp: str | int
    switch: str | int
    failed: list[str]
    diagnostic: str | None

    @classmethod
    def of(cls, reply: Message, name: str | None = None) -> Self:
        states = _states(reply)
        return cls(
            **states,
            name=name,
            failed=[part for part in ("lamp", "switch") if states[part] == "failed"],
            diagnostic=reply.text if reply.qualifier == Qualifier.ENHANCED_STATUS else None,
        )

    @property
    def headline(self) -> str:
        return f"{self.station}: switch {self.switch}, lamp {self.lamp}"


class Normal(AtStation):
    """A station that was in event position no longer is."""

    type = "sunguide.normal"

    after_test: bool


class Presence(AtStation):
    type = "sunguide.station"

    answering: bool


class ClockSync(Event):
    type = "sunguide.clock_sync"

    plc: int
    device_time: datetime
