"""What a protocol provides, and the little that it may know of the gateway."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Mapping
from contextlib import AbstractContextManager
from dataclasses import dataclass
from datetime import datetime, tzinfo
from typing import Any, ClassVar, Generic, Literal, Protocol, Self, TypeVar

from pydantic import ConfigDict, Field, SecretStr
from structlog.typing import FilteringBoundLogger

from gateway.errors import DeviceError, InputError
from gateway.facts import Meaning
from gateway.links import Link, LinkSettings
from gateway.records import Event, Position, Stamp
from gateway.settings import Place, Settings, suggest
from gateway.simulation.simulator import Simulator
from gateway.wire import Counters, Framer, Party

F = TypeVar("F")
S = TypeVar("S", bound=LinkSettings)
D = TypeVar("D")

Answer = dict[str, Any]
Progress = Callable[[str], None]
Where = Position | Literal["here"] | None
"""A record's position: a given one, the gateway's own, or none."""


class DeviceSettings(LinkSettings):
    pushable: ClassVar[tuple[str, ...]] = ()
    """The keys that a vehicle configuration from the office may set."""

    driver: str = Field(examples=["md30"])

    @property
    def grants_record(self) -> str | None:
        """The type of record whose `parameters` tell the office what the device has agreed to."""
        return None

    @property
    def roles(self) -> Mapping[str, Meaning] | None:
        """For a spreader, what its parameters mean where its records do not say."""
        return None

    @property
    def sets_clock(self) -> bool:
        """Whether the driver is to set the device's clock unasked, which needs a `timezone`."""
        return False


class Roadside(Settings):
    """One of several things on a link, which may stand apart from the gateway."""

    name: str | None = Field(default=None, min_length=1, max_length=100)
    position: Place | None = Field(default=None, examples=["{lat: 26.146, lon: -80.442}"])

    @property
    def where(self) -> Where:
        return self.position.as_position if self.position else "here"


class Marks(Protocol):
    def __getitem__(self, index: int, /) -> int: ...
    def __setitem__(self, index: int, value: int, /) -> None: ...


class Context(ABC):
    """A driver's whole view of the gateway. It outlives the driver's connections."""

    log: FilteringBoundLogger
    counters: Counters
    zone: tzinfo
    """The time zone of the devices' clocks."""
    zone_given: bool = True
    """False where `zone` is only the default. No clock is then set unasked."""
    state: Mapping[str, Any]
    """What the driver has asked to remember, across restarts too."""
    memory: dict[str, Any]
    """For the driver's own use from one connection to the next; gone when the daemon stops."""
    marks: Marks
    """256 bytes for what changes too often to commit. A power cut may leave them out of date."""
    silence_expected: bool
    """Set while the device has no reason to speak, so that its silence is not reported."""

    @abstractmethod
    def emit(
        self,
        *events: Event,
        at: float | None = None,
        where: Where = "here",
        state: Mapping[str, Any] | None = None,
    ) -> bool:
        """Queue events that arrived at monotonic time `at`, and JSON state for the same commit.

        False means that the queue was full: the loss is recorded, and the state is unchanged.
        """

    @abstractmethod
    async def stored(self) -> None:
        """Wait until all that this device has queued is synced to disk, or raise NotStoredError."""

    @abstractmethod
    async def pace(self) -> None:
        """Wait if this device has more than its share of the queue."""

    @property
    @abstractmethod
    def accepting(self) -> bool:
        """False while the disk fails or lags, so that nothing more should be fetched."""

    @property
    @abstractmethod
    def has_room(self) -> bool:
        """False also while the spool is full of unsent records, and drops some to take more."""

    @abstractmethod
    def confidential(self) -> AbstractContextManager[None]:
        """Keeps the traffic during a block out of any capture."""

    @abstractmethod
    def advise(self, text: str) -> None:
        """Tell the installer, once, of a setting or a wiring fault that the traffic points to."""

    def withdraw_advice(self) -> None:
        """What the advice was about has been put right."""

    @abstractmethod
    def stamp(self, at: float | None = None) -> Stamp:
        """The gateway's time and position at a monotonic time; by default, now."""

    def trusted_local_time(self) -> datetime:
        """What to set a device's clock to. Raises DeviceError unless it is from GPS or NTP."""
        stamp = self.stamp()
        if stamp.clock == "unverified":
            raise DeviceError("the gateway's own time is unverified; wait for GPS or NTP")
        return stamp.time.astimezone(self.zone).replace(microsecond=0)

    @abstractmethod
    def latest(self, event_type: str, within: float) -> Event | None:
        """The newest event of a type from any device, if it is at most `within` seconds old."""


