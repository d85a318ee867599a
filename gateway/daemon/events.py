"""What the daemon records about itself and its links."""

from typing import Any, Literal

from gateway.records import Event

LinkState = Literal["up", "silent", "down", "ended"]


class Started(Event):
    type = "gateway.started"

    version: str


class Stopped(Event):
    """A `gateway.started` without one of these before it means a crash or a power cut."""

    type = "gateway.stopped"


class LinkChange(Event):
    type = "gateway.link"
    current = True

    state: LinkState
    reason: str | None
    port: str


class CommandRun(Event):
    type = "gateway.command"

    command: str
    arguments: dict[str, Any]
    """Without the secret ones."""
    by: str
    outcome: Literal["done", "failed", "stopped", "started", "refused"]
    answer: dict[str, Any] | None
    error: str | None
    remote_id: str | None = None


class Configured(Event):
    """The office has pushed a vehicle configuration."""

    type = "gateway.configured"

    revision: str | None
    outcome: Literal["applied", "refused"]
    reason: str | None


class Reloaded(Event):
    type = "gateway.reloaded"

    restarted: list[str]
    """The parts that were added, changed or removed."""


class Advice(Event):
    """The traffic points to a wrong setting or a wiring fault."""

    type = "gateway.advice"

    text: str


class Unreadable(Event):
    """What a link skipped since the last record of this type."""

    type = "gateway.unreadable"

    count: int
    """Frames that were torn or failed their checksum."""
    bytes: int
