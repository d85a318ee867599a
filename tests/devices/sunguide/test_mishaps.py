"""One alarm for each hit: with broken parts, slow PLCs, restarts and tests."""

import asyncio

import pytest

from gateway.config import load
from tests.devices.sunguide.test_codec import EVENT, H
from tests.devices.sunguide.test_driver import (
    NORMAL,
    ONE,
    POLL,
    TRIPPED,
    TWO,
    alarms,
    plc,
    qualifiers,
)


def status(lamp, switch):
    return H("ff 0102 0304 91 02") + bytes([lamp, switch, lamp + switch])


async def answer(bench, *replies):
    for reply in replies:
        await bench.cable.expect(POLL, within=6)
        bench.cable.send(reply)
    await asyncio.sleep(0.1)


def told(bench):
    return [(r.data["found_by"], r.priority) for r in bench.records("sunguide.event")]


@pytest.mark.parametrize(("lamp", "switch"), [(1, 2), (2, 1), (1, 0), (0, 1)])
async def test_a_lamp_or_a_switch_in_event_position_is_one_alarm(bench, lamp, switch):
    for _ in range(2):
        async with bench.device(ONE):
            await answer(bench, *[status(lamp, switch)] * 3)
    assert told(bench) == [("poll", "alarm")]


async def test_a_station_with_a_failed_switch_is_reset_by_its_lamp(bench):
    async with bench.device(ONE):
        await answer(bench, status(1, 2), status(2, 2), status(1, 2), status(0, 2), status(1, 2))
    kinds = [record.type for record in bench.records("sunguide.event", "sunguide.normal")]
    assert kinds == ["sunguide.event", "sunguide.normal", "sunguide.event"]


@pytest.mark.parametrize("restart", [False, True])
@pytest.mark.parametrize(("polls", "priority"), [(1, "routine"), (8, "alarm")])
async def test_an_event_soon_after_the_poll_that_found_it_is_no_second_alarm(
    bench, restart, polls, priority
):
    async with bench.device(ONE):
        await answer(bench, *[TRIPPED] * polls)
        bench.cable.send(b"" if restart else EVENT)
        await asyncio.sleep(0.1)
    async with bench.device(ONE):
        bench.cable.send(EVENT if restart else b"")
        await asyncio.sleep(0.1)
    assert told(bench) == [("poll", "alarm"), ("event", priority)]


async def test_an_event_that_comes_twice_is_one_alarm_and_a_later_one_another(bench):
    later = EVENT[:-2] + bytes([EVENT[-2] + 1, EVENT[-1] + 1])
    async with bench.device(ONE):
        await answer(bench, NORMAL + EVENT + EVENT + later)
    assert bench.values("sunguide.event", "repeat") == [False, True, False]
    assert len(alarms(bench)) == 2


async def test_a_status_that_an_event_has_overtaken_is_no_reset(bench):
    async with bench.device(ONE):
        await answer(bench, EVENT + NORMAL, TRIPPED)
    assert (told(bench), bench.data("sunguide.normal")) == ([("event", "alarm")], [])


async def test_a_status_under_another_stations_id_is_ignored(bench):
    async with bench.device(TWO):
        await bench.cable.expect(H("ff 0001 0001 81 00 00"))
        bench.cable.send(H("ff 0001 0002 91 02 01 01 02"))
        await asyncio.sleep(0.1)
    assert bench.data("sunguide.event", "sunguide.status") == []


async def test_a_lamp_that_we_have_lit_is_no_alarm_and_hides_no_hit(bench):
    barrier = plc(bench)
    async with bench.device(TWO):
        await bench.send("set-lamp", unit=1, state="event")
    async with bench.device(TWO):
        await asyncio.sleep(20)
        assert not alarms(bench)
        barrier.stations[1, 1].switch = 1
        await asyncio.sleep(6)
    assert told(bench) == [("poll", "alarm")]


async def test_a_test_of_ours_whose_message_is_lost_is_no_alarm(bench):
    async with bench.device(ONE):
        await answer(bench, NORMAL)
        await bench.send("schedule-test", after="3s")
        await answer(bench, TRIPPED, NORMAL, TRIPPED)
    assert told(bench) == [("poll", "routine"), ("poll", "alarm")]


@pytest.mark.parametrize(("zone", "is_set"), [("", False), ("timezone: UTC", True)])
async def test_a_clock_is_set_only_in_a_timezone_that_was_given(bench, zone, is_set):
    plc(bench)
    async with bench.device(TWO, zone):
        await bench.send("self-test", unit=1)
    assert (0x84 in qualifiers(bench)) == is_set
    warnings = load(bench.folder / "gateway.yaml").warnings
    assert any("add the `timezone`" in warning for warning in warnings) != is_set
