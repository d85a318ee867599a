"""This computer as /dev and /sys describe it: its serial ports, and their lasting names."""

import os
import re
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path

from gateway.commissioning.results import Port
from gateway.errors import InputError
from gateway.links import LinkSettings, ReplayPort, SerialPort
from gateway.settings import validated

_MODEM_DRIVERS = {"option", "option1", "qcserial", "sierra"}


@dataclass(frozen=True)
class Machine:
    root: Path = Path("/")

    def ports(self, named: Iterable[str] = ()) -> list[Port]:
        """Those named, or else all that may have a device; each once, under its best name."""
        found = [_parse(text) for text in named] or map(SerialPort, self._serial_ports())
        ports: dict[object, Port] = {}
        for port in found:
            if isinstance(port, SerialPort):
                ports.setdefault(real(port.path), SerialPort(self._lasting_name(port.path)))
            else:
                ports.setdefault(port, port)
        return list(ports.values())

    def is_console(self, path: Path) -> bool:
        consoles = read(self.root / "sys/class/tty/console/active").split()
        return real(path) in [real(self.root / "dev" / name) for name in consoles]

    def _serial_ports(self) -> list[Path]:
        paths = []
        for entry in sorted(listing(self.root / "sys/class/tty"), key=_in_counting_order):
            path = self.root / "dev" / entry.name
            virtual = not (entry / "device").exists()
            phantom = read(entry / "type") == "0"  # a ttyS that the kernel keeps with no UART
            modem = real(entry / "device/driver").name in _MODEM_DRIVERS
            if path.exists() and not (virtual or phantom or modem or self.is_console(path)):
                paths.append(path)
        return paths

    def _lasting_name(self, path: Path) -> Path:
        """A link that the user has named stays as it is."""
        if path.is_symlink():
            return path
        for folder in ("by-path",) if self._has_twin(path.name) else ("by-id", "by-path"):
            for link in listing(self.root / "dev/serial" / folder):
                if real(link) == real(path):
                    return link
        return path

    def _has_twin(self, name: str) -> bool:
        """Adapters of one make with no serial numbers share a by-id name: either may get it."""
        adapter = self._adapter(name)
        others = {self._adapter(entry.name) for entry in listing(self.root / "sys/class/tty")}
        return adapter is not None and any(
            _identity(other) == _identity(adapter) for other in others - {adapter} if other
        )

    def _adapter(self, name: str) -> Path | None:
        """The USB device that a port belongs to."""
        device = real(self.root / "sys/class/tty" / name / "device")
        return next((each for each in device.parents if (each / "idVendor").exists()), None)


def real(path: Path) -> Path:
    return Path(os.path.realpath(path))


def read(path: Path) -> str:
    """A file of /proc or /sys; empty if it has gone or is not for this user."""
    try:
        return path.read_text(errors="replace").strip()
    except OSError:
        return ""


def listing(folder: Path) -> list[Path]:
    try:
        return sorted(folder.iterdir())
    except OSError:
        return []


def _identity(adapter: Path) -> list[str]:
    return [read(adapter / name) for name in ("idVendor", "idProduct", "serial")]


def _in_counting_order(entry: Path) -> str:
    return re.sub(r"[0-9]+", lambda digits: digits[0].zfill(6), entry.name)


def _parse(text: str) -> Port:
    port = validated(LinkSettings, {"port": text}).port
    if isinstance(port, ReplayPort):
        raise InputError(f"{text} is a recording, not a port; read it with `gateway decode`")
    return port
