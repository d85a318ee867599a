"""What the benchmarks share: a daemon and a broker in a scratch folder, and readings."""

import asyncio
import contextlib
import tempfile
import time
from collections.abc import AsyncIterator, Awaitable, Callable, Iterator
from datetime import UTC, datetime, timedelta
from pathlib import Path
from typing import Any

from gateway import geo, tasks
from gateway.devices.md30.codec import CLIENT, MEASUREMENT, Id, Measurement, Message
from gateway.devices.md30.events import Reading
from gateway.devices.md30.simulator import Md30Options, Md30Simulator
from gateway.links.base import BufferedLink
from gateway.records import Position, Stamp
from gateway.settings import validated
from gateway.simulation.ports import PseudoTerminal
from gateway.simulation.world import DEPOT, World
from gateway.spool import Entry, Spool, SpoolSettings
from tests.support.broker import Mosquitto
from tests.support.process import Site


class _Nowhere(BufferedLink):
    def write(self, data: bytes) -> None: ...
    def close(self) -> None: ...


@contextlib.asynccontextmanager
async def site_with_broker() -> AsyncIterator[tuple[Site, Mosquitto]]:
    with tempfile.TemporaryDirectory() as folder, contextlib.closing(Site(Path(folder))) as site:
        broker = Mosquitto(site)
        await broker.start(general="set_tcp_nodelay true")
        yield site, broker


@contextlib.asynccontextmanager
async def simulated() -> AsyncIterator[Callable[..., tuple[Any, str]]]:
    """Gives a function that starts a simulator, and returns it with its port's address."""
    world, running, ports = World(), [], []

    def start(device: Any, port: Any = None, **options: object) -> tuple[Any, str]:
        ports.append(port := port or PseudoTerminal(device.baud))
        simulator = device(port, world, validated(device.Options, options))
        running.append(asyncio.create_task(simulator.run()))
        return simulator, port.address

    try:
        yield start
    finally:
        await tasks.cancel(running)
        for port in ports:
            port.close()


def cpu_seconds(pid: int) -> float:
    """Of all its threads, by the process's own clock; see clock_getcpuclockid(3)."""
    return time.clock_gettime(~pid << 3 | 2)


async def cpu_share(pid: int, during: Awaitable[None]) -> float:
    """In percent of one core."""
    before, began = cpu_seconds(pid), time.monotonic()
    await during
    return (cpu_seconds(pid) - before) / (time.monotonic() - began) * 100


def memory_mib(pid: int) -> float:
    status = Path(f"/proc/{pid}/status").read_text()
    return int(status.partition("VmRSS:")[2].split()[0]) / 1024


def road_frames() -> bytes:
    """One round of a sensor's message numbers, with the simulator's noise."""
    sensor = Md30Simulator(_Nowhere(), World(), Md30Options())
    bodies = (b"C\0" + sensor.measure(sensor.units[0]) for _ in range(256))
    return b"".join(Message(1, CLIENT, Id.SEND_DATA, n, b).encode() for n, b in enumerate(bodies))


def road_entries(count: int) -> Iterator[Entry]:
    """A 40 Hz stream from a moving truck, with the simulator's noise."""
    sensor = Md30Simulator(_Nowhere(), World(), Md30Options())
    start = datetime.now(UTC) - timedelta(seconds=count / 40)
    for index in range(count):
        raw = Measurement(*MEASUREMENT.unpack(sensor.measure(sensor.units[0])))
        lat, lon = geo.project(DEPOT, 70, index / 40 * 13)
        position = Position(
            lat=round(lat, 7),
            lon=round(lon, 7),
            speed_mps=13,
            heading_deg=70,
            fix_age_s=index % 40 / 40,
            source="nmea",
        )
        stamp = Stamp(start + timedelta(seconds=index / 40), "gps", position)
        yield Entry("road", Reading.of(1, raw._replace(analysis_count=index % 65536)), stamp)


def fill_spool(folder: Path, count: int, at_once: int = 4000) -> None:
    with contextlib.closing(Spool(SpoolSettings(path=folder, max_size=10**10), "test")) as spool:
        entries = []
        for number, entry in enumerate(road_entries(count), 1):
            entries.append(entry)
            if len(entries) == at_once or number == count:
                spool.append(entries, {}, entry.stamp)
                entries = []
