"""Slow sensors, spares, restarts, and readings without grip."""

import asyncio
import math

import pytest

from gateway import tasks
from gateway.devices.md30.codec import Id, Md30Framer, Message
from tests.devices.md30.test_driver import STREAM, reading, requests, start_stream
from tests.support.frames import framed

ALARM = f"{STREAM}, slippery: {{below: 0.3}}"
ICE, DRY = [0.12] * 30, [0.8] * 30


def from_unit(unit, frame):
    (message,) = framed(Md30Framer, frame)
    return message._replace(sender=unit).encode()


async def drive(bench, grips, unit=1, **changes):
    """Readings at 100 ms, as from a sensor that streams unasked."""
    for number, grip in enumerate(grips):
        await asyncio.sleep(0.1)
        bench.cable.send(from_unit(unit, reading(number, grip=grip, **changes)))
    await asyncio.sleep(0.01)


def changes(bench):
    return bench.values("md30.slippery", "state")


class Scripted:
    """A sensor whose first streamed reading comes only after one interval."""

    def __init__(self, cable):
        self.cable, self.serial, self.interval, self.number = cable, b"P0000001", 0, 0
        self.due = math.inf

    async def run(self, seconds):
        end = tasks.now() + seconds
        while tasks.now() < end:
            for request in framed(Md30Framer, await self.cable.hear(0.05)):
                self.answer(request)
            if tasks.now() >= self.due:
                self.cable.send(reading(self.number))
                self.number, self.due = self.number + 1, self.due + self.interval

    def answer(self, request):
        if request.id != Id.SEND_DATA:
            self.cable.send(
                Message(1, 0, request.id, request.number, b"C\0" + self.serial).encode()
            )
        elif interval := int.from_bytes(request.data, "little") / 1000:
            self.interval, self.number, self.due = interval, request.number, tasks.now() + interval
        else:
            self.cable.send(reading(request.number))


@pytest.mark.parametrize("interval", [1, 2, 5])
async def test_a_first_reading_that_takes_an_interval_is_waited_for(bench, interval):
    async with bench.device(f"driver: md30, interval: {interval}s"):
        await Scripted(bench.cable).run(60.5)
    assert len(bench.data("md30.reading")) == 60 // interval
    assert len(requests(bench, Id.SEND_DATA)) == 1


async def test_a_stream_that_has_changed_its_pace_is_asked_for_again(bench):
    sensor = Scripted(bench.cable)
    async with bench.device("driver: md30, interval: 1s"):
        await sensor.run(5)
        sensor.interval = 2
        await sensor.run(25)
    assert sensor.interval == 1


async def test_a_spare_fitted_between_two_slow_polls_is_identified(bench):
    sensor = Scripted(bench.cable)
    async with bench.device("driver: md30, mode: poll, interval: 60s"):
        await sensor.run(30)
        sensor.serial = b"P0000002"
        await sensor.run(35)
    assert [r.data.get("serial") for r in bench.records("md30.identity", "md30.reading")] == [
        *("P0000001", None, "P0000002", None)
    ]


async def test_exactly_256_lost_readings_are_counted(bench):
    async with bench.device(STREAM):
        first = (await start_stream(bench.cable)).number
        await asyncio.sleep(25.7)
        bench.cable.send(reading(first + 257, analysis_count=2263 + 1028))
        await asyncio.sleep(0.1)
    assert bench.values("md30.missed", "count") == [256]


async def test_a_restart_is_noticed_though_the_count_of_analyses_was_about_to_wrap(bench):
    async with bench.device("driver: md30, interval: 1s"):
        first = (await start_stream(bench.cable)).number
        bench.cable.send(reading(first + 1, analysis_count=61_000))
        await asyncio.sleep(4)
        bench.cable.send(reading(first + 3, analysis_count=40))
        await asyncio.sleep(0.1)
    assert bench.data("md30.missed") == [{"unit": 1, "count": 3, "estimated": True}]


@pytest.mark.parametrize(("known", "unknown"), [(9, 1), (1, 1), (1, 9), (1, 30)])
async def test_ice_gives_one_alarm_and_one_end_though_some_grips_are_nan(bench, known, unknown):
    gap = [math.nan] * unknown
    async with bench.device(ALARM):
        await drive(bench, ([0.12] * known + gap) * 10 + ([0.8] * known + gap) * 10)
    assert changes(bench) == ["start", "end"]
    assert bench.values("md30.slippery", "grip") == [0.12, 0.12]


@pytest.mark.parametrize(("low", "expected"), [(9, ["start"]), (1, [])])
async def test_a_reading_that_is_a_little_better_now_and_then_hides_no_ice(bench, low, expected):
    async with bench.device(ALARM):
        await drive(bench, ([0.12] * low + [0.31]) * 20)
    assert changes(bench) == expected


async def test_ice_in_readings_that_arrive_in_one_bunch_is_an_alarm(bench):
    async with bench.device(ALARM):
        first = (await start_stream(bench.cable)).number
        await asyncio.sleep(2)
        bench.cable.send(b"".join(reading(first + n, grip=0.12) for n in range(1, 21)))
        await asyncio.sleep(0.1)
    assert changes(bench) == ["start"]


async def test_a_sensor_that_is_not_ready_neither_starts_nor_ends_a_stretch(bench):
    async with bench.device(ALARM):
        await drive(bench, ICE, status=1)
        assert changes(bench) == []
        await drive(bench, ICE)
        await drive(bench, DRY, status=1)
        await drive(bench, ICE)
    assert changes(bench) == ["start"]


async def test_a_stretch_goes_on_under_a_spare_with_another_id_and_across_a_restart(bench):
    async with bench.device(ALARM):
        await drive(bench, ICE)
        await asyncio.sleep(60)
        await drive(bench, ICE, unit=7)
    async with bench.device(ALARM):
        await drive(bench, ICE + DRY, unit=7)
    assert [(s["unit"], s["state"]) for s in bench.data("md30.slippery")] == [
        (1, "start"),
        (1, "end"),
    ]


@pytest.mark.parametrize(("away", "alarms"), [(120, 1), (8 * 3600, 2)])
async def test_ice_after_a_boot_with_no_clock_is_new_only_if_a_night_has_passed(
    bench, away, alarms
):
    async with bench.device(ALARM):
        await drive(bench, ICE)
    right, bench.system_offset, bench.synchronised = bench.system_offset + away, 0, False
    async with bench.device(ALARM):
        await drive(bench, ICE * 20)
        assert changes(bench) == ["start"]
        bench.system_offset, bench.synchronised = right, True
        await drive(bench, ICE + DRY)
    assert changes(bench) == ["start"] * alarms + ["end"]


async def test_an_alarm_that_release_0_2_left_open_is_not_raised_again(bench):
    async with bench.device(ALARM) as daemon:
        daemon.ports["dev"].context.emit(state={"slippery 1": 0.1})
    async with bench.device(ALARM):
        await drive(bench, ICE + DRY)
    assert [(s["state"], s["grip"]) for s in bench.data("md30.slippery")] == [("end", 0.1)]


async def test_numbers_that_the_time_cannot_hold_are_not_taken_for_the_count(bench):
    async with bench.device("driver: md30, interval: 1s"):
        first = (await start_stream(bench.cable)).number
        await asyncio.sleep(4)
        bench.cable.send(reading(first + 160, analysis_count=2263 + 160))
        await asyncio.sleep(0.1)
    assert bench.data("md30.missed") == [{"unit": 1, "count": 3, "estimated": True}]
