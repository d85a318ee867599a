"""The first promise: what the gateway has acknowledged is in the spool, however it dies."""

import asyncio
import random

import pytest

KILLS = 50


@pytest.mark.long
@pytest.mark.timeout(480)
async def test_after_50_kills_every_acknowledged_event_is_in_the_spool(site, fleet):
    site.configure(fleet.devices)
    rng = random.Random(2)
    for kill in range(KILLS):
        daemon = site.start()
        if kill % 10:  # the others die while starting
            await fleet.all_advance()
        await asyncio.sleep(rng.uniform(0, 0.15 if kill % 10 else 0.6))
        daemon.kill()
        await asyncio.to_thread(daemon.wait)
    await asyncio.sleep(0.2)

    print("acknowledged strings, interlock events and vehicles:", fleet.progress())
    assert fleet.lost(site) == []
    counters = [vehicle["counter"] for vehicle in site.data("adec.vehicle")]
    missed = sum(each["count"] for each in site.data("adec.missed"))
    assert len(counters) + missed == counters[-1] - counters[0] + 1
    assert [record.seq for record in site.records()] == list(range(1, len(site.records()) + 1))
