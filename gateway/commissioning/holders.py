"""Whether something else uses a port, found without opening it.

Opening alone can disturb: it changes the line for whoever is reading, and a terminal server may
drop its client for a new one. Only root sees every process's files; locks and connections are
visible to all.
"""

import asyncio
import contextlib
import ipaddress
import os
import socket
import sys
from pathlib import Path
from typing import NamedTuple

from gateway.commissioning.machine import Machine, listing, read, real
from gateway.commissioning.results import Port
from gateway.links import TcpPort

GPSD_PORT = 2947  # it serves many clients at once
_ESTABLISHED = "01"

Address = ipaddress.IPv4Address | ipaddress.IPv6Address


class Holder(NamedTuple):
    reason: str
    remedy: str = "Stop that program to scan this port."
    program: str | None = None


_REMEDIES = {
    "gateway": "`gateway status` shows what is on it. Stop the gateway to scan this port.",
    "gpsd": "The gateway can take its position from gpsd: `position: {source: gpsd}`.",
    "ModemManager": "It probes new adapters for a while; 70-gateway.rules keeps it off them.",
}


async def holder_of(port: Port, machine: Machine) -> Holder | None:
    if isinstance(port, TcpPort):
        return await _client_of(port, machine.root / "proc")
    if machine.is_console(port.path):
        return Holder("it is the system console", "Move the console off it to use this port.")
    device, proc = real(port.path), machine.root / "proc"
    for process in listing(proc):
        if process.name.isdecimal() and _uses(process, device):
            return _process(process)
    return _kernel_lock(device, proc) or _lock_file(device, machine.root)


def _uses(process: Path, device: Path) -> bool:
    files = set()
    for descriptor in listing(process / "fd"):
        with contextlib.suppress(OSError):
            files.add(descriptor.readlink())
    if device in files:
        # Whatever plays the device on a pseudo-terminal, such as a simulator, holds both ends.
        return not (device.parent.name == "pts" and any(each.name == "ptmx" for each in files))
    if read(process / "comm") == "gpsd":  # it opens its receivers only while it has clients
        return any(word.startswith("/") and real(Path(word)) == device for word in _words(process))
    return False


def _words(process: Path) -> list[str]:
    return read(process / "cmdline").split("\0")


def _process(process: Path, evidence: str = "") -> Holder:
    program = read(process / "comm") or None
    if "gateway" in (Path(word).name for word in _words(process)[:3]):  # perhaps after `python -m`
        program = "gateway"
    who = "a running gateway" if program == "gateway" else program or "another program"
    holder = Holder(f"in use by {who} (process {process.name}{evidence})", program=program)
    return holder._replace(remedy=_REMEDIES.get(program or "", holder.remedy))


def _kernel_lock(device: Path, proc: Path) -> Holder | None:
    """The lock that a gateway takes, as /proc/locks lists it: `... PID MAJOR:MINOR:INODE ...`."""
    try:
        node = device.stat()
    except OSError:
        return None
    identity = f"{os.major(node.st_dev):02x}:{os.minor(node.st_dev):02x}:{node.st_ino}"
    for words in map(str.split, read(proc / "locks").splitlines()):
        if identity in words:
            return _process(proc / words[words.index(identity) - 1])
    return None


def _lock_file(device: Path, root: Path) -> Holder | None:
    """As minicom and pppd leave it. One whose process has ended counts for nothing."""
    for folder in ("run/lock", "var/lock"):
        lock = root / folder / f"LCK..{device.name}"
        if os.path.lexists(lock):
            pid = "".join(read(lock).split()[:1])
            if not pid.isdecimal():
                return Holder(f"locked by {lock}", "Remove that file if nothing uses the port.")
            if os.path.lexists(root / "proc" / pid):
                return _process(root / "proc" / pid, f", {lock}")
    return None


async def _client_of(port: TcpPort, proc: Path) -> Holder | None:
    peers = _peers(port.number, proc)
    if not peers or port.number == GPSD_PORT:
        return None
    try:
        found = await asyncio.get_running_loop().getaddrinfo(
            port.host, port.number, type=socket.SOCK_STREAM
        )
    except OSError:
        return None  # connecting will say what is wrong
    if peers.isdisjoint(ipaddress.ip_address(each[4][0]) for each in found):
        return None
    return Holder("a program on this computer is connected to it")


def _peers(number: int, proc: Path) -> set[Address]:
    """The hosts to which there is a connection on this port number."""
    peers: set[Address] = set()
    for table in ("net/tcp", "net/tcp6"):
        for words in map(str.split, read(proc / table).splitlines()[1:]):
            host, _, remote = words[2].partition(":")
            if words[3] == _ESTABLISHED and int(remote, 16) == number:
                parts = (int(host[at : at + 8], 16) for at in range(0, len(host), 8))
                peer = ipaddress.ip_address(b"".join(p.to_bytes(4, sys.byteorder) for p in parts))
                peers.add(getattr(peer, "ipv4_mapped", None) or peer)
    return peers
