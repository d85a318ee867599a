"""When a commit comes, and who hears of it."""

import asyncio

import pytest

from gateway.daemon import recorder
from gateway.errors import NotStoredError
from gateway.spool import Entry
from tests.spool.test_spool import NOW, Note, opened

PLACE = "position: {source: fixed, lat: 1, lon: 2}"


def put(daemon, **state):
    changes = {("dev", key): str(value) for key, value in state.items()}
    return daemon.recorder.put([Entry("dev", Note(), NOW)], changes)


async def test_an_event_after_an_early_commit_waits_a_second_of_its_own(bench):
    async with bench.run(PLACE) as daemon:
        await asyncio.sleep(5)
        ticket = put(daemon)
        await asyncio.sleep(0.6)
        await daemon.recorder.reach(ticket)
        ticket, commits = put(daemon), bench.disk.commits
        await asyncio.sleep(0.99)
        assert not daemon.recorder.has_reached(ticket)
        await asyncio.sleep(0.02)
        assert daemon.recorder.has_reached(ticket)
        await asyncio.sleep(10)
        assert bench.disk.commits == commits + 1


async def test_one_who_comes_during_a_commit_waits_for_the_next(bench):
    async with bench.run(PLACE) as daemon:
        bench.disk.delay = 2
        first = asyncio.create_task(daemon.recorder.reach(put(daemon)))
        await asyncio.sleep(1)
        second = asyncio.create_task(daemon.recorder.reach(put(daemon)))
        await first
        assert (second.done(), len(bench.records("test.*"))) == (False, 1)
        await second
        assert len(bench.records("test.*")) == 2


async def test_the_state_of_a_failed_commit_is_kept_unless_a_newer_one_has_come(bench):
    async with bench.run(PLACE) as daemon:
        bench.disk.delay, bench.disk.failing = 2, True
        waiting = asyncio.create_task(daemon.recorder.reach(put(daemon, kept=1, replaced=1)))
        await asyncio.sleep(1)
        put(daemon, replaced=2)
        with pytest.raises(NotStoredError):
            await waiting
    with opened(bench.folder / "spool") as spool:
        assert spool.state["dev"] == {"kept": 1, "replaced": 2}


async def test_those_who_give_up_on_a_stalled_disk_do_not_pile_up(bench, monkeypatch):
    monkeypatch.setattr(recorder, "WAITERS", 10)
    async with bench.run(PLACE) as daemon:
        bench.disk.delay = 100
        patient = asyncio.create_task(daemon.recorder.reach(put(daemon)))
        for _ in range(50):
            with pytest.raises(TimeoutError):
                await asyncio.wait_for(daemon.recorder.reach(), 1)
        assert len(daemon.recorder._waiters) <= 10
        await patient
