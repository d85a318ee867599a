"""Wrong-way drivers, queues and their pictures."""

import asyncio
import base64

import pytest

from gateway.devices.adec import camera
from gateway.devices.adec.simulator import AdecSimulator
from gateway.errors import DeviceError
from tests.devices.adec.script import (
    E5,
    bus,
    counters,
    exchange,
    let_the_road_empty,
    meet,
)
from tests.devices.adec.test_codec import H, long_frame


async def test_a_queue_starts_and_ends_and_its_reports_are_not_vehicles(bench):
    road = bench.simulate(AdecSimulator, addresses="1")
    async with bench.device(bus(1)):
        await asyncio.sleep(70)
        road.detectors[1].queue(30)
        await asyncio.sleep(60)
        await let_the_road_empty(road)
    start, end = bench.data("adec.queue")
    assert (start["state"], end["state"], end["incident"]) == ("start", "end", start["incident"])
    assert end["duration_s"] == pytest.approx(30, abs=1)
    assert counters(bench) == list(range(1, road.detectors[1].counter + 1))
    assert 50 <= bench.values("adec.summary", "occupancy_pct")[1] <= 60


@pytest.mark.parametrize("automatic", [False, True])
async def test_a_wrong_way_alarm_does_not_wait_for_its_picture(bench, automatic):
    road = bench.simulate(
        AdecSimulator, addresses="1", model="tdc4-8", paced=True, automatic_pictures=automatic
    )
    detector = road.detectors[1]
    place = "name: ramp, position: {lat: 26.1, lon: -80.4}"
    async with bench.device(f"driver: adec, detectors: [{{address: 1, model: TDC4-8, {place}}}]"):
        await asyncio.sleep(5)
        detector.wrong_way()
        at_the_moment = detector.camera.picture
        await asyncio.sleep(0.6)
        (alarm,) = bench.records("adec.wrong_way")
        assert not bench.records("adec.picture")
        await asyncio.sleep(40)
    (picture,) = bench.data("adec.picture")
    assert (alarm.priority, alarm.data["name"], alarm.position.lat) == ("alarm", "ramp", 26.1)
    assert (picture["incident"], picture["trigger"]) == (alarm.data["incident"], "wrong_way")
    assert base64.b64decode(picture["jpeg_base64"]) == (
        at_the_moment or detector.camera.last_picture
    )
    assert detector.camera.picture is None  # released


async def test_two_wrong_way_drivers_on_an_empty_road_are_two_alarms(bench):
    road = bench.simulate(AdecSimulator, addresses="1", per_hour=0)
    async with bench.device(bus(1)):
        for _ in range(2):
            road.detectors[1].wrong_way()
            await asyncio.sleep(2)
    assert len(bench.records("adec.wrong_way")) == 2


async def test_a_flag_that_stays_up_is_one_alarm_across_restarts(bench):
    bench.simulate(AdecSimulator, addresses="1", per_hour=0, status="0x10")
    for _ in range(2):
        async with bench.device(bus(1, more=", clear_wrong_way: false")):
            await asyncio.sleep(10)
    assert len(bench.records("adec.wrong_way")) == 1


async def test_a_queue_takes_a_picture_unless_that_is_switched_off(bench):
    road = bench.simulate(AdecSimulator, model="tdc4-2", queue_every="60s")
    detectors = "{address: 1, model: tdc4-2}, {address: 2, model: tdc4-2, pictures: wrong_way}"
    async with bench.device(f"driver: adec, detectors: [{detectors}]"):
        await asyncio.sleep(100)
    assert [(p["address"], p["trigger"]) for p in bench.data("adec.picture")] == [(1, "queue")]
    assert road.detectors[2].camera.last_picture == b""


@pytest.mark.parametrize(
    ("fault", "value", "reason"),
    [
        ("announced_length", 2**32 - 1, "4294967295 bytes is refused"),
        ("announced_length", 11_990, "12000 bytes came that are not the JPEG of 11990"),
        ("announced_length", 13_000, "busy for 15 s"),
        ("faults", camera.OFFLINE, "offline"),
    ],
)
async def test_a_bad_picture_is_refused_recorded_and_released(bench, fault, value, reason):
    road = bench.simulate(AdecSimulator, addresses="1", model="tdc4-8")
    setattr(road.detectors[1].camera, fault, value)
    async with bench.device(bus(1, model="tdc4-8")):
        with pytest.raises(DeviceError, match=reason):
            await bench.send("picture")
    assert (len(bench.data("adec.picture_failed")), bench.data("adec.picture")) == (1, [])
    assert road.detectors[1].camera.picture is None


