"""What an uplink is owed after it is renamed, removed or told to send again."""

import asyncio

import pytest

from gateway.devices.md30.simulator import Md30Simulator
from gateway.spool import outbox
from gateway.uplinks.base import Verdict
from tests.support.bench import START
from tests.uplinks.test_feeder import ROAD, SMALL, quiet, status, uplink, uplinks
from tests.uplinks.test_refusals import READING, SITE, against, roadside, seqs


@pytest.mark.parametrize("names", [["weather"], ["first", "second"]])
async def test_a_new_name_is_owed_all_that_any_old_name_of_its_destination_was(
    bench, office, names
):
    office.objection = lambda record: record["seq"] in (1, 2) and Verdict.REJECTED
    alerts = uplink("types: gateway.*", "alerts")
    road = uplink("types: md30.*, interval: 1h", "road")
    roadside(bench)
    async with bench.run(SITE + uplinks(alerts, road)) as daemon:
        await asyncio.sleep(30)
        renamed = (uplink("start: now", name) for name in names)
        await daemon.reload(bench.configure(SITE + uplinks(*renamed)))
        await quiet(bench)
        for name in names:
            report = await status(bench, name)
            assert report["set_aside"] == 2
            assert report["confirmed"] > 55
    assert seqs(bench, READING) <= set(office.seqs)


@pytest.mark.parametrize("name", ["office", "renamed"])
async def test_an_uplink_that_returns_carries_on_with_its_forbidden_records(bench, office, name):
    office.objection = against(READING)
    roadside(bench)
    async with bench.run(SITE + uplinks()) as daemon:
        await asyncio.sleep(10)
        await quiet(bench)
        await daemon.reload(bench.configure(SITE))
        office.objection = against()
        await daemon.reload(bench.configure(SITE + uplinks(uplink(name=name))))
        await asyncio.sleep(5)
    assert seqs(bench, READING) <= set(office.seqs)


async def test_what_a_removed_uplink_had_set_aside_makes_way_with_a_notice(
    bench, offices, monkeypatch
):
    monkeypatch.setattr(outbox, "ASIDE_SHARE", 1e-5)
    offices["gone"].objection = offices["office"].objection = against(READING)
    roadside(bench)
    async with bench.run(SITE + uplinks(uplink(name="gone", host="gone"))) as daemon:
        await asyncio.sleep(20)
        await daemon.reload(bench.configure(SITE + uplinks(uplink("start: now"))))
        await asyncio.sleep(20)
        assert (await status(bench))["state"] == "up"
    assert set(bench.values("gateway.dropped", "reason")) == {"set_aside_full"}


async def test_records_owed_again_do_not_fill_the_spool_or_count_as_lost(bench, office):
    bench.simulate(Md30Simulator)
    async with bench.device(ROAD, SMALL + uplinks()) as daemon:
        await asyncio.sleep(150)
        office.reachable = False
        await daemon.resend("office", START, None, set_aside=False)
    oldest = bench.records()[0].seq
    async with bench.device(ROAD, SMALL + uplinks()) as daemon:
        await asyncio.sleep(20)
        assert not (await daemon.status())["spool"]["full"]
    assert bench.records()[0].seq > oldest
    assert bench.records("gateway.dropped") == []