class Driver(Party[F], Generic[S, F]):
    """The gateway's side of a protocol. A new one is made for each connection."""

    def __init__(self, link: Link, settings: S, context: Context) -> None:
        self.settings = settings
        self.context = context
        self.log = context.log
        super().__init__(link)
        self.wire.framer.counters = context.counters

    async def pace(self) -> None:
        await self.context.pace()


class Traffic(Event):
    """A frame that carries no record, as `gateway decode` shows it. Its other fields vary."""

    model_config = ConfigDict(extra="allow")

    message: str | int

    @classmethod
    def of(cls, message: str | int, /, **details: Any) -> Self:
        return cls(message=message, **details)


class Decoder(ABC, Generic[F]):
    """Turns recorded frames into events for `gateway decode`. No I/O and no clock."""

    Options: ClassVar[type[Settings]] = Settings

    def __init__(self, options: Any, zone: tzinfo) -> None:
        self.options = options
        self.zone = zone

    @abstractmethod
    def framer(self, to_device: bool) -> Framer[F]:
        """Called once for each direction."""

    @abstractmethod
    def events(self, frame: F) -> Iterable[Event]:
        """A frame whose content makes no sense raises ValueError, and counts as damaged."""

    def finish(self) -> Iterable[Event]:
        """What remains to be said at the end of the recording."""
        return ()


class Command(Settings, Generic[D]):
    """Something `gateway send` can ask of a device. Its fields are the arguments, and its docstring
    is the help. A field of type SecretStr is never shown, logged or recorded."""

    command: ClassVar[str]
    disturbs: ClassVar[str | None] = None
    """What it does to the equipment, if that calls for confirmation."""

    @classmethod
    def secrets(cls) -> set[str]:
        return {name for name, field in cls.model_fields.items() if field.annotation is SecretStr}

    @abstractmethod
    async def run(self, driver: D, progress: Progress) -> Answer:
        """Raise DeviceError if the device refuses or is silent. May be cancelled."""


@dataclass(frozen=True)
class DeviceKind:
    """All the parts of one protocol."""

    settings: type[DeviceSettings]
    driver: type[Driver[Any, Any]]
    decoder: type[Decoder[Any]]
    simulator: type[Simulator[Any]] | None = None
    commands: tuple[type[Command[Any]], ...] = ()
    probe: str | None = None
    """`module:Class` of its Probe for `gateway scan`; a name, so that the daemon never loads it."""
    personal: bool = False
    """Whether its events' headlines are personal data, which the status page withholds."""

    def command(self, typed: str) -> type[Command[Any]]:
        commands = {each.command: each for each in self.commands}
        name = typed.lower().replace("_", "-")
        if name not in commands:
            raise InputError(f"there is no such command; {suggest(name, commands)}")
        return commands[name]


def device_time(wall: datetime | None, zone: tzinfo, near: datetime | None) -> datetime | None:
    """A device's local time with its offset. `near` settles the hour that autumn repeats."""
    if wall is None:
        return None
    readings = [wall.replace(tzinfo=zone, fold=fold) for fold in (0, 1)]
    if near is None:
        return readings[0]
    return min(readings, key=lambda reading: abs(reading.timestamp() - near.timestamp()))


def bit_names(word: int, names: Mapping[int, str]) -> list[str]:
    """The set bits by name. One that has no name keeps its number."""
    return [names.get(bit, f"bit_{bit}") for bit in range(word.bit_length()) if word >> bit & 1]
