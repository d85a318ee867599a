"""What a full truck costs in CPU and flash, and how fast a bus of detectors is polled."""

import asyncio
import contextlib
import itertools
import selectors
import statistics
import tempfile
import time
from pathlib import Path

from benchmarks.rig import cpu_share, fill_spool, simulated, site_with_broker
from benchmarks.table import row
from gateway.devices.adec import simulator as adec
from gateway.devices.clearroads.simulator import ClearRoadsSimulator
from gateway.devices.md30.simulator import Md30Simulator
from gateway.devices.vbs.simulator import VbsSimulator
from gateway.position.simulator import GpsSimulator
from tests.support.process import Site

SECONDS = 40
READINGS = 40_000
DETECTORS = 8


def bytes_written(pid: int) -> int:
    """Whole pages that the process has dirtied; the file system's journal comes on top."""
    return int(Path(f"/proc/{pid}/io").read_text().partition("\nwrite_bytes:")[2].split()[0])


async def full_truck() -> None:
    async with site_with_broker() as (site, broker), simulated() as simulate:
        ports = [
            simulate(GpsSimulator, interval="100ms")[1],
            simulate(Md30Simulator)[1],
            simulate(ClearRoadsSimulator)[1],
            simulate(VbsSimulator)[1],
        ]
        site.configure(f"""
            position: {{source: nmea, port: {ports[0]}}}
            devices:
              road: {{driver: md30, port: {ports[1]}, interval: 25ms}}
              spreader:
                driver: clearroads
                port: {ports[2]}
                parameters:
                  - {{name: SolidRate, type: INT}}
                  - {{name: SolidTotal, type: INT, interval: 10}}
              interlock: {{driver: vbs, port: {ports[3]}}}
            uplinks: {{office: {{kind: mqtt, url: '{broker.url}', batch: true}}}}
        """)
        pid = site.start().pid
        await asyncio.sleep(8)
        before, records = bytes_written(pid), site.last_seq()
        share = await cpu_share(pid, asyncio.sleep(SECONDS))
        daily, rate = (
            (bytes_written(pid) - before) / SECONDS * 86_400e-9,
            (site.last_seq() - records) / SECONDS,
        )
    row(f"A full truck's CPU, at {rate:.0f} records a second", f"{share:.1f} %", "4 %", share < 4)
    row("Its writes to the disk", f"{daily:.2f} GB a day", "2 GB", daily < 2)


def space() -> None:
    with tempfile.TemporaryDirectory() as folder:
        fill_spool(Path(folder), READINGS, at_once=40)
        each = (Path(folder) / "spool.db").stat().st_size / READINGS
    row("Spool space for a road reading", f"{each:.0f} bytes", "150 bytes", each <= 150)


async def poll_cycle() -> None:
    """The wire's limit is the bytes exchanged, the detector's turnaround and 33 bits of silence."""
    addresses = range(1, DETECTORS + 1)
    with tempfile.TemporaryDirectory() as folder, contextlib.closing(Site(Path(folder))) as site:
        async with simulated() as simulate:
            bus, port = simulate(
                adec.AdecSimulator, addresses=",".join(map(str, addresses)), paced=True
            )
            listed = ", ".join(f"{{address: {each}, model: tdc3-8}}" for each in addresses)
            site.configure(
                f"devices: {{bus: {{driver: adec, port: {port}, poll: 10ms, "
                f"detectors: [{listed}]}}}}"
            )
            site.start()
            await asyncio.sleep(3)
            transfers: list[tuple[float, bytes, bool]] = []
            bus.wire.tap = lambda data, outgoing, _: transfers.append(
                (time.monotonic(), data, outgoing)
            )
            await asyncio.sleep(20)
    replies = sum(outgoing for _, _, outgoing in transfers)
    on_the_wire = sum(len(data) for _, data, _ in transfers) * adec.BYTE_TIME
    least = 3 * adec.BYTE_TIME  # of silence between frames
    limit = (on_the_wire / replies + adec.TURNAROUND + least) * DETECTORS
    times = [at for at, _, outgoing in transfers if outgoing]
    cycle = statistics.mean(b - a for a, b in itertools.pairwise(times)) * DETECTORS
    figure = (
        f"{cycle * 1000:.0f} ms; the wire's limit {limit * 1000:.0f} ms; ratio {cycle / limit:.2f}"
    )
    row(f"Poll cycle of {DETECTORS} detectors", figure, "ratio 1.15", cycle <= 1.15 * limit)
    gap = min(b[0] - a[0] for a, b in itertools.pairwise(transfers) if a[2] and not b[2])
    row(
        "Its shortest silence",
        f"{gap * 1000:.2f} ms",
        f"{least * 1000:.2f} ms or more",
        gap >= least,
    )


def poll_cycle_with_exact_timers() -> None:
    """epoll rounds up to a millisecond, which would make the simulated detectors slow."""
    loop = asyncio.SelectorEventLoop(selectors.SelectSelector())
    with asyncio.Runner(loop_factory=lambda: loop) as runner:
        runner.run(poll_cycle())


async def main() -> None:
    await full_truck()
    space()
    await asyncio.to_thread(poll_cycle_with_exact_timers)
