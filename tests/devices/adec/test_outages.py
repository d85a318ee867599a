"""What is recorded of the time in which a detector was not being polled."""

import asyncio
import contextlib

import pytest

from gateway import tasks
from gateway.devices.adec.simulator import AdecSimulator
from tests.devices.adec.script import E5, POLL_0, POLL_1, bus, counters, exchange, meet, tell_status
from tests.devices.adec.scripted import Lane
from tests.devices.adec.test_codec import long_frame, reply

OUTAGES = ["stop", "port", "silence", "sleep", "clock leap", "slow disk", "failing disk"]


@pytest.fixture(params=OUTAGES)
def outage(request, bench):
    """Runs until 70 s, is out for a time at whose start the block runs, and runs 155 s more."""
    kind = request.param

    @contextlib.asynccontextmanager
    async def outage(lane, seconds, before=lambda: None):
        async with contextlib.AsyncExitStack() as daemon:
            await daemon.enter_async_context(bench.device(bus(1)))
            await asyncio.sleep(5)
            lane.let_pass()
            await tasks.sleep_until(65)
            before()
            await tasks.sleep_until(69.2)
            if kind.endswith("disk"):  # the next poll waits until this reply is stored
                await asyncio.sleep(0.7)
                bench.disk.delay, bench.disk.failing = (
                    seconds * (kind == "slow disk"),
                    "fail" in kind,
                )
                lane.status |= 0x40
                await asyncio.sleep(0.2)
                lane.status &= ~0x40
            await tasks.sleep_until(70.2)
            if kind == "stop":
                await daemon.aclose()
            elif kind == "port":
                bench.cable.unplug()
            lane.answering = kind != "silence"
            yield
            if kind == "sleep":
                bench.suspend(seconds)
            elif kind == "clock leap":  # all that some machines show of a sleep
                bench.system_offset += seconds
            else:
                await asyncio.sleep(seconds - 1)
                bench.disk.delay = 0
                await asyncio.sleep(1)
            lane.answering, bench.cable.plugged, bench.disk.failing = True, True, False
            if kind == "stop":
                await daemon.enter_async_context(bench.device(bus(1)))
            await asyncio.sleep(155)

    return outage


async def test_a_fault_from_before_the_connection_is_recorded_and_no_summary_is_complete(bench):
    lane = Lane(bench.cable, status=0x88)
    async with bench.device(bus(1)):
        await asyncio.sleep(190)
        lane.status = 0
        await asyncio.sleep(115)
    assert bench.values("adec.status", "flags") == [["ultrasonic", "hardware_fault"], []]
    assert bench.values("adec.summary", "incomplete") == [True] * 4 + [False, True]


async def test_a_change_of_status_that_no_poll_tells_of_is_found_after_an_outage(bench, outage):
    lane = Lane(bench.cable)
    async with outage(lane, 20):
        lane.status = lane.told = 0x88
    assert bench.values("adec.status", "code")[-1] == 0x88
    assert all(bench.values("adec.summary", "incomplete"))


async def test_a_vehicle_that_passes_in_an_outage_has_no_passing_time(bench, outage):
    lane = Lane(bench.cable)
    async with outage(lane, 22):
        lane.let_pass()
    watched, waited = bench.data("adec.vehicle")
    assert watched["passed_at"].startswith("2027-01-15T06:00:05.")
    assert (waited["counter"], waited["passed_at"], waited["timing"]) == (1002, None, None)


async def test_a_repeated_e5_after_a_restart_does_not_date_the_vehicles_behind_it(bench):
    async with bench.device(bus(1)):
        await meet(bench.cable)
        await asyncio.sleep(0.1)
    await tasks.sleep_until(600)
    async with bench.device(bus(1)):
        await tell_status(bench.cable)
        await exchange(bench.cable, POLL_1, E5)
        await exchange(bench.cable, POLL_0, reply(7, 50))
        await exchange(bench.cable, POLL_1, reply(8, 50))
        await asyncio.sleep(0.1)
    waited, watched = bench.values("adec.vehicle", "passed_at")
    assert (waited, watched[:19]) == (None, "2027-01-15T06:10:00")


