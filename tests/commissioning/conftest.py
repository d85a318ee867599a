import os

import pytest

from gateway.commissioning.machine import Machine
from gateway.commissioning.scan import scan
from gateway.commissioning.search import Search, installed_probes


class Computer:
    """A made-up /dev, /sys, /proc and /run."""

    def __init__(self, root):
        self.root = root
        self.machine = Machine(root)

    def write(self, name, text=""):
        path = self.root / name
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_text(text)
        return path

    def link(self, name, target):
        path = self.root / name
        path.parent.mkdir(parents=True, exist_ok=True)
        path.symlink_to(os.path.relpath(self.root / target, path.parent))
        return path

    def tty(self, name, device=None, uart=None):
        self.write(f"sys/class/tty/{name}/dev")
        if device:
            self.write(f"sys/devices/{device}/uevent")
            self.link(f"sys/class/tty/{name}/device", f"sys/devices/{device}")
        if uart is not None:
            self.write(f"sys/class/tty/{name}/type", f"{uart}\n")
        return self.write(f"dev/{name}")

    def adapter(self, name, socket, serial="", by_id=None, driver="ftdi_sio"):
        for key, value in {"idVendor": "0403", "idProduct": "6001", "serial": serial}.items():
            self.write(f"sys/devices/usb1/{socket}/{key}", value)
        node = self.tty(name, f"usb1/{socket}/1.0/{name}")
        self.link(f"sys/devices/usb1/{socket}/1.0/{name}/driver", f"sys/drivers/{driver}")
        self.link(f"dev/serial/by-path/usb-{socket}-{name[-1]}", f"dev/{name}")
        if by_id:
            self.link(f"dev/serial/by-id/{by_id}", f"dev/{name}")
        return node

    def process(self, pid, command, *files):
        words = command.split()
        self.write(f"proc/{pid}/comm", words[0].rpartition("/")[2] + "\n")
        self.write(f"proc/{pid}/cmdline", "\0".join([*words, ""]))
        (self.root / f"proc/{pid}/fd").mkdir()
        for number, file in enumerate(files):
            (self.root / f"proc/{pid}/fd/{number}").symlink_to(file)


@pytest.fixture
def computer(tmp_path):
    return Computer(tmp_path.resolve() / "computer")


@pytest.fixture
def probes():
    return installed_probes(pytest.fail)


@pytest.fixture
def look(bench, computer, probes):
    """Scans the bench's cables, by default the one called `dev`."""

    async def opener(settings):
        name = getattr(settings.port, "host", None) or settings.port.path.name
        return bench.cable_at(name).open(settings)

    def tell(port, text):
        bench.progress.append(text)

    async def look(*names, only=(), options=None, **more):
        named = [
            name if ":" in name else f"{computer.root}/dev/{name}" for name in names or ["dev"]
        ]
        search = Search.of(probes, only, options, **more)
        results = await scan(computer.machine.ports(named), search, computer.machine, tell, opener)
        return results if len(results) > 1 else results[0]

    return look
