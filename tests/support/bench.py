"""Runs the real daemon, drivers and SQLite spool in virtual time."""

import asyncio
import contextlib
import textwrap
from concurrent.futures import Executor, Future
from datetime import UTC, datetime

from gateway import tasks
from gateway.config import load
from gateway.daemon.daemon import Daemon
from gateway.errors import LinkError, SpoolError
from gateway.links import ReplayPort, TcpPort, open_link
from gateway.links.base import BufferedLink
from gateway.position.clock import Clock
from gateway.settings import validated
from gateway.simulation.faults import Faults, FaultyLink
from gateway.simulation.ports import garble
from gateway.simulation.world import World
from gateway.spool import Selection, SpoolReader

START = datetime(2027, 1, 15, 6, 0, tzinfo=UTC)
LATENCY = 0.001


class Disk(Executor):
    """Runs the spool's work in line. Commits can be made to fail, or to take virtual time."""

    def __init__(self):
        self.failing = False
        self.delay = 0
        self.commits = 0

    def submit(self, work, *arguments):
        future = Future()
        try:
            if work.__name__ == "append":
                if self.failing:
                    raise SpoolError("database or disk is full")
                self.commits += 1
            future.set_result(work(*arguments))
        except Exception as error:
            future.set_exception(error)
        return future

    def slowing(self, call):
        async def slow_call(work, *arguments):
            if self.delay and work.__name__ == "append":
                await asyncio.sleep(self.delay)
            return await call(work, *arguments)

        return slow_call


class End(BufferedLink):
    def __init__(self, baud=None):
        super().__init__()
        self.baud = baud
        self.peer = None
        self.written = []
        self._in_flight = []

    def write(self, data):
        if not data:
            return
        self.written.append((tasks.now(), data))
        if peer := self.peer:
            same_rate = None in (self.baud, peer.baud) or self.baud == peer.baud
            self._in_flight.append((peer, data if same_rate else garble(data)))
            asyncio.get_running_loop().call_later(LATENCY, self._arrive)

    def _arrive(self):
        peer, data = self._in_flight.pop(0)
        peer.deliver(data)

    def close(self):
        if self.peer:
            self.peer.peer = self.peer = None


class Cable:
    """A test plays the device with `send` and `expect`, or puts a simulator on the far end."""

    def __init__(self):
        self.device = End()
        self.plugged = True
        self.openings = 0
        self.from_gateway = []
        self._heard = b""

    def open(self, settings):
        if not self.plugged:
            raise LinkError(f"{settings.port} is not there")
        self.openings += 1
        end = End(None if isinstance(settings.port, TcpPort) else settings.baud)
        end.written = self.from_gateway
        end.peer, self.device.peer = self.device, end
        return end

    def unplug(self):
        self.plugged = False
        if end := self.device.peer:
            end.lose("unplugged")
            end.close()

    @property
    def gateway_baud(self):
        return self.device.peer.baud

    @property
    def said(self):
        """Each write of the gateway so far."""
        return [data for _, data in self.from_gateway]

    def send(self, data):
        self.device.write(data)

    async def expect(self, wanted, within=5):
        """Wait for these bytes from the gateway, and return whatever came before them."""
        try:
            async with asyncio.timeout(within):
                while wanted not in self._heard:
                    self._heard += b"".join(chunk.data for chunk in await self.device.read())
        except TimeoutError:
            raise AssertionError(f"wanted {wanted!r}, heard {self._heard!r}") from None
        before, _, self._heard = self._heard.partition(wanted)
        return before

    async def hear(self, seconds):
        """All that the gateway has sent since the last `expect`, and sends in this time."""
        with contextlib.suppress(TimeoutError):
            async with asyncio.timeout(seconds):
                while True:
                    self._heard += b"".join(chunk.data for chunk in await self.device.read())
        heard, self._heard = self._heard, b""
        return heard

    async def next_write(self):
        chunks = await self.device.read()
        return b"".join(chunk.data for chunk in chunks)


class Bench:
    def __init__(self, folder):
        self.folder = folder
        self.disk = Disk()
        self.cables = {}
        self.synchronised = True
        self.system_offset = START.timestamp()
        self.slept = 0.0
        self.daemon = None
        self.progress = []
        self._world = None
        self._simulators = []

    @property
    def cable(self):
        return self.cable_at("dev")

    def cable_at(self, name):
        return self.cables.setdefault(name, Cable())

    def configure(self, text):
        path = self.folder / "gateway.yaml"
        spool = "" if "spool:" in text else "spool: {path: spool}\n"
        path.write_text(f"id: test\n{spool}{textwrap.dedent(text)}")
        return load(path).config

    def device(self, settings, more=""):
        """Run with one device, called `dev`, on the cable of that name."""
        port = "" if "port:" in settings else "port: dev, "
        return self.run(f"{more}\ndevices:\n  dev: {{{port}{settings}}}")

    @contextlib.asynccontextmanager
    async def run(self, text):
        """A cable is named by the last part of a serial path, or by a TCP host."""
        clock = Clock(lambda: self.system_offset, lambda: self.synchronised, lambda: self.slept)
        self.daemon = Daemon(self.configure(text), clock=clock, opener=self._open, writer=self.disk)
        self.daemon.recorder.call = self.disk.slowing(self.daemon.recorder.call)
        async with self.daemon.running():
            await asyncio.sleep(0.01)
            yield self.daemon
            self.disk.failing, self.disk.delay = False, 0
            await asyncio.sleep(1.1 if self.daemon.recorder.fault else 0)
        for simulator in self._simulators:
            if simulator.done():
                simulator.result()

    def simulate(self, device, cable="dev", faults=None, **options):
        self._world = self._world or World(1, datetime.fromtimestamp(self.now, UTC))
        end = self.cable_at(cable).device
        end.baud = device.baud
        link = FaultyLink(end, Faults(**faults or {}), seed=7)
        simulator = device(link, self._world, validated(device.Options, options))
        self._simulators.append(asyncio.create_task(simulator.run()))
        return simulator

    @property
    def now(self):
        return START.timestamp() + tasks.now() + self.slept

    def suspend(self, seconds):
        """The computer sleeps, which takes no time on its monotonic clock."""
        self.slept += seconds
        self.system_offset += seconds

    async def send(self, command, device="dev", /, **arguments):
        typed = {key: str(value) for key, value in arguments.items()}
        return await self.daemon.send(device, command, typed, "tester", self.progress.append)

    def records(self, *types):
        """What is on disk at this moment."""
        with SpoolReader(self.folder / "spool") as reader:
            return list(reader.records(Selection(types=types)))

    def data(self, *types):
        return [record.data for record in self.records(*types)]

    def values(self, record_type, key):
        return [data[key] for data in self.data(record_type)]

    async def _open(self, settings):
        port = settings.port
        if isinstance(port, ReplayPort):
            return await open_link(settings)
        return self.cable_at(port.host if isinstance(port, TcpPort) else port.path.name).open(
            settings
        )
