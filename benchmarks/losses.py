"""Daemons with backlogs, mosquitto at its defaults, and a collector, each killed again and again.

Exits 1 unless every record that was meant to be sent ends up in the database, with no step by hand.
"""

import argparse
import asyncio
import contextlib
import getpass
import random
import subprocess
import sys
import tempfile
from collections.abc import Callable
from pathlib import Path

from benchmarks.rig import road_entries
from gateway import tasks
from gateway.spool import Spool, SpoolSettings
from tests.support import needs
from tests.support.postgres import PASSWORD, Postgres
from tests.support.process import GATEWAY, Site, free_port
from tests.support.rabbitmq import RabbitMq

UPLINKS = (
    "",
    "batch: 50",
    "every: 1s",
    "exclude_types: gateway.clock",
    "batch: true",
    "version: 3.1.1",
)
PATIENCE = 600.0  # after the last kill

Start = Callable[[], subprocess.Popen[bytes]]


class Office:
    def __init__(self, site: Site, postgres: Postgres, url: str | None) -> None:
        self.site, self.postgres, self.database = site, postgres, postgres.new_database()
        port = free_port()
        self.url = url or f"mqtt://127.0.0.1:{port}"
        self._mosquitto = needs.program("mosquitto", "mosquitto")
        (site.folder / "mosquitto.conf").write_text(
            f"user {getpass.getuser()}\nlistener {port} 127.0.0.1\nallow_anonymous true\n"
        )
        (site.folder / "office.yaml").write_text(
            f"broker: {{url: '{self.url}'}}\n"
            f"collector: {{database: '{postgres.url(self.database)}', password: {PASSWORD}}}\n"
        )

    def start_broker(self) -> subprocess.Popen[bytes]:
        return self._start("mosquitto", self._mosquitto, "-c", "mosquitto.conf")

    def start_collector(self) -> subprocess.Popen[bytes]:
        return self._start("collector", *GATEWAY, "collect", "-c", "office.yaml")

    def ids(self) -> list[str]:
        if self.postgres.query(self.database, "SELECT to_regclass('fleet.records')") == [(None,)]:
            return []
        return [
            each for (each,) in self.postgres.query(self.database, "SELECT id FROM fleet.records")
        ]

    def _start(self, name: str, *command: object) -> subprocess.Popen[bytes]:
        with (self.site.folder / f"{name}.log").open("a") as log:
            return self.site.spawn(*command, stderr=log)


class Truck(Site):
    def __init__(self, folder: Path, url: str, uplink: str, backlog: int) -> None:
        super().__init__(folder)
        self.keys, name = uplink, folder.name
        folder.mkdir()
        self.config.write_text(
            f"id: {name}\nspool: {{path: spool}}\nposition: {{source: fixed, lat: 46, lon: 7}}\n"
            f"uplinks: {{office: {{kind: mqtt, url: '{url}', {uplink}}}}}\n"
        )
        entries = list(road_entries(backlog))
        with contextlib.closing(Spool(SpoolSettings(path=folder / "spool"), name)) as spool:
            spool.append(entries, {}, entries[-1].stamp)

    def meant(self) -> set[str]:
        """Worked out from the manual, not by the uplink's own filters."""
        ids, seconds = set(), set()
        for record in self.records():
            if "every" in self.keys and record.type in ("md30.reading", "gateway.position"):
                if (second := (record.type, int(record.time.timestamp()))) in seconds:
                    continue
                seconds.add(second)
            if f"exclude_types: {record.type}" != self.keys:
                ids.add(record.id)
        return ids


async def torment(start: Start, kills: int, longest_life: float, rng: random.Random) -> None:
    """Leaves it running."""
    for _ in range(kills):
        process = start()
        await asyncio.sleep(rng.uniform(0.1, 1) * longest_life)
        process.kill()
        await asyncio.to_thread(process.wait)
        await asyncio.sleep(rng.uniform(0, 0.2) * longest_life)
    start()


async def trial(options: argparse.Namespace, folder: Path, postgres: Postgres) -> set[str]:
    """Returns the ids that are missing."""
    with contextlib.ExitStack() as stack:
        url = stack.enter_context(RabbitMq()).url if options.rabbitmq else None
        office = Office(stack.enter_context(contextlib.closing(Site(folder))), postgres, url)
        trucks = [
            Truck(folder / f"truck-{n}", office.url, UPLINKS[n % len(UPLINKS)], options.backlog)
            for n in range(options.daemons)
        ]
        for truck in trucks:
            stack.callback(truck.close)
        starts = [office.start_broker, office.start_collector, *(each.start for each in trucks)]
        if options.rabbitmq:
            del starts[0]
        rng = random.Random(options.seed)
        await asyncio.gather(*(torment(each, options.kills, options.life, rng) for each in starts))
        calm = tasks.now()
        while not all((status := each.uplink()) and status["backlog"] == 0 for each in trucks):
            await asyncio.sleep(0.5)
        sent, stored = tasks.now(), office.ids()
        meant = set().union(*(truck.meant() for truck in trucks))
        lost = len(meant.difference(stored))
        while (missing := meant.difference(stored)) and tasks.now() - calm < PATIENCE:
            await asyncio.sleep(2)
            stored = office.ids()
        resent = sum(truck.uplink()["office"]["resent"] for truck in trucks)
        print(
            f"{len(meant):,} records were meant to be sent. {sent - calm:.0f} s after the kills "
            f"every backlog was empty, and {lost:,} were not in the database.\n"
            f"{tasks.now() - sent:.0f} s later {len(missing):,} were missing, and "
            f"{len(stored) - len(set(stored))} stored twice. {resent:,} were sent again meanwhile."
        )
        return missing


def arguments(*words: str) -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--daemons", type=int, default=20)
    parser.add_argument("--backlog", type=int, default=10_000, help="of each daemon")
    parser.add_argument("--kills", type=int, default=25, help="of each process")
    parser.add_argument("--life", type=float, default=20, help="seconds at most between two")
    parser.add_argument("--rabbitmq", action="store_true", help="in place of mosquitto; not killed")
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--folder", type=Path, help="an empty one, to keep the logs in")
    return parser.parse_args(words)


if __name__ == "__main__":
    chosen = arguments(*sys.argv[1:])
    with Postgres() as server, tempfile.TemporaryDirectory() as scratch:
        sys.exit(bool(tasks.run(trial(chosen, chosen.folder or Path(scratch), server))))
