"""What a scan says of one port."""

import enum
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

from gateway.commissioning.search import Line
from gateway.links import SerialPort, TcpPort

Port = SerialPort | TcpPort


class State(enum.StrEnum):
    FOUND = "found"
    IN_USE = "in_use"
    NO_PERMISSION = "no_permission"
    UNAVAILABLE = "unavailable"
    SILENT = "silent"
    ECHO = "echo"
    NO_FRAMES = "no_frames"
    FAILED = "failed"


@dataclass(frozen=True)
class Device:
    kind: str
    """The name of its driver, or of its position source."""
    name: str
    line: Line | None
    """None over TCP."""
    settings: Mapping[str, Any] = field(default_factory=dict)
    """Its whole block of the configuration."""


@dataclass(frozen=True)
class Result:
    """Its texts may quote a device or another program: escape them where they are shown."""

    port: Port
    state: State
    summary: str
    notes: Sequence[str] = ()
    device: Device | None = None
    holder: str | None = None
    """The name of the program that has the port, where that is known."""

    def as_json(self) -> dict[str, Any]:
        device = self.device
        line = device.line if device else None
        return {
            "port": str(self.port),
            "state": self.state,
            "kind": device and device.kind,
            "baud": line and line.baud,
            "parity": line and line.parity,
            "settings": device and device.settings,
            "holder": self.holder,
            "summary": self.summary,
            "notes": self.notes,
        }
