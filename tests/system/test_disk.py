"""The daemon on a real file system that loses power, or fills up."""

import asyncio
import contextlib
import os
import random
import sqlite3
import sys
import time
from pathlib import Path

import pytest

from gateway.devices.md30.simulator import Md30Simulator
from gateway.spool.schema import PAGE_SIZE
from tests.spool.test_salvage import PLACE
from tests.spool.test_spool import Note
from tests.support.mounts import Mount
from tests.support.process import until

CUTS = int(os.environ.get("GATEWAY_CUTS", "4"))
WITHOUT_FULL_SYNC = (
    "import runpy, gateway.spool.writer as writer; writer.SYNCHRONOUS = 'NORMAL';"
    "runpy.run_module('gateway', run_name='__main__')"
)
WITH_AN_ENDLESS_REBUILD = (
    "import runpy, time, gateway.spool.salvage as salvage;"
    "salvage._copy_records = lambda *_: time.sleep(1000);"
    "runpy.run_module('gateway', run_name='__main__')"
)


@pytest.fixture
def disk(site):
    disk = Mount(site.folder / "spool")
    yield disk
    site.close()
    disk.close()


async def cut_power(daemon, disk):
    daemon.kill()
    await asyncio.to_thread(daemon.wait)
    await asyncio.to_thread(disk.cut_power)


@pytest.mark.timeout(30 * CUTS)
async def test_a_power_cut_loses_nothing_that_was_acknowledged(site, fleet, disk):
    disk.ext4(48_000_000)
    site.configure(fleet.devices)
    rng = random.Random(3)
    for _ in range(CUTS):
        daemon = site.start()
        await fleet.all_advance()
        await asyncio.sleep(rng.uniform(0, 0.5))
        await cut_power(daemon, disk)
        assert fleet.lost(site) == []
        fleet.witness.forget_reply()
    counters = [vehicle["counter"] for vehicle in site.data("adec.vehicle")]
    missed = sum(each["count"] for each in site.data("adec.missed"))
    assert len(counters) + missed == counters[-1] - counters[0] + 1
    print(f"{CUTS} cuts; acknowledged strings, interlock events and vehicles:", fleet.progress())
    assert not site.records("gateway.spool_damaged", "gateway.dropped")


async def test_the_same_cut_does_lose_them_with_synchronous_normal(site, fleet, disk):
    disk.ext4(48_000_000)
    site.configure(fleet.devices)
    daemon = site.spawn(sys.executable, "-c", WITHOUT_FULL_SYNC, "run", "-c", site.config)
    for _ in range(3):
        await fleet.all_advance()
    await cut_power(daemon, disk)
    print(len(fleet.lost(site)), "lost of", sum(fleet.progress()))
    assert fleet.lost(site)


@pytest.mark.timeout(30 * CUTS)
async def test_a_power_cut_takes_from_a_stream_only_what_waited_for_a_commit(site, simulate, disk):
    """That commits come every second is tested in virtual time. The loss here is only printed."""
    disk.ext4(48_000_000)
    _, road = simulate(Md30Simulator)
    site.configure(f"devices: {{road: {{driver: md30, port: {road}, interval: 25ms}}}}")
    rng, losses, stored = random.Random(4), [], 0
    for _ in range(CUTS // 2):
        daemon = site.start()
        await until(lambda: len(site.records("md30.reading")) > stored)  # noqa: B023
        await asyncio.sleep(rng.uniform(0, 1))
        committed, cut_at = site.records(), time.time()
        await cut_power(daemon, disk)
        assert site.records()[: len(committed)] == committed
        stored = len(readings := site.records("md30.reading"))
        losses.append(cut_at - readings[-1].time.timestamp())
    print(f"{len(losses)} cuts; the newest reading was at most {max(losses):.2f} s old")


async def test_on_a_full_disk_it_stays_up_acknowledges_only_what_is_stored_and_recovers(
    site, fleet, disk
):
    disk.memory("16m")
    site.configure(fleet.devices)
    daemon = site.start()
    await fleet.all_advance()
    disk.fill()
    await until(lambda: "nothing is acknowledged" in site.log.read_text())
    status = await site.acall("status", "-c", site.config)
    assert "disk is full" in status.stdout
    assert (await site.acall("status", "-c", site.config, "--check")).returncode == 1
    assert fleet.lost(site) == []

    disk.make_room()
    await until(lambda: "can be written again" in site.log.read_text())
    await fleet.all_advance()
    assert (daemon.poll(), fleet.lost(site)) == (None, [])


async def test_started_on_a_full_disk_it_forwards_what_it_holds(site, broker, disk):
    disk.memory("16m")
    site.prefill(Note(number=number) for number in range(2000))
    disk.fill()
    await broker.start()
    await broker.subscribe()
    site.configure(f"{PLACE}\nuplinks: {{office: {{kind: mqtt, url: '{broker.url}'}}}}")
    daemon = site.start()
    await until(lambda: {record["seq"] for record in broker.records()} >= set(range(1, 2001)))
    disk.make_room()
    await until(lambda: "gateway.started" in {record["type"] for record in broker.records()})
    assert daemon.poll() is None


def hide_damage(site):
    rng = random.Random(5)
    site.prefill(Note(text=rng.randbytes(5000).hex()) for _ in range(1000))  # too large to verify
    with contextlib.closing(sqlite3.connect(site.folder / "spool" / "spool.db")) as db:
        (page,) = db.execute(
            "SELECT rootpage FROM sqlite_master WHERE name = 'blocks_by_time'"
        ).fetchone()
    with (site.folder / "spool" / "spool.db").open("r+b") as file:
        file.seek((page - 1) * PAGE_SIZE)
        file.write(bytes(PAGE_SIZE))


async def test_damage_met_while_running_is_mended_without_a_restart(site, fleet):
    hide_damage(site)
    site.configure(fleet.devices)
    daemon = site.start()
    await fleet.all_advance()
    assert "will be rebuilt" in site.log.read_text()
    assert [data["salvaged"] for data in site.data("gateway.spool_damaged")] == [1000]
    assert (daemon.poll(), fleet.lost(site)) == (None, [])


@pytest.mark.parametrize("marked", [True, False], ids=["at the start", "while running"])
async def test_a_stop_does_not_wait_for_a_rebuild_and_the_next_start_makes_it_good(site, marked):
    hide_damage(site)
    if marked:
        (site.folder / "spool" / "damaged").touch()
    site.configure(PLACE)
    daemon = site.spawn(sys.executable, "-c", WITH_AN_ENDLESS_REBUILD, "run", "-c", site.config)
    await until((site.folder / "spool" / "spool.db.rebuilt").exists)
    daemon.terminate()
    await until(lambda: daemon.poll() is not None)
    assert daemon.returncode == 0
    site.start()
    (alarm,) = await until(lambda: site.data("gateway.spool_damaged"))
    assert (alarm["salvaged"], "queued records" in alarm["reason"]) == (1000, not marked)


async def test_with_no_room_to_salvage_a_damaged_spool_recording_still_goes_on(site, disk):
    disk.memory("12m")
    rng = random.Random(6)
    site.prefill(Note(text=rng.randbytes(5000).hex()) for _ in range(500))
    (disk.point / "damaged").touch()
    (disk.point / "other").write_bytes(bytes(8_000_000))
    site.configure(PLACE)
    site.start()
    (alarm,) = await until(lambda: site.data("gateway.spool_damaged"))
    assert (alarm["salvaged"], "disk is full" in alarm["reason"]) == (0, True)
    assert (Path(alarm["moved_to"]) / "spool.db").stat().st_size > 2_500_000