async def test_300_vehicles_in_an_outage_are_missed_and_in_no_flow(bench, outage):
    lane = Lane(bench.cable)
    async with outage(lane, 200):
        lane.let_pass(300)
    assert counters(bench) == [1001, 1298, 1299, 1300, 1301]
    assert [(each["count"], each["uncertain"]) for each in bench.data("adec.missed")] == [
        (296, False)
    ]
    first, *later = bench.data("adec.summary")
    assert first["flow_per_h"] == 60
    assert {(each["count"], each["missed"], each["flow_per_h"]) for each in later} == {(0, 0, 0)}
    assert (later[0]["incomplete"], later[-2]["incomplete"]) == (True, False)


async def test_more_vehicles_than_the_time_explains_are_counted_as_uncertain(bench, outage):
    lane = Lane(bench.cable)
    async with outage(lane, 10):
        lane.let_pass(300)
    assert [(each["count"], each["uncertain"]) for each in bench.data("adec.missed")] == [
        (296, True)
    ]
    assert max(bench.values("adec.summary", "flow_per_h")) <= 240


@pytest.mark.parametrize("counter", [480_000, 6000, 700])
async def test_a_spares_counter_is_not_taken_for_traffic(bench, outage, counter):
    lane = Lane(bench.cable)
    async with outage(lane, 60):
        lane.counter = counter
        lane.let_pass()
    (restart,) = bench.data("adec.restart")
    assert (restart["previous_counter"], restart["counter"]) == (1001, counter + 1)
    assert (counters(bench), bench.data("adec.missed")) == ([1001, counter + 1], [])


async def test_a_long_stops_traffic_is_counted_even_behind_an_old_reply(bench):
    lane = Lane(bench.cable)
    async with bench.device(bus(1)):
        await asyncio.sleep(2)
        lane.let_pass()
        await asyncio.sleep(2.2)
        lane.let_pass()
        lane.audible = False
        await asyncio.sleep(0.5)
    await asyncio.sleep(86_400)
    lane.let_pass(30_000)
    lane.audible = True
    async with bench.device(bus(1)):
        await asyncio.sleep(2)
    assert counters(bench)[:3] == [1001, 1002, 30_999]
    assert [(each["count"], each["uncertain"]) for each in bench.data("adec.missed")] == [
        (29_996, False)
    ]


async def test_the_state_that_0_2_0_saved_is_read(bench):
    lane = Lane(bench.cable, status=0x20)
    lane.answering = False
    async with bench.device(bus(1)) as daemon:
        daemon.ports["dev"].context.emit(state={"detector 1": [900, "32070014006d2d", 0x20, True]})
    lane.answering, lane.status = True, 0
    lane.let_pass()
    async with bench.device(bus(1)):
        await asyncio.sleep(2)
    assert bench.values("adec.missed", "count") == [100]
    assert [(each["state"], each["duration_s"]) for each in bench.data("adec.queue")] == [
        ("end", None)
    ]


async def test_a_queue_that_outlasts_an_outage_is_one_incident_and_fills_its_intervals(
    bench, outage
):
    lane = Lane(bench.cable)
    async with outage(lane, 20, before=lambda: setattr(lane, "status", 0x20)):
        pass
    async with bench.device(bus(1)):
        await asyncio.sleep(5)
        lane.status = 0
        lane.let_pass(gap=0)
        ended = bench.system_offset + tasks.now()
        await asyncio.sleep(2)
    start, end = bench.records("adec.queue")
    assert (end.data["state"], end.data["incident"]) == ("end", start.data["incident"])
    assert end.data["duration_s"] == pytest.approx(ended - start.time.timestamp(), abs=0.6)
    summaries = bench.data("adec.summary")
    assert {each["occupancy_pct"] for each in summaries if not each["incomplete"]} == {100}


