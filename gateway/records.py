"""The vocabulary: a driver emits an Event, which with its Stamp becomes a Record."""

from collections.abc import Mapping, Sequence
from datetime import UTC, datetime
from typing import Annotated, Any, ClassVar, Literal, NamedTuple

from pydantic import BaseModel, ConfigDict, PlainSerializer, WithJsonSchema

from gateway.facts import Fact

Priority = Literal["routine", "alarm"]
ClockSource = Literal["gps", "ntp", "unverified"]


def format_time(moment: datetime) -> str:
    """UTC to the millisecond, in a form that sorts as text."""
    return moment.astimezone(UTC).isoformat(timespec="milliseconds")[:-6] + "Z"


Timestamp = Annotated[
    datetime,
    PlainSerializer(format_time, when_used="json"),
    WithJsonSchema({"type": "string", "format": "date-time"}),
]


class Model(BaseModel):
    """Immutable data whose JSON is strict: NaN and infinity become null."""

    model_config = ConfigDict(
        frozen=True, extra="forbid", ser_json_inf_nan="null", defer_build=True
    )


class Event(Model):
    """Something that a device said or the gateway noticed. Its fields are a record's `data`."""

    type: ClassVar[str]
    stream: ClassVar[bool] = False
    """True for frequent samples, which are the first to go when space runs out."""
    current: ClassVar[bool] = False
    """True where a device's newest one tells how things stand, and so overtakes a backlog."""

    @property
    def alarm(self) -> bool:
        """Alarms are committed at once and kept longest."""
        return False

    @property
    def headline(self) -> str | None:
        """A few words for a person, on the events that say how a device is doing."""
        return None

    @classmethod
    def facts(cls, data: Mapping[str, Any]) -> Sequence[Fact]:
        """What a stored record of this type says of the work done. Any release may have made it."""
        return ()


class Alarm(Event):
    """An event that is always an alarm."""

    @property
    def alarm(self) -> bool:
        return True


class Position(Model):
    lat: float
    lon: float
    speed_mps: float | None = None
    heading_deg: float | None = None
    fix_age_s: float | None = None
    source: Literal["nmea", "gpsd", "fixed"]


class Stamp(NamedTuple):
    """When and where something happened."""

    time: datetime
    clock: ClockSource
    position: Position | None


class Record(Model):
    """What the spool holds and every output carries."""

    id: str
    gateway: str
    seq: int
    device: str
    type: str
    priority: Priority
    time: Timestamp
    clock: ClockSource
    position: Position | None
    data: dict[str, Any]


class Dropped(Event):
    """Records that the gateway had and gave up."""

    type = "gateway.dropped"

    count: int
    reason: Literal[
        "spool_full", "disk_full", "queue_full", "unwritable", "damaged", "set_aside_full"
    ]
    kind: Literal["stream", "routine", "alarm"] | None = None
    first_seq: int | None = None
    last_seq: int | None = None
    total: int | None = None
    """Everything this spool has ever deleted unsent, in case earlier notices went too."""
