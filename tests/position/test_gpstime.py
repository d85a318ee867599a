"""Receivers whose time is wrong, or becomes so."""

import asyncio

import pytest

from tests.position.sky import GPS, lag, rmc, stand

DAY = 86_400
ERA = 1024 * 7 * DAY


@pytest.fixture(autouse=True)
def in_1970(bench):
    bench.synchronised, bench.system_offset = False, 0


async def test_a_date_that_leaps_an_era_ahead_is_not_trusted_then_or_at_the_next_start(bench):
    async with bench.run(GPS):
        await stand(bench, 5)
        await stand(bench, 300, error=ERA)
        assert lag(bench) == ("gps", 0)
    async with bench.run(GPS):
        await stand(bench, 300, error=ERA)
        assert lag(bench)[0] == "unverified"
    assert {record.time.year for record in bench.records()} == {1970, 2027}


@pytest.mark.parametrize(
    ("saved", "error", "source"),
    [(ERA, ERA, "unverified"), (ERA, -ERA, "gps"), (ERA, 0, "gps"), (3000 * DAY, -ERA, "gps")],
)
async def test_a_wrong_date_that_the_last_release_saved_misleads_nobody(
    bench, saved, error, source
):
    async with bench.run(GPS) as daemon:
        daemon.recorder.put([], {("gateway", "last_trusted"): str(bench.now + saved)})
    async with bench.run(GPS):
        await stand(bench, 5, error)
        assert lag(bench)[0] == source
        assert source == "unverified" or lag(bench)[1] == 0


async def test_a_gateway_that_lives_into_the_next_era_trusts_its_receiver(bench):
    bench.synchronised, bench.system_offset = True, bench.now + ERA
    async with bench.run(GPS):
        pass
    bench.synchronised, bench.system_offset = False, 0
    async with bench.run(GPS):
        await stand(bench, 5, ERA)
        assert lag(bench) == ("gps", -ERA)


@pytest.mark.parametrize("error", [1, -1, 2, 18])
async def test_a_correction_by_leap_seconds_is_followed_and_recorded(bench, error):
    async with bench.run(GPS):
        await stand(bench, 10, error)
        await asyncio.sleep(0.02 if error < 0 else 0)  # so that the step looks just under a second
        await stand(bench, 5)
        assert lag(bench) == ("gps", 0)
    assert bench.values("gateway.clock", "offset_s")[2:] == [pytest.approx(-error, abs=0.05)]


async def test_a_jump_of_days_is_not_trusted_and_the_time_carries_on(bench):
    async with bench.run(GPS):
        await stand(bench, 5)
        await stand(bench, 60, error=40 * DAY)
        assert lag(bench) == ("unverified", 0)
        await stand(bench, 5)
        assert lag(bench) == ("gps", 0)


@pytest.mark.parametrize(("system_is_right", "seconds"), [(True, 5), (False, 125)])
async def test_a_first_date_that_was_wrong_gives_way(bench, system_is_right, seconds):
    bench.system_offset = bench.now * system_is_right
    async with bench.run(GPS):
        await stand(bench, 5, error=40 * DAY)
        await stand(bench, seconds)
        assert lag(bench) == ("gps", 0)


async def test_a_stale_backlog_sets_no_clock(bench):
    async with bench.run(GPS):
        stale = (rmc(bench.now - 30 + tenth / 10) for tenth in range(50))
        bench.cable_at("gps").send(b"".join(stale))
        await asyncio.sleep(3)
        assert lag(bench)[0] == "unverified"


async def test_gps_time_is_trusted_for_a_day_without_a_fix(bench):
    async with bench.run(GPS) as daemon:
        await stand(bench, 5)
        clock, now = daemon.stamper.clock, asyncio.get_running_loop().time()
        assert clock.review(now + DAY - 10) is None
        assert clock.review(now + DAY + 10).source == "unverified"
