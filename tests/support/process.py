"""Runs the `gateway` command as a user does."""

import asyncio
import json
import socket
import subprocess
import sys
import textwrap
import time

from gateway.errors import SpoolError
from gateway.spool import Selection, SpoolReader

GATEWAY = [sys.executable, "-m", "gateway"]
PATIENCE = 60  # seconds; only a failing test waits this long


def free_port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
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
