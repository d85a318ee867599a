"""A server that takes some records and not others."""

import asyncio
from collections import Counter

import pytest

from gateway.devices.md30.simulator import Md30Simulator
from gateway.devices.sunguide.simulator import SunGuideSimulator
from gateway.spool import outbox
from gateway.uplinks.base import Verdict
from tests.uplinks.test_feeder import quiet, status, uplink, uplinks

READING, HIT = "md30.reading", "sunguide.event"
SITE = """
devices:
  road: {driver: md30, port: road, interval: 500ms}
  barrier: {driver: sunguide, port: barrier, stations: [{plc: 1, unit: 1}]}
"""


def roadside(bench):
    bench.simulate(Md30Simulator, "road")
    return bench.simulate(SunGuideSimulator, "barrier", units="1", crash_every="0s")


def against(*types, verdict=Verdict.FORBIDDEN):
    return lambda record: record["type"] in types and verdict


def seqs(bench, *types):
    return {record.seq for record in bench.records(*types)}


@pytest.mark.parametrize("batch", ["", "batch: 100"])
@pytest.mark.parametrize("verdict", [Verdict.REJECTED, Verdict.FORBIDDEN])
async def test_an_alarm_refused_before_anything_was_accepted_holds_nothing_up(
    bench, office, batch, verdict
):
    office.reachable, office.objection = False, against(HIT, verdict=verdict)
    barrier = roadside(bench)
    async with bench.run(SITE + uplinks(uplink(batch))):
        await asyncio.sleep(10)
        barrier.crash((1, 1))
        await asyncio.sleep(10)
        office.reachable = True
        stored = await quiet(bench)
    assert set(stored) - set(office.seqs) == seqs(bench, HIT) != set()


async def test_a_rejected_first_record_in_batches_of_one_holds_nothing_up(bench, office):
    office.reachable = False
    roadside(bench)
    async with bench.run(SITE + uplinks(uplink(f"batch: 1, types: {READING}"))):
        await asyncio.sleep(5)
        first = min(seqs(bench, READING))
        office.objection = lambda record: record["seq"] == first and Verdict.REJECTED
        office.reachable = True
        await quiet(bench)
    assert sorted(set(office.seqs)) == sorted(seqs(bench, READING))[1:]


async def test_a_long_run_of_one_forbidden_topic_does_not_hide_what_is_behind_it(bench, office):
    office.reachable, office.objection = False, against(READING)
    roadside(bench)
    async with bench.run(SITE + uplinks(uplink(f"types: [{READING}, gateway.reloaded]"))) as daemon:
        await asyncio.sleep(300)
        await daemon.reload(daemon.config)
        office.reachable = True
        await quiet(bench)
        assert (office.types(), (await status(bench))["state"]) == ({"gateway.reloaded"}, "up")


async def test_a_server_that_turns_to_rejecting_everything_within_a_batch_has_the_rest_kept(
    bench, office
):
    office.reachable = False
    office.objection = lambda _: len(office.messages) >= 10 and Verdict.REJECTED
    roadside(bench)
    async with bench.run(SITE + uplinks()):
        await asyncio.sleep(30)
        office.reachable = True
        await asyncio.sleep(30)
        report = await status(bench)
    assert (report["state"], report["confirmed"], report["set_aside"]) == ("down", 10, 0)


@pytest.mark.parametrize("verdict", [Verdict.REJECTED, Verdict.FORBIDDEN])
async def test_a_refused_stream_has_few_records_repeated_and_never_an_alarm(bench, office, verdict):
    office.objection = against(READING, verdict=verdict)
    barrier = roadside(bench)
    async with bench.run(SITE + uplinks(uplink(f"types: [{READING}, {HIT}, gateway.started]"))):
        await asyncio.sleep(10)
        barrier.crash((1, 1))
        await asyncio.sleep(150)
    sent = Counter(record["type"] for record in office.records)
    assert (sent[HIT], sent["gateway.started"] <= 4) == (1, True)


async def test_a_topic_that_stays_forbidden_holds_up_no_other_and_alarms_are_retried_first(
    bench, office
):
    office.objection = against(READING, HIT, "gateway.clock")
    barrier = roadside(bench)
    async with bench.run(SITE + uplinks()):
        await asyncio.sleep(120)
        barrier.crash((1, 1))
        await asyncio.sleep(10)
        await quiet(bench)
        before, attempts = len(office.records), office.attempts
        office.objection = against(READING)
        await asyncio.sleep(310)
    assert [record["type"] for record in office.records[before:]] == [HIT, "gateway.clock"]
    assert office.attempts - attempts < len(seqs(bench, READING))


async def test_records_that_wait_for_a_retry_count_for_the_oldest(bench, office):
    office.objection = against(READING)
    roadside(bench)
    async with bench.run(SITE + uplinks()):
        await asyncio.sleep(10)
        await quiet(bench)
        oldest = (await status(bench))["oldest"]
    assert oldest == bench.records(READING)[0].model_dump(mode="json")["time"]


@pytest.mark.parametrize(("cap", "value"), [("ASIDE_RECORDS", 30), ("ASIDE_SHARE", 1e-5)])
async def test_one_uplinks_refusals_take_no_room_from_anothers(
    bench, offices, monkeypatch, cap, value
):
    monkeypatch.setattr(outbox, cap, value)
    offices["a"].objection = against(READING)
    offices["b"].objection = lambda record: record["seq"] in (1, 70, 80) and Verdict.REJECTED
    roadside(bench)
    async with bench.run(SITE + uplinks(uplink("", "a", "a"), uplink("", "b", "b"))):
        await asyncio.sleep(60)
        assert "no room" in (await status(bench, "a"))["last_error"]
        assert (await status(bench, "b"))["set_aside"] == 3
    assert bench.records("gateway.dropped") == []


async def test_an_uplink_stopped_for_want_of_room_goes_on_once_what_waits_is_allowed(
    bench, office, monkeypatch
):
    monkeypatch.setattr(outbox, "ASIDE_RECORDS", 1)
    office.objection = against("gateway.clock")
    roadside(bench)
    async with bench.run(SITE + uplinks()) as daemon:
        await asyncio.sleep(5)
        office.objection = against("gateway.clock", "gateway.reloaded")
        await daemon.reload(daemon.config)
        await asyncio.sleep(10)
        office.objection = against("gateway.reloaded")
        await asyncio.sleep(120)
        stored = await quiet(bench)
    assert set(stored) - set(office.seqs) == seqs(bench, "gateway.reloaded")


async def test_a_forbidden_alarm_is_tried_again_without_waiting_for_the_interval(bench, office):
    office.objection = against(HIT)
    barrier = roadside(bench)
    async with bench.run(SITE + uplinks(uplink("interval: 1h"))):
        await asyncio.sleep(10)
        barrier.crash((1, 1))
        await asyncio.sleep(1)
        office.objection = against()
        await asyncio.sleep(10)
        assert HIT in office.types()
