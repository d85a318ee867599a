"""Runs the `gateway` command as a user does."""

import asyncio
import contextlib
import itertools
import json
import os
import socket
import subprocess
import sys
import textwrap
import time
from datetime import UTC, datetime

from gateway.daemon.control import Request, call
from gateway.errors import GatewayError, SpoolError
from gateway.records import Stamp
from gateway.spool import Entry, Selection, Spool, SpoolReader, SpoolSettings

GATEWAY = [sys.executable, "-m", "gateway"]
PATIENCE = 60  # seconds; only a failing test waits this long


_WORKER = int(os.environ.get("PYTEST_XDIST_WORKER", "gw0")[2:])
_PORTS = itertools.cycle(range(20_000 + 500 * _WORKER, 20_500 + 500 * _WORKER))


def free_port():
    """From below the kernel's own range, so that no other socket takes it before it is used."""
    while True:
        with socket.socket() as probe, contextlib.suppress(OSError):
            probe.bind(("127.0.0.1", next(_PORTS)))
            return probe.getsockname()[1]


async def until(condition):
    """Wait in real time for a condition, and return its value."""
    deadline = time.monotonic() + PATIENCE
    while not (value := condition()):
        assert time.monotonic() < deadline, "the condition never held"
        await asyncio.sleep(0.05)
    return value


class Site:
    def __init__(self, folder):
        self.folder = folder
        self.config = folder / "gateway.yaml"
        self.log = folder / "gateway.log"
        self._processes = []

    def configure(self, text):
        spool = "" if "spool:" in text else "spool: {path: spool}\n"
        self.config.write_text(f"id: test\n{spool}{textwrap.dedent(text)}")

    def spawn(self, *command, **options):
        process = subprocess.Popen([str(word) for word in command], cwd=self.folder, **options)
        self._processes.append(process)
        return process

    def start(self):
        with self.log.open("a") as log:
            return self.spawn(*GATEWAY, "run", "-c", self.config, stderr=log)

    def call(self, *arguments, stdin=""):
        command = [*GATEWAY, *map(str, arguments)]
        return subprocess.run(
            command, cwd=self.folder, input=stdin, capture_output=True, text=True, timeout=PATIENCE
        )

    async def acall(self, *arguments, stdin=""):
        """For tests whose simulators must go on running meanwhile."""
        return await asyncio.to_thread(self.call, *arguments, stdin=stdin)

    def prefill(self, events):
        """Put records in the spool, as an earlier run would have."""
        now = Stamp(datetime.now(UTC), "ntp", None)
        with contextlib.closing(Spool(SpoolSettings(path=self.folder / "spool"), "test")) as spool:
            spool.append([Entry("dev", event, now) for event in events], {}, now)

    def status(self):
        """None until the daemon answers."""
        try:
            return call(self.folder / "spool" / "control.sock", Request(action="status"), print)
        except GatewayError:
            return None

    def uplink(self, name="office"):
        return (status := self.status()) and status["uplinks"][name]

    def last_seq(self):
        with contextlib.suppress(SpoolError), SpoolReader(self.folder / "spool") as reader:
            return reader.last_seq
        return 0

    async def uplink_when(self, condition):
        return await until(lambda: (status := self.uplink()) and condition(status) and status)

    async def all_sent(self):
        return await self.uplink_when(lambda s: s["state"] == "up" and s["backlog"] == 0)

    def log_entries(self):
        return [json.loads(line) for line in self.log.read_text().splitlines()]

    def records(self, *types):
        try:
            with SpoolReader(self.folder / "spool") as reader:
                return list(reader.records(Selection(types=types)))
        except SpoolError:
            return []

    def data(self, *types):
        return [record.data for record in self.records(*types)]

    def close(self):
        for process in self._processes:
            process.terminate()
            try:
                process.communicate(timeout=2)
            except (subprocess.TimeoutExpired, ValueError):
                process.kill()
                process.wait()