async def test_a_queue_that_ends_in_an_outage_has_no_duration(bench, outage):
    lane = Lane(bench.cable)
    async with outage(lane, 20, before=lambda: setattr(lane, "status", 0x20)):
        lane.status = 0
        lane.let_pass(gap=0)
    start, end = bench.data("adec.queue")
    assert (end["incident"], end["duration_s"], end["late"]) == (start["incident"], None, True)


async def test_a_wrong_way_driver_in_an_outage_is_one_late_alarm(bench, outage):
    lane = Lane(bench.cable)
    async with outage(lane, 20):
        lane.status |= 0x10
    assert (bench.values("adec.wrong_way", "late"), lane.status) == ([True], 0)


@pytest.mark.parametrize("outage", ["stop", "port", "silence", "sleep"], indirect=True)
async def test_the_flag_is_read_before_the_waiting_vehicles_can_reset_it(bench, outage):
    lane = Lane(bench.cable)
    lane.auto_reset = True
    async with outage(lane, 20):
        lane.status |= 0x10
        lane.let_pass(3)
    assert len(bench.records("adec.wrong_way")) == 1


async def test_a_repeat_of_the_reply_that_raised_an_alarm_raises_none_after_a_restart(bench):
    cable, flag, clear = bench.cable, long_frame(8, 1, 0x10), long_frame(0x73, 1, 0x0E, 0)
    async with bench.device(bus(1)):
        await meet(cable)
        await exchange(cable, POLL_0, flag)
        await exchange(cable, clear, E5)
        await tell_status(cable)
        await exchange(cable, POLL_0, b"")
    async with bench.device(bus(1)):
        await tell_status(cable)
        await exchange(cable, POLL_0, flag)
        await tell_status(cable)
        await exchange(cable, POLL_1, E5)
    assert bench.values("adec.status", "code") == [0, 0x10, 0]
    assert bench.values("adec.wrong_way", "late") == [False]


async def test_a_second_driver_whose_reply_looks_like_a_repeat_is_a_second_alarm(bench):
    lane = Lane(bench.cable)
    async with bench.device(bus(1)):
        await asyncio.sleep(2.2)
        lane.status = 0x10
        await asyncio.sleep(0.5)
        assert lane.status == 0
        lane.status, lane.told = 0x10, 0
        await asyncio.sleep(5)
    assert len(bench.records("adec.wrong_way")) == 2


async def test_a_summary_starts_by_the_clock_that_its_record_has(bench):
    Lane(bench.cable)
    async with bench.device(bus(1)):
        await asyncio.sleep(90)
        bench.system_offset -= 3600
        await asyncio.sleep(35)
    second = bench.records("adec.summary")[1]
    assert f"{second.time:%X}" == "05:02:00"
    assert second.data["start"] == "2027-01-15T05:01:00.000Z"


async def test_a_terminal_server_is_kept_until_a_bus_that_needs_resets_has_had_them(bench):
    addresses = range(1, 13)
    bench.simulate(AdecSimulator, addresses=",".join(map(str, addresses)), sitos=True)
    async with bench.device(bus(*addresses, more=", port: 'tcp://dev:4001'")):
        await asyncio.sleep(90)
    assert bench.cable.openings == 1
    assert set(bench.values("adec.vehicle", "address")) == set(addresses)


def test_a_silence_too_short_for_those_resets_is_warned_of(bench):
    text = bus(1, 2, 3, more=", port: 'tcp://dev:4001', silence: 5s")
    (finding,) = bench.configure(f"devices:\n  dev: {{{text}}}").devices["dev"].warnings()
    assert "write at least 9s" in finding[1]


@pytest.mark.parametrize("delay", ["300ms", "450ms", "900ms"])
async def test_replies_later_than_the_timeout_cost_no_vehicle(bench, delay):
    road = bench.simulate(
        AdecSimulator, faults={"delay": delay}, addresses="1,2", sitos=True, per_hour=400
    )
    async with bench.device(bus(1, 2)):
        await asyncio.sleep(200)
    for address, detector in road.detectors.items():
        stored = counters(bench, address)
        assert stored == list(range(stored[0], stored[-1] + 1))
        assert stored[-1] >= detector.counter - 2 > 10
