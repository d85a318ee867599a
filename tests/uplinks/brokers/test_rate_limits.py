"""A broker that takes only so many messages a second."""

import asyncio
import json

import pytest

from gateway import tasks
from gateway.cli.status import render
from gateway.devices.md30.simulator import Md30Simulator
from gateway.devices.sunguide.simulator import SunGuideSimulator
from tests.support.standin import DISMISS, IGNORE, REFUSE
from tests.uplinks.test_feeder import quiet, status, uplink, uplinks

SITE = """
devices:
  road: {driver: md30, port: road, interval: %s}
  barrier: {driver: sunguide, port: barrier, stations: [{plc: 1, unit: 1}]}
"""


def roadside(bench, more="", interval="500ms"):
    """Returns the barrier's simulator, and the daemon to be run."""
    bench.simulate(Md30Simulator, "road")
    barrier = bench.simulate(SunGuideSimulator, "barrier", units="1", crash_every="0s")
    return barrier, bench.run(SITE % interval + uplinks(uplink(more)))


@pytest.mark.parametrize(
    ("manner", "burst", "version"),
    [(REFUSE, 10, "5"), (IGNORE, None, "3.1.1")],
)
async def test_at_100_a_second_a_truck_that_makes_40_stays_connected_and_catches_up(
    bench, standin, manner, burst, version
):
    standin.reachable, standin.rate, standin.burst, standin.over_rate = False, 100, burst, manner
    barrier, daemon = roadside(bench, f"version: {version}", "25ms")
    async with daemon as daemon:
        await asyncio.sleep(25)
        standin.reachable = True
        await asyncio.sleep(10)
        assert "the broker limits the rate" in "".join(render(await daemon.status()))
        barrier.crash((1, 1))
        crashed = tasks.now()
        await asyncio.sleep(25)
        report = await status(bench)
        stored = await quiet(bench)
    (alarm,) = [each for each in standin.taken if each.topic.endswith("sunguide/event")]
    assert alarm.time - crashed < 2
    assert (report["state"], report["backlog"] < 80, len(standin.connections)) == ("up", True, 1)
    assert sorted(record["seq"] for record in standin.records()) == stored
    assert 0 < standin.turned_away < len(stored) / 5


@pytest.mark.parametrize("manner", [REFUSE, IGNORE, DISMISS])
async def test_a_limit_far_below_the_window_is_found_too(bench, standin, manner):
    standin.reachable, standin.rate, standin.over_rate = False, 5, manner
    async with roadside(bench)[1]:
        await asyncio.sleep(40)
        standin.reachable = True
        await asyncio.sleep(90)
        assert (await status(bench))["backlog"] < 10
        stored = await quiet(bench)
    assert set(stored) == standin.seqs()
    assert manner == DISMISS or len(standin.connections) == 1


async def test_the_pace_is_dropped_once_the_limit_is_lifted(bench, standin):
    standin.rate = 1
    async with roadside(bench, interval="50ms")[1]:
        await asyncio.sleep(10)
        standin.rate = 10_000
        await asyncio.sleep(60)
        assert (await status(bench))["backlog"] < 40


@pytest.mark.parametrize("manner", [REFUSE, IGNORE])
async def test_a_quota_that_is_used_up_is_an_outage_and_loses_nothing(bench, standin, manner):
    standin.rate, standin.over_rate = 0, manner
    async with roadside(bench)[1]:
        await asyncio.sleep(90)
        report = await status(bench)
        assert (report["state"], report["confirmed"], report["set_aside"]) == ("down", 0, 0)
        assert ("quota" if manner == REFUSE else "confirms nothing") in report["last_error"]
        assert standin.turned_away < 150
        standin.rate = 1000
        await asyncio.sleep(60)
        stored = await quiet(bench)
    assert (standin.seqs(), standin.state()) == (set(stored), "online")


async def test_a_link_that_stalls_is_no_rate_limit_and_has_few_records_repeated(bench, standin):
    async with roadside(bench)[1]:
        await asyncio.sleep(10)
        standin.stalled_until = tasks.now() + 20
        await asyncio.sleep(22)
        assert (await status(bench))["notes"] == []
        stored = await quiet(bench)
    assert (standin.seqs(), len(standin.connections)) == (set(stored), 1)
    assert len(standin.records()) <= len(stored) + 3


async def test_a_status_that_was_turned_away_comes_soon_after(bench, standin):
    standin.rate = 0
    async with roadside(bench)[1]:
        await asyncio.sleep(3)
        standin.rate = 100
        await asyncio.sleep(5)
        assert json.loads(standin.retained["gateway/test/status"])["state"] == "online"
