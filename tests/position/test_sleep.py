import asyncio

import pytest

from gateway import tasks
from gateway.position.sleep import time_asleep
from tests.devices.vbs.test_codec import event, with_code
from tests.position.sky import GPS, lag, rmc, stand

NIGHT = 8 * 3600


def test_the_real_clocks_show_no_sleep_between_two_looks():
    assert time_asleep() - max(time_asleep(), time_asleep()) < 0.01


@pytest.mark.parametrize(("synchronised", "label"), [(False, "unverified"), (True, "ntp")])
async def test_the_first_record_after_a_sleep_has_the_time_and_no_position(
    bench, synchronised, label
):
    bench.synchronised = synchronised
    async with bench.device("driver: vbs", GPS):
        await stand(bench, 5)
        await asyncio.sleep(0.2)
        bench.suspend(NIGHT)
        woke = bench.now
        bench.cable.send(event(with_code(30)))
        await asyncio.sleep(0.1)
    change, record = bench.records("gateway.clock", "vbs.event")[-2:]
    assert (change.data["offset_s"], change.data["slept_s"]) == (NIGHT, NIGHT)
    assert (record.type, record.clock, record.position) == ("vbs.event", label, None)
    assert record.time.timestamp() == pytest.approx(woke, abs=0.1)


async def test_after_a_sleep_links_are_reopened_and_the_track_and_gps_time_start_afresh(bench):
    bench.synchronised, bench.system_offset = False, 0
    async with bench.device("driver: vbs", GPS):
        await stand(bench, 5)
        bench.suspend(NIGHT)
        await asyncio.sleep(1.5)
        assert (bench.cable.openings, bench.cable_at("gps").openings) == (2, 2)
        assert lag(bench) == ("unverified", 0)
        await stand(bench, 5)
        assert lag(bench) == ("gps", 0)
    assert bench.values("gateway.position", "reason").count("first") == 2


async def test_what_arrived_before_a_sleep_is_stored_with_its_own_time_and_place(bench):
    async with bench.device("driver: vbs", GPS):
        await stand(bench, 3)
        bench.disk.delay, sent = 3, bench.now
        for second in range(3):
            bench.cable.send(event(with_code(30, second=second)))
            await asyncio.sleep(0.1)
        await asyncio.sleep(1)
        bench.suspend(NIGHT)
        await asyncio.sleep(15)
    records = bench.records("vbs.event")
    assert [r.time.timestamp() - sent for r in records] == pytest.approx([0, 0.1, 0.2], abs=0.01)
    assert [(r.clock, r.position.lat) for r in records] == [("ntp", 46)] * 3


async def test_a_moment_that_may_lie_on_either_side_of_a_sleep_is_unverified(bench):
    async with bench.run(GPS) as daemon:
        await asyncio.sleep(3.3)
        arrived = tasks.now()
        await asyncio.sleep(0.3)
        bench.suspend(NIGHT)
        assert [daemon.stamper.stamp(at).clock for at in (arrived, None)] == ["unverified", "ntp"]


async def test_a_fix_that_lay_in_a_buffer_through_a_sleep_gives_no_position(bench):
    async with bench.run(GPS) as daemon:
        await stand(bench, 3)
        bench.cable_at("gps").send(rmc(bench.now))
        bench.suspend(NIGHT)
        await asyncio.sleep(0.1)
        assert daemon.stamper.stamp().position is None


async def test_a_sleep_that_shows_only_in_the_system_clock_ends_the_trust_in_gps_time(bench):
    bench.synchronised = False
    async with bench.run(GPS) as daemon:
        await stand(bench, 5)
        assert lag(bench) == ("gps", 0)
        bench.system_offset += NIGHT
        assert daemon.stamper.stamp()[1:] == ("unverified", None)
        await stand(bench, 5, error=NIGHT)
        assert lag(bench) == ("gps", -NIGHT)


async def test_the_last_fix_before_a_sleep_is_stored_before_the_sleep_is(bench):
    async with bench.run(GPS):
        for north in (0, 10, 20):
            sent = bench.now
            bench.cable_at("gps").send(rmc(sent, north, speed=10))
            await asyncio.sleep(1)
        bench.suspend(NIGHT)
        await asyncio.sleep(2)
    fix, change = bench.records("gateway.position", "gateway.clock")[-2:]
    assert (fix.data["reason"], change.data["slept_s"]) == ("last", NIGHT)
    assert fix.time.timestamp() == pytest.approx(sent, abs=0.01)


async def test_wild_fixes_from_before_a_sleep_are_counted_with_the_time_of_the_last(bench):
    async with bench.run(GPS):
        await stand(bench, 3)
        await stand(bench, 2, north=1800)
        last = bench.now - 1
        await asyncio.sleep(2)
        bench.suspend(NIGHT)
        await asyncio.sleep(2)
    times = [record.time.timestamp() for record in bench.records("gateway.wild_fixes")]
    assert times == pytest.approx([last - 1, last], abs=0.01)


async def test_a_step_of_the_system_clock_lets_no_wild_fix_through(bench):
    bench.synchronised = False
    async with bench.run(GPS) as daemon:
        await stand(bench, 5)
        bench.system_offset += 3600
        await asyncio.sleep(1)
        await stand(bench, 1, north=1800)
        assert daemon.stamper.stamp().position is None