async def test_the_picture_trace_of_6_3_is_followed_and_a_packet_out_of_order_is_refused(bench):
    cable = bench.cable
    async with bench.device(bus(4, model="tdc4-8", more=", poll: 2s")):
        await meet(cable, 4)
        await exchange(cable, H("10 58 04 5C 16"), E5)
        command = asyncio.create_task(bench.send("picture"))
        await exchange(
            cable, H("68 04 04 68 73 04 50 01 C8 16"), H("68 04 04 68 03 04 50 01 58 16")
        )
        await exchange(cable, H("68 03 03 68 53 04 60 B7 16"), H("68 03 03 68 03 04 65 6C 16"))
        await exchange(
            cable, H("68 03 03 68 73 04 60 D7 16"), H("68 07 07 68 03 04 61 0000318C 25 16")
        )
        await exchange(
            cable, H("68 03 03 68 53 04 20 77 16"), long_frame(3, 4, 0x21, 0, 0, 0, 2, 255, 216)
        )
        await exchange(
            cable, H("68 03 03 68 73 04 20 97 16"), long_frame(3, 4, 0x21, 0, 2, 0, 1, 0)
        )
        await exchange(
            cable, H("68 04 04 68 53 04 50 02 A9 16"), H("68 04 04 68 03 04 50 02 59 16")
        )
        with pytest.raises(DeviceError, match="packet 2 came where packet 1 was due"):
            await command


@pytest.mark.parametrize("upset", ["outage", "reconnection"])
async def test_a_clear_that_is_lost_is_sent_again_so_that_later_drivers_are_seen(bench, upset):
    road = bench.simulate(AdecSimulator, addresses="1", per_hour=0)
    detector = road.detectors[1]
    async with bench.device(bus(1)):
        detector.wrong_way()
        while not bench.records("adec.wrong_way"):
            await asyncio.sleep(0.001)
        detector.answering = False
        if upset == "reconnection":
            bench.cable.unplug()
        await asyncio.sleep(1.2)
        detector.answering = bench.cable.plugged = True
        for _ in range(3):
            await asyncio.sleep(10)
            detector.wrong_way()
        await asyncio.sleep(5)
    assert len(bench.records("adec.wrong_way")) == 4


@pytest.mark.parametrize("model", ["tdc3-8", "tdc4-8"])
async def test_a_detector_that_counts_only_polls_gives_one_alarm_and_all_its_traffic(bench, model):
    road = bench.simulate(
        AdecSimulator, addresses="1", model=model, counts_user_data=False, paced=True
    )
    async with bench.device(bus(1, model=model)):
        await asyncio.sleep(5)
        road.detectors[1].wrong_way()
        await asyncio.sleep(90)
        await let_the_road_empty(road)
    assert (len(bench.records("adec.wrong_way")), len(bench.records("adec.picture"))) == (
        1,
        model == "tdc4-8",
    )
    assert counters(bench) == list(range(1, road.detectors[1].counter + 1))


@pytest.mark.parametrize("cause", ["interrupted transfer", "unwanted trigger"])
async def test_a_picture_left_in_the_camera_is_not_taken_for_the_next_incidents(bench, cause):
    road = bench.simulate(
        AdecSimulator, addresses="1", model="tdc4-8", paced=True, automatic_pictures=True
    )
    detector = road.detectors[1]
    settings = "driver: adec, detectors: [{address: 1, model: tdc4-8, pictures: wrong_way}]"
    async with bench.device(settings):
        detector.queue(3) if cause == "unwanted trigger" else detector.wrong_way()
        await asyncio.sleep(5)
    old = detector.camera.picture
    async with bench.device(settings):
        await asyncio.sleep(60)
        detector.wrong_way()
        await asyncio.sleep(60)
    stored = [base64.b64decode(text) for text in bench.values("adec.picture", "jpeg_base64")]
    assert stored == [detector.camera.last_picture] != [old]


async def test_a_camera_that_is_busy_is_asked_again_to_take_the_picture(bench):
    async with bench.device(bus(4, model="tdc4-8", more=", poll: 2s")):
        await meet(bench.cable, 4)
        command = asyncio.create_task(bench.send("picture"))
        await exchange(bench.cable, long_frame(0x53, 4, 0x50, 1), long_frame(3, 4, 0x54, 1))
        await exchange(bench.cable, long_frame(0x73, 4, 0x50, 1), b"")
        command.cancel()
