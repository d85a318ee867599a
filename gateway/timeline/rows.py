"""A record as the timeline hands it on."""

import builtins
import functools
import json
from collections.abc import Callable, Sequence
from datetime import datetime
from typing import Any, Literal, NamedTuple, TypeVar

from gateway.config.record_types import event_of
from gateway.facts import Fact
from gateway.geo import Point
from gateway.records import Event

F = TypeVar("F")

Dated = Literal["trusted", "corrected", "unverified", "between", "after"]
"""Where a row's time comes from:

trusted      GPS or NTP, when it was recorded
corrected    an unverified clock, and the step by which GPS or NTP then put that right
unverified   a clock that nothing confirmed, and nothing contradicts
between      nowhere: it is placed just before the next record that has a time
after        nowhere, and no such record has come yet
"""

NEVER = 1e11  # seconds; added to `when`, it is later than the end of any range


class Row(NamedTuple):
    """A record without validation, which would take longer than all the arithmetic."""

    gateway: str
    seq: int
    device: str
    type: str
    alarm: bool
    time: datetime
    trusted: bool
    """Whether GPS or NTP stands behind `time`, at once or afterwards."""
    at: float
    """Seconds on a clock without the recorded steps, for durations within a run."""
    position: dict[str, Any] | None
    data: dict[str, Any]
    dated: Dated = "trusted"
    facts: Sequence[Fact] = ()
    id: str = ""

    @property
    def when(self) -> float:
        """Unix time, by which it falls into a range."""
        return self.time.timestamp() + (NEVER if self.dated == "after" else 0)

    @property
    def point(self) -> Point | None:
        return (self.position["lat"], self.position["lon"]) if self.position else None

    @property
    def part(self) -> str:
        """The device, or the detector or station on its line that the record is about."""
        data = self.data
        if "address" in data:
            return f"{self.device}: {data.get('name') or 'detector {address}'.format(**data)}"
        if "plc" in data and "unit" in data:
            return f"{self.device}: {data.get('name') or 'station {plc}/{unit}'.format(**data)}"
        return self.device

    @property
    def opens_a_run(self) -> bool:
        """The clock's first record comes just before `gateway.started`."""
        first_clock = self.type == "gateway.clock" and self.data["previous"] is None
        return first_clock or self.type == "gateway.started"

    @property
    def slept(self) -> float:
        """The seconds for which the computer slept just before this record."""
        return self.data.get("slept_s", 0) if self.type == "gateway.clock" else 0

    @property
    def resumes(self) -> bool:
        """Whether the gateway was off or asleep until this record."""
        return self.opens_a_run or self.slept > 0

    def fact(self, kind: builtins.type[F]) -> F | None:
        for fact in self.facts:
            if isinstance(fact, kind):
                return fact
        return None


def parse(line: bytes | str) -> Row:
    """With its time as it was stamped."""
    record = json.loads(line)
    time, trusted = datetime.fromisoformat(record["time"]), record["clock"] != "unverified"
    read = reader_of_facts(record["type"])
    return Row(
        record["gateway"],
        record["seq"],
        record["device"],
        record["type"],
        record["priority"] == "alarm",
        time,
        trusted,
        time.timestamp(),
        record["position"],
        record["data"],
        "trusted" if trusted else "unverified",
        read(record["data"]) if read else (),
        record["id"],
    )


@functools.lru_cache(maxsize=1024)
def reader_of_facts(record_type: str) -> Callable[[dict[str, Any]], Sequence[Fact]] | None:
    """None for a type that never has any."""
    event = event_of(record_type)
    own = event and any("facts" in vars(each) for each in event.__mro__ if each is not Event)
    return event.facts if event and own else None
