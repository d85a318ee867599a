"""A fleet through a three-node nats-server cluster into PostgreSQL, with one node stopped midway.

Exits 1 unless every id ends up in the database once.
"""

import argparse
import asyncio
import contextlib
import math
import resource
import signal
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import Any

from benchmarks.fleet_cluster import Cluster
from benchmarks.fleet_truck import SPOOL, Truck
from benchmarks.rig import memory_mib, road_entries
from gateway import tasks
from gateway.spool import Spool, SpoolSettings
from tests.support.postgres import PASSWORD, Postgres
from tests.support.process import GATEWAY, Site, until

CONNECTS_A_SECOND = 200
QUIET = 60.0  # with no new row for this long, what is missing will stay so


class Run:
    def __init__(self, options: argparse.Namespace, site: Site, postgres: Postgres) -> None:
        self.options, self.site, self.postgres = options, site, postgres
        self.database = postgres.new_database()
        self.cluster = Cluster(site)
        self.trucks = [
            Truck(f"truck-{number}", self.cluster, sample)
            for number, sample in enumerate(road_entries(options.trucks))
        ]
        self.daemons: dict[str, Site] = {}
        self.collectors: list[subprocess.Popen[bytes]] = []
        self.stopped_at = math.inf

    async def query(self, sql: str) -> Any:
        return await asyncio.to_thread(self.postgres.query, self.database, sql)

    async def start_collector(self, part: int) -> None:
        file = self.site.folder / f"office-{part}.yaml"
        file.write_text(
            f"broker: {{url: '{self.cluster.url}'}}\n"
            f"collector: {{database: '{self.postgres.url(self.database)}',"
            f" password: {PASSWORD}, part: {part}/{self.options.collectors}}}\n"
        )
        log = file.with_suffix(".log")
        with log.open("w") as stderr:
            self.collectors.append(self.site.spawn(*GATEWAY, "collect", "-c", file, stderr=stderr))
        await until(lambda: '"collecting"' in log.read_text())

    def prepare_daemon(self, number: int) -> Site:
        """Every other one sends batches."""
        name = f"daemon-{number}"
        site = self.daemons[name] = Site(self.site.folder / name)
        site.folder.mkdir()
        site.config.write_text(
            f"id: {name}\nspool: {{path: spool}}\nposition: {{source: fixed, lat: 46, lon: 7}}\n"
            f"uplinks: {{office: {{kind: mqtt, url: '{self.cluster.url}',"
            f" batch: {number % 2 == 0}}}}}\n"
        )
        entries = list(road_entries(self.options.backlog))
        with contextlib.closing(Spool(SpoolSettings(path=site.folder / "spool"), name)) as spool:
            spool.append(entries, {}, entries[-1].stamp)
        return site

    async def connect_trucks(self) -> list[asyncio.Task[None]]:
        began, connections = tasks.now(), []
        for truck in self.trucks:
            connections.append(asyncio.create_task(truck.stay_connected()))
            await asyncio.sleep(1 / CONNECTS_A_SECOND)
        await until(lambda: all(truck.online for truck in self.trucks))
        print(f"{len(self.trucks):,} connections in {tasks.now() - began:.0f} s")
        return connections

    async def drive(self) -> None:
        """The daemons start shortly before the node stops, so it stops under their backlogs."""
        seconds = self.options.seconds
        driving = asyncio.gather(*(truck.drive(seconds) for truck in self.trucks))
        await asyncio.sleep(seconds / 2 - 5)
        [(rate, median, high)] = await self.query("""
            SELECT count(*) / extract(epoch FROM max(time) - min(time)),
                percentile_cont(0.5) WITHIN GROUP (ORDER BY extract(epoch FROM received - time)),
                percentile_cont(0.99) WITHIN GROUP (ORDER BY extract(epoch FROM received - time))
            FROM fleet.records""")
        print(f"steady: {rate:,.0f} records/s; delay {median:.2f} s median, {high:.2f} s at 99 %")
        for daemon in self.daemons.values():
            daemon.start()
        await asyncio.sleep(5)
        if self.options.stop != "none":
            await self.stop_node()
        await driving

    async def stop_node(self) -> None:
        node = leader = await asyncio.to_thread(self.cluster.leader)
        if self.options.stop == "follower":
            node = next(each for each in self.cluster.nodes if each is not leader)
        how = signal.SIGKILL if self.options.kill else signal.SIGINT
        node.process.send_signal(how)
        self.stopped_at = tasks.now()
        print(f"{how.name} to the {self.options.stop}")

    async def missing(self) -> set[str]:
        """Waits until all is stored or nothing more comes; the ids that were made and are not."""
        made = {f"{t.name}:{SPOOL}:{n + 1}" for t in self.trucks for n in range(len(t.spool))}
        for daemon in self.daemons.values():
            made |= {record.id for record in await asyncio.to_thread(daemon.records)}
        count, changed = 0, tasks.now()
        while tasks.now() - changed < QUIET:
            [(latest,)] = await self.query("SELECT count(*) FROM fleet.records")
            if latest != count:
                count, changed = latest, tasks.now()
            if count >= len(made):
                break
            await asyncio.sleep(1)
        stored = [each for (each,) in await self.query("SELECT id FROM fleet.records")]
        missing = made.difference(stored)
        waiting = sum(len(truck.unconfirmed) for truck in self.trucks)
        print(
            f"{len(made):,} made, {len(missing):,} missing ({waiting:,} unconfirmed at trucks), "
            f"{len(stored) - len(set(stored))} stored twice"
        )
        return missing

    async def report(self) -> None:
        [(best, pause)] = await self.query("""
            SELECT max(recent) / 5, extract(epoch FROM max(pause)) FROM (
                SELECT sum(count(*)) OVER (ORDER BY received RANGE '5 s' PRECEDING) AS recent,
                    received - lag(received) OVER (ORDER BY received) AS pause
                FROM fleet.records GROUP BY received) AS loads""")
        [(holes, aside)] = await self.query(
            "SELECT (SELECT sum(missing) FROM fleet.holes), (SELECT count(*) FROM fleet.set_aside)"
        )
        if back := [t.since - self.stopped_at for t in self.trucks if t.since > self.stopped_at]:
            failed = sum(truck.failed_connects for truck in self.trucks)
            print(f"{len(back):,} reconnected within {max(back):.0f} s; {failed:,} attempts failed")
        memory = max(memory_mib(each.pid) for each in self.collectors)
        print(f"simulated gateways sent {sum(t.resent for t in self.trucks):,} lost records again")
        print(f"best 5 s: {best:,.0f} records/s; longest pause {pause:.1f} s")
        print(f"{holes or 0:,} in holes, {aside} set aside; a collector holds {memory:.0f} MiB")


