"""What an uplink records about itself, and how it paces its tries."""

import asyncio
import itertools

import pytest

from gateway import tasks
from gateway.uplinks.base import KeptError
from gateway.uplinks.health import STABLE
from tests.uplinks.test_feeder import status, uplink, uplinks

PARKED = "position: {source: fixed, lat: 1, lon: 2}\n"


@pytest.mark.parametrize("retry_after", [0, 4])
async def test_a_rate_limit_is_no_outage(bench, office, retry_after):
    limit = KeptError("too fast", answered=True, busy=True, retry_after=retry_after)
    office.failure = lambda: office.messages and tasks.now() < office.messages[-1][0] + 4 and limit
    async with bench.run(PARKED + uplinks()):
        await asyncio.sleep(300)
        report = await status(bench)
    assert (report["state"], report["backlog"], report["last_error"]) == ("up", 0, "too fast")
    assert bench.values("gateway.uplink", "state") == ["up"]


async def test_a_flapping_uplink_backs_off_and_is_recorded_up_only_once_it_stays_up(
    bench, office, logs
):
    office.failure = itertools.cycle([KeptError("thrown out", answered=True), None]).__next__
    async with bench.run(PARKED + uplinks(uplink("batch: 1"))) as daemon:
        for _ in range(200):
            await daemon.reload(daemon.config)
            await asyncio.sleep(1)
        assert (bench.values("gateway.uplink", "state")[-1], office.attempts < 40) == ("down", True)
        office.failure = lambda: None
        await asyncio.sleep(61)
        assert (await status(bench))["state"] == "up"
        await asyncio.sleep(STABLE + 2)
    assert bench.values("gateway.uplink", "state") == ["down", "up"]
    assert sum(entry["event"].startswith("uplink") for entry in logs) == 2


async def test_an_uplink_that_fails_at_its_own_notices_falls_quiet(bench, office):
    office.failure = itertools.cycle([KeptError("thrown out"), None]).__next__
    async with bench.run(PARKED + uplinks()):
        await asyncio.sleep(100)
    assert bench.values("gateway.uplink", "state") == ["down"]
