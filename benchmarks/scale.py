"""Many links in one daemon, and a large spool against a smaller one."""

import asyncio
import contextlib
import functools
import sqlite3
import statistics
import sys
import tempfile
import time
from collections.abc import Callable, Iterator, Sequence
from datetime import timedelta
from pathlib import Path

from benchmarks.rig import fill_spool, memory_mib, road_entries, simulated, site_with_broker
from benchmarks.table import row
from gateway.devices.md30.simulator import Md30Simulator
from gateway.devices.sunguide.codec import Dialect, Message, Qualifier
from gateway.devices.sunguide.simulator import SunGuideSimulator
from gateway.simulation.ports import LOOPBACK, TerminalServer
from gateway.spool import Selection, Spool, SpoolReader, SpoolSettings
from tests.support.process import Site, free_port

SERVERS, SENSORS, SECONDS = 200, 10, 30
PATTERN = 40_000  # real readings, whose blocks are repeated to make a large spool
ROUNDS = 7


async def many_links() -> None:
    async with site_with_broker() as (site, broker), simulated() as simulate:
        servers = [await TerminalServer().listen(LOOPBACK) for _ in range(SERVERS)]
        sensors = [simulate(Md30Simulator) for _ in range(SENSORS)]
        blocks = [f"driver: md30, port: {port}, interval: 25ms" for _, port in sensors]
        for server in servers:
            simulate(SunGuideSimulator, server, crash_every="0s")
            blocks.append(
                f"driver: sunguide, port: '{server.address}', stations: [{{plc: 1, unit: 1}}]"
            )
        devices = "".join(f"  d{number}: {{{block}}}\n" for number, block in enumerate(blocks))
        site.configure(
            f"devices:\n{devices}uplinks: {{o: {{kind: mqtt, url: '{broker.url}', batch: true}}}}"
        )
        daemon = site.spawn(sys.executable, Path(__file__).with_name("lagging.py"), site.config)
        await asyncio.sleep(5)
        alarm = Dialect().encode(Message(1, 2, Qualifier.BARRIER_EVENT, b"\1\1" + b"0" * 14))
        for server in servers:
            server.write(alarm)
            await asyncio.sleep(SECONDS / SERVERS)
        sent = sum(sensor.readings_sent for sensor, _ in sensors)
        await asyncio.sleep(0.5)
        daemon.terminate()
        await asyncio.to_thread(daemon.wait)
        lost = max(0, sent - len(site.records("md30.reading")))
        lost += sum(each["count"] for each in site.data("md30.missed", "gateway.dropped"))
        lost += SERVERS - len(site.records("sunguide.event"))
        lags = map(float, (site.folder / "lag").read_text().split())
        lag = statistics.quantiles(lags, n=100)[98] * 1000
    figure = f"{lost} lost of {sent + SERVERS:,}; loop lag {lag:.1f} ms at the 99th percentile"
    row(
        f"{SERVERS} terminal servers and {SENSORS} sensors at 40 Hz",
        figure,
        "none; 20 ms",
        not lost and lag < 20,
    )


def grow(folder: Path, count: int) -> None:
    """Repeats the blocks under later numbers and times. Only the first lot is ever unpacked."""
    with contextlib.closing(sqlite3.connect(folder / "spool.db")) as db, db:
        for offset in range(PATTERN, count, PATTERN):
            db.execute(
                "INSERT INTO blocks SELECT last_seq + :n, count, tier, time_ms + :n * 25,"
                " tier_count + :n, age_s, body FROM blocks WHERE last_seq <= :pattern",
                {"n": offset, "pattern": PATTERN},
            )


def in_turns(works: Sequence[Callable[[], object]], repeats: int) -> list[float]:
    """The median of each, in ms. They alternate, as the machine's speed changes within seconds."""

    def once(work: Callable[[], object]) -> float:
        began = time.monotonic()
        work()
        return (time.monotonic() - began) * 1000

    turns = [[once(work) for work in works] for _ in range(repeats)]
    return [statistics.median(times) for times in zip(*turns, strict=True)]


@contextlib.contextmanager
def site_with_records(count: int) -> Iterator[Site]:
    with tempfile.TemporaryDirectory() as folder, contextlib.closing(Site(Path(folder))) as site:
        fill_spool(site.folder / "spool", PATTERN, at_once=40)
        grow(site.folder / "spool", count)
        site.configure(
            "spool: {path: spool, max_size: 10GB}\nposition: {source: fixed, lat: 1, lon: 2}\n"
            f"uplinks: {{office: {{kind: mqtt, url: 'mqtt://127.0.0.1:{free_port()}'}}}}"
        )
        yield site


def exporter(site: Site) -> Callable[[], None]:
    spool = site.folder / "spool"
    with SpoolReader(spool) as reader:
        since = next(reader.records()).time + timedelta(minutes=5)
    minute = Selection(since, since + timedelta(minutes=1))

    def export() -> None:
        with SpoolReader(spool) as reader:
            assert len(list(reader.lines(minute))) == 2400

    return export


def one_round(sites: Sequence[Site]) -> dict[str, list[float]]:
    daemons, starts = [], []
    for site in sites:
        began = time.monotonic()
        daemons.append(site.start())
        while not site.status():
            time.sleep(0.005)
        starts.append((time.monotonic() - began) * 1000)
        time.sleep(0.5)
    figures = {"start": starts, "`status`": in_turns([site.status for site in sites], 50)}
    figures["memory"] = [memory_mib(daemon.pid) for daemon in daemons]
    for daemon in daemons:
        daemon.terminate()
        daemon.wait()
    entries = list(road_entries(40))
    with contextlib.ExitStack() as stack:
        appends = []
        for site in sites:
            writer = Spool(SpoolSettings(path=site.folder / "spool", max_size=10**10), "test")
            stack.callback(writer.close)
            appends.append(functools.partial(writer.append, entries, {}, entries[0].stamp))
        figures["append"] = in_turns(appends, 100)
    return figures | {"a minute's export": in_turns([exporter(site) for site in sites], 10)}


async def main() -> None:
    await many_links()
    with site_with_records(1_000_000) as one, site_with_records(10_000_000) as ten:
        rounds = [one_round((one, ten)) for _ in range(ROUNDS)]
    for name in rounds[0]:
        small, large = (statistics.median(each[name][side] for each in rounds) for side in (0, 1))
        unit, most = ("MiB", 1.05) if name == "memory" else ("ms", 1.5)
        row(
            f"10,000,000 records against 1,000,000: {name}",
            f"{large:.1f} {unit} against {small:.1f}; ratio {large / small:.2f}",
            f"ratio {most}",
            large <= most * small,
        )