async def main(options: argparse.Namespace) -> bool:
    with contextlib.ExitStack() as stack:
        postgres = stack.enter_context(Postgres())
        folder = options.folder or Path(stack.enter_context(tempfile.TemporaryDirectory()))
        run = Run(options, stack.enter_context(contextlib.closing(Site(folder))), postgres)
        await run.cluster.start()
        for number in range(options.daemons):
            stack.callback(run.prepare_daemon(number).close)
        for part in range(1, options.collectors + 1):
            await run.start_collector(part)
        connections = await run.connect_trucks()
        await run.drive()
        missing = await run.missing()
        await run.report()
        await tasks.cancel(connections)
        return not missing


def _options() -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--trucks", type=int, default=1000)
    parser.add_argument("--seconds", type=int, default=40)
    parser.add_argument("--daemons", type=int, default=3)
    parser.add_argument("--backlog", type=int, default=10_000, help="of each daemon")
    parser.add_argument("--collectors", type=int, default=2)
    parser.add_argument("--stop", choices=("leader", "follower", "none"), default="leader")
    parser.add_argument("--kill", action="store_true", help="in place of an orderly stop")
    parser.add_argument("--folder", type=Path, help="an empty one, to keep the logs in")
    return parser.parse_args()


if __name__ == "__main__":
    _, most_files = resource.getrlimit(resource.RLIMIT_NOFILE)
    resource.setrlimit(resource.RLIMIT_NOFILE, (most_files, most_files))
    sys.exit(0 if tasks.run(main(_options())) else 1)
