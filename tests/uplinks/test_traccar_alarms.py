"""The real daemon and transport in virtual time, against a stand-in for Traccar."""

import asyncio
import contextlib

import pytest

from gateway import tasks
from gateway.devices.sunguide.simulator import SunGuideSimulator
from gateway.position.simulator import GpsSimulator
from gateway.uplinks.base import KeptError
from gateway.uplinks.http import Response
from gateway.uplinks.traccar import TraccarTransport
from tests.spool.test_spool import Emergency
from tests.support.traccar import Traccar

UPLINK = "uplinks: {map: {kind: traccar, url: 'http://map'}}\n"
BARRIER = "devices: {b: {driver: sunguide, port: b, stations: [{plc: 1, unit: 1}]}}\n"
FIXED = "position: {source: fixed, lat: 1, lon: 2}\n"
MOVING = "position: {source: nmea, port: gps, track: {every: 1s}}\n"


@pytest.fixture
def traccar(monkeypatch):
    traccar = Traccar()
    traccar.latency, traccar.reachable = 0.2, True

    async def post(self, query):
        await asyncio.sleep(traccar.latency / 2)
        if not traccar.reachable:
            raise KeptError("no coverage")
        traccar.take(query)
        await asyncio.sleep(traccar.latency / 2)
        return Response(200, "", 0)

    monkeypatch.setattr(TraccarTransport, "post", post)
    monkeypatch.setattr(TraccarTransport, "connected", lambda _: contextlib.nullcontext())
    return traccar


def barrier_of(bench):
    return bench.simulate(SunGuideSimulator, "b", units="1", crash_every="0s", cleared_after="5s")


async def hit(barrier, times=1):
    for _ in range(times):
        await asyncio.sleep(20)
        barrier.crash((1, 1))
        await asyncio.sleep(20)


async def with_backlog(bench, seconds):
    bench.simulate(GpsSimulator, "gps")
    async with bench.run(MOVING):
        await asyncio.sleep(seconds)


@pytest.mark.parametrize("position", [FIXED, ""])
@pytest.mark.parametrize("how", ["live", "from a backlog", "with restarts", "with the clock ahead"])
async def test_three_hits_of_one_barrier_raise_three_alarms(bench, traccar, position, how):
    barrier, text = barrier_of(bench), position + BARRIER
    traccar.latency = 0
    if how in ("live", "from a backlog"):
        async with bench.run(text + (UPLINK if how == "live" else "")):
            await hit(barrier, 3)
    else:
        for _ in range(3):
            async with bench.run(text + UPLINK):
                await hit(barrier)
            bench.system_offset -= 3600 if how == "with the clock ahead" else 0
    async with bench.run(text + UPLINK):
        await asyncio.sleep(20)
    hits = bench.records("sunguide.event")
    assert len(hits) == 3
    assert sorted(record for _, record in traccar.alarms) == sorted(each.id for each in hits)
    assert {each.place for each in traccar.stored} == {(1, 2) if position else (0, 0)}
    times = {str(int(each.time.timestamp())) for each in bench.records()}
    assert {each.query["timestamp"] for each in traccar.stored} <= times


async def test_an_alarm_and_the_current_position_do_not_wait_for_a_backlogs_end(bench, traccar):
    bench.simulate(GpsSimulator, "gps")
    traccar.latency, traccar.reachable, barrier = 0.5, False, barrier_of(bench)
    async with bench.run(MOVING + BARRIER + UPLINK) as daemon:
        await asyncio.sleep(400)
        traccar.reachable = True
        await asyncio.sleep(15)
        assert bench.now - traccar.latest.fix_time < 30
        await hit(barrier, 2)
        assert (await daemon.status())["uplinks"]["map"]["backlog"] > 100
    start = bench.now - tasks.now()
    made = {each.id: each.time.timestamp() - start for each in bench.records("sunguide.event")}
    assert [raised - made[record] < 6 for raised, record in traccar.alarms] == [True, True]


async def test_alarms_that_keep_coming_do_not_stop_the_track(bench, traccar):
    await with_backlog(bench, 60)
    async with bench.run(FIXED + UPLINK) as daemon:
        for _ in range(60):
            daemon._own.emit(Emergency())
            await asyncio.sleep(2)
        track = {each.id for each in bench.records("gateway.position")}
        assert len(track) > 10
        assert track <= {each.query.get("record") for each in traccar.stored}
        await asyncio.sleep(10)
    assert len(traccar.alarms) == 60
