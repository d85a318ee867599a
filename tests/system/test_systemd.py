"""The unit, and the daemon's side of it. No live systemd is used."""

import asyncio
import json
import os
import re
import signal
import socket
import subprocess

import pytest

from gateway.daemon import systemd
from tests.spool.test_salvage import PLACE
from tests.support import needs
from tests.support.process import GATEWAY, until

UNIT = needs.ROOT / "systemd" / "gateway.service"


def analyze(*arguments):
    command = [needs.program("systemd-analyze", "systemd"), *arguments]
    return subprocess.run(command, capture_output=True, text=True)


class Manager:
    """Listens where systemd would."""

    def __init__(self, address):
        self.socket = socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM)
        self.socket.bind(address.replace("@", "\0"))
        self.socket.setblocking(False)
        self.environment = {"NOTIFY_SOCKET": address, "WATCHDOG_USEC": "400000"}

    async def next(self, key):
        """The next message that has this key, as a dict."""
        while True:
            message = await asyncio.get_running_loop().sock_recv(self.socket, 4096)
            fields = dict(line.split("=", 1) for line in message.decode().splitlines())
            if key in fields:
                return fields


@pytest.fixture(params=["path", "abstract"])
def manager(request, tmp_path_factory):
    path = str(tmp_path_factory.mktemp("notify") / "socket")
    manager = Manager(path if request.param == "path" else f"@{path}")
    yield manager
    manager.socket.close()


def test_systemd_finds_nothing_wrong_with_the_unit(tmp_path):
    installed = tmp_path / UNIT.name
    installed.write_text(UNIT.read_text().replace("/opt/gateway/bin/gateway", GATEWAY[0]))
    result = analyze("verify", "--recursive-errors=no", installed)
    assert (result.returncode, result.stdout + result.stderr) == (0, "")


def test_its_exposure_is_at_most_2_5():
    result = analyze("security", "--offline=true", UNIT)
    assert float(re.search(r"Overall exposure level .*: ([\d.]+)", result.stdout)[1]) <= 2.5


def allowed_calls():
    groups = {}
    for block in re.findall(r"^@.*(?:\n .*)*", analyze("syscall-filter").stdout, re.MULTILINE):
        name, *members = (line.strip() for line in block.strip().splitlines())
        groups[name] = [member for member in members if not member.startswith("#")]

    def calls(names):
        return {call for name in names for call in (calls(groups[name]) if "@" in name else [name])}

    allowed = set()
    for line in re.findall(r"^SystemCallFilter=(.*)", UNIT.read_text(), re.MULTILINE):
        named = calls(line.lstrip("~").split())
        allowed = allowed - named if line.startswith("~") else allowed | named
    return allowed


async def test_the_daemon_makes_no_system_call_that_the_unit_forbids(site, fleet, broker):
    await broker.start()
    url = broker.url.replace("127.0.0.1", "localhost")
    site.configure(f"{fleet.devices}uplinks: {{office: {{kind: mqtt, url: '{url}'}}}}")
    strace = needs.program("strace", "strace")
    daemon = site.spawn(strace, "-Dfqq", "-o", "trace", *GATEWAY, "run", "-c", site.config)
    await fleet.all_advance()
    await site.uplink_when(lambda status: status["state"] == "up")
    daemon.terminate()
    await asyncio.to_thread(daemon.wait)
    trace = (site.folder / "trace").read_text()
    made = set(re.findall(r"^\d+ +(\w+)\(", trace, re.MULTILINE))
    assert {"connect", "ioctl"} <= made
    # libuv does without io_uring if it is refused, and SQLite calls fchown only as root.
    assert made - allowed_calls() <= {"io_uring_setup", "io_uring_enter", "fchown"}
    families = re.search(r"RestrictAddressFamilies=(.*)", UNIT.read_text())[1].split()
    assert set(re.findall(r"socket\((AF_\w+)", trace)) <= set(families)
    assert "PROT_WRITE|PROT_EXEC" not in trace


async def test_ready_watchdog_reload_and_stop_are_told_on_a_real_socket(site, manager):
    site.configure(PLACE)
    daemon = site.spawn(*GATEWAY, "run", "-c", site.config, env=os.environ | manager.environment)
    await manager.next("READY")
    assert (
        json.loads((await site.acall("status", "-c", site.config, "--json")).stdout)["id"] == "test"
    )
    for _ in range(3):
        assert "links up" in (await manager.next("WATCHDOG"))["STATUS"]
    reloading = asyncio.create_task(manager.next("RELOADING"))
    await asyncio.sleep(0)
    daemon.send_signal(signal.SIGHUP)
    assert (await reloading)["MONOTONIC_USEC"].isdecimal()
    await manager.next("READY")
    daemon.terminate()
    await manager.next("STOPPING")
    assert daemon.wait() == 0


async def test_the_watchdog_is_not_fed_while_the_daemon_is_unfit(manager, monkeypatch):
    for name, value in manager.environment.items():
        monkeypatch.setenv(name, value)
    conditions = iter([(False, "the disk\nWATCHDOG=1 fails"), (True, "well")])
    feeding = asyncio.create_task(systemd.feed_watchdog(lambda: next(conditions)))
    assert await manager.next("STATUS") == {"STATUS": "the disk WATCHDOG=1 fails"}
    assert await manager.next("STATUS") == {"WATCHDOG": "1", "STATUS": "well"}
    feeding.cancel()


async def test_sigterm_drains_the_queue_while_devices_talk_and_the_broker_is_mute(
    site, fleet, broker, tap
):
    await broker.start()
    tap.swallows_confirmations = True
    site.configure(f"{fleet.devices}uplinks: {{office: {{kind: mqtt, url: '{tap.url}'}}}}")
    daemon = site.start()
    await fleet.all_advance()
    await until(lambda: tap.published)
    daemon.terminate()
    assert await asyncio.to_thread(daemon.wait) == 0
    assert (site.records()[-1].type, fleet.lost(site)) == ("gateway.stopped", [])
