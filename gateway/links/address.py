"""The settings of a link: which port, and how its line is set."""

import re
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Literal
from urllib.parse import urlsplit

from pydantic import Field, PlainValidator, ValidationInfo

from gateway.links.capture import Transfer, read_capture
from gateway.settings import (
    TEXT,
    AnyCase,
    Duration,
    Finding,
    Integer,
    Settings,
    duration_between,
    resolve_path,
)

_FORMS = "a serial path such as /dev/ttyS1, tcp://host:port or replay:FILE"


@dataclass(frozen=True)
class SerialPort:
    path: Path

    def __str__(self) -> str:
        return str(self.path)


@dataclass(frozen=True)
class TcpPort:
    host: str
    number: int

    def __str__(self) -> str:
        host = f"[{self.host}]" if ":" in self.host else self.host
        return f"tcp://{host}:{self.number}"


@dataclass(frozen=True)
class ReplayPort:
    path: Path

    def __str__(self) -> str:
        return f"replay:{self.path}"


def parse_tcp(text: str) -> TcpPort:
    try:
        url = urlsplit(text)
        if url.hostname and url.port is not None and url.path in ("", "/") and not url.username:
            url.hostname.encode("idna")
            return TcpPort(url.hostname, url.port)
    except ValueError:
        pass
    raise ValueError(f"{text!r} needs a host and a port number; write tcp://192.0.2.7:4001")


def _port(typed: object, info: ValidationInfo) -> SerialPort | TcpPort | ReplayPort:
    if isinstance(typed, SerialPort | TcpPort | ReplayPort):
        return typed
    text = str(typed).strip() if isinstance(typed, str | Path) else ""
    if text.lower().startswith("tcp:"):
        return parse_tcp(text)
    if text.lower().startswith("replay:"):
        return ReplayPort(resolve_path(text[len("replay:") :], info))
    if re.fullmatch(r"[\w.-]+:[0-9]+", text):
        raise ValueError(f"{text!r} looks like a network address; write tcp://{text}")
    if not text or "://" in text or re.fullmatch(r"(COM)?[0-9]+", text, re.IGNORECASE):
        raise ValueError(f"{text!r} is not a port; write {_FORMS}")
    return SerialPort(resolve_path(text, info))


Port = Annotated[SerialPort | TcpPort | ReplayPort, PlainValidator(_port), TEXT]
Baud = Annotated[Integer, Field(ge=300, le=4_000_000)]
Parity = Annotated[Literal["none", "even", "odd"], AnyCase]


class LinkSettings(Settings):
    """A protocol's own settings derive from these and override the defaults."""

    port: Port = Field(examples=["/dev/ttyS1"])
    baud: Baud = 9600
    parity: Parity = "none"
    stop_bits: Integer = Field(default=1, ge=1, le=2)
    rs485: bool = False
    """Have the kernel raise RTS while sending, for a transceiver that needs it."""
    silence: Annotated[Duration, duration_between(0.5, 86_400)] | None = None
    """How long without a good frame before the link is reported, and over TCP reconnected."""

    @property
    def usual_silence(self) -> float:
        """The protocol's own value for `silence`."""
        return 15.0

    @property
    def bytes_per_second(self) -> float:
        return self.baud / (9 + (self.parity != "none") + self.stop_bits)

    def recording(self, path: Path) -> Iterator[Transfer]:
        """What a `replay:` port plays."""
        return read_capture(path)

    def warnings(self) -> Iterable[Finding]:
        if isinstance(self.port, ReplayPort) and not self.port.path.is_file():
            yield Finding(("port",), f"there is no file {self.port.path} to replay")
