import asyncio
from datetime import UTC, datetime, timedelta

import pytest

from gateway.devices.md30.simulator import Md30Simulator
from gateway.position import nmea
from gateway.position.clock import Clock, kernel_synchronised
from tests.support.bench import START

ERA = timedelta(weeks=1024)


def clock_after(*times, synchronised=False):
    """The system clock starts in 1970, and a fix comes each second."""
    clock = Clock(lambda: 0, lambda: synchronised)
    for second, time in enumerate(times):
        clock.hear_gps(time, second)
    clock.review(len(times))
    return clock


def ticking(start, count=3):
    return [start + timedelta(seconds=second) for second in range(count)]


def test_the_kernel_is_asked_without_error():
    assert kernel_synchronised() in (True, False)


@pytest.mark.parametrize(
    ("times", "source"),
    [
        (ticking(START), "gps"),
        (ticking(START, 2), "unverified"),
        ([START] * 5, "unverified"),
        ([*ticking(START, 2), START + timedelta(hours=1)], "unverified"),
        (ticking(START - ERA), "gps"),
        (ticking(datetime(2010, 4, 3, tzinfo=UTC)), "unverified"),
        (ticking(datetime(1999, 8, 22, tzinfo=UTC)), "unverified"),
    ],
)
def test_gps_time_is_used_once_several_believable_fixes_agree(times, source):
    clock = clock_after(*times)
    assert (clock.source, clock.time(0)) == (
        source,
        START if source == "gps" else datetime(1970, 1, 1, tzinfo=UTC),
    )


def test_a_synchronised_system_clock_comes_first():
    assert clock_after(*ticking(START), synchronised=True).source == "ntp"


def test_one_wild_fix_does_not_move_the_time():
    times = ticking(START, 6)
    times[4] += timedelta(days=1)
    assert clock_after(*times).time(0) == START


@pytest.mark.parametrize("step", [3600, -3600])
async def test_a_step_of_the_system_clock_is_recorded_and_disturbs_no_timer(bench, step):
    bench.simulate(Md30Simulator)
    async with bench.device("driver: md30, mode: poll, interval: 1s"):
        await asyncio.sleep(5.5)
        bench.system_offset += step
        await asyncio.sleep(5)
    assert [(c["source"], c["offset_s"]) for c in bench.data("gateway.clock")] == [
        ("ntp", 0),
        ("ntp", step),
    ]
    assert bench.values("md30.reading", "count") == pytest.approx(range(0, 440, 40), abs=1)


async def test_a_rollover_is_mended_from_the_last_trusted_time_after_a_boot_in_1970(bench):
    later = START + timedelta(days=3 * 365)
    bench.system_offset = later.timestamp()
    async with bench.run("position: {source: nmea, port: dev}"):
        pass
    bench.system_offset, bench.synchronised = 0, False
    async with bench.run("position: {source: nmea, port: dev}"):
        for time in ticking(later - ERA, 5):
            bench.cable.send(
                nmea.encode(f"GPRMC,{time:%H%M%S},A,4600.0,N,00700.0,E,0,0,{time:%d%m%y},,")
            )
            await asyncio.sleep(1)
    changes = bench.records("gateway.clock")
    assert [(c.clock, c.time.year) for c in changes] == [
        ("ntp", 2030),
        ("unverified", 1970),
        ("gps", 2030),
    ]
    assert changes[-1].data["offset_s"] == pytest.approx(later.timestamp(), abs=1)
