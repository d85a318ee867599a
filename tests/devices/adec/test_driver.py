import asyncio
import base64
import itertools
from datetime import datetime

import pytest

from gateway import tasks
from gateway.devices.adec.simulator import AdecSimulator
from tests.devices.adec.script import (
    ASK_STATUS,
    E5,
    POLL_0,
    POLL_1,
    RESET,
    bus,
    counters,
    exchange,
    let_the_road_empty,
    meet,
    tell_status,
)
from tests.devices.adec.test_codec import SITOS_VEHICLE, VEHICLE, H, long_frame, reply
from tests.support.bench import START


async def test_the_bit_starts_at_one_toggles_on_a_reply_and_stays_on_a_retry(bench):
    cable = bench.cable
    async with bench.device(bus(1)):
        await meet(cable)
        await exchange(cable, POLL_0, VEHICLE[:-2] + b"\0\x16")
        await exchange(cable, POLL_0, b"")
        await exchange(cable, POLL_0, VEHICLE)
        await exchange(cable, POLL_1, VEHICLE)
        await exchange(cable, POLL_0, E5)
    assert counters(bench) == [4]


async def test_the_bit_is_toggled_only_once_the_reply_is_on_disk(bench):
    async with bench.device(bus(1)):
        bench.disk.failing = True
        await exchange(bench.cable, POLL_1, VEHICLE)
        await tell_status(bench.cable)
        assert await bench.cable.hear(10) == b""
        bench.disk.failing = False
        assert await bench.cable.next_write() == POLL_0
        assert counters(bench) == [4]


async def test_after_a_restart_it_repeats_the_bit_that_was_unanswered_and_does_not_reset(bench):
    async with bench.device(bus(1)):
        await meet(bench.cable)
        await exchange(bench.cable, POLL_0, b"")
    async with bench.device(bus(1)):
        await tell_status(bench.cable)
        await exchange(bench.cable, POLL_0, VEHICLE)


async def test_it_recovers_from_the_sitos_restart_as_the_trace_of_7_1_does(bench):
    cable, zero, one = bench.cable, H("10 58 03 5B 16"), H("10 78 03 7B 16")
    async with bench.device(bus(3)):
        await meet(cable, 3)
        await exchange(cable, zero, E5)
        await exchange(cable, one, E5)
        for _ in range(6):
            await exchange(cable, zero, b"")
        await exchange(cable, H("10 40 03 43 16"), E5)
        await exchange(cable, one, H("68 03 03 68 00 03 00 03 16"))
        await exchange(cable, zero, E5)
        await exchange(cable, one, SITOS_VEHICLE)
        await asyncio.sleep(0.1)
    assert counters(bench, 3) == [134]


async def test_a_detector_that_answers_badly_is_never_reset(bench):
    async with bench.device(bus(1)):
        for _ in range(20):
            await exchange(bench.cable, POLL_1, VEHICLE[:-2] + b"\0\x16")


async def test_e5_after_a_flag_is_settled_with_a_status_request(bench):
    cable = bench.cable
    async with bench.device(bus(1)):
        await meet(cable)
        await exchange(cable, POLL_0, E5)
        await exchange(cable, POLL_1, H("68 03 03 68 08 01 08 11 16"))
        await exchange(cable, POLL_0, E5)
        await exchange(cable, ASK_STATUS, H("68 03 03 68 0B 01 00 0C 16"))
        await exchange(cable, POLL_1, E5)
        await exchange(cable, POLL_0, E5)
    assert bench.values("adec.status", "flags") == [[], ["ultrasonic"], []]


async def test_a_late_e5_is_not_credited_to_the_next_detector(bench):
    cable, second = bench.cable, H("10 78 02 7A 16")
    async with bench.device(bus(1, 2)):
        await exchange(cable, POLL_1, b"")
        await exchange(cable, POLL_1, b"")
        await exchange(cable, second, E5)  # the first detector's, late; the second's reply is lost
        await exchange(cable, second, reply(7, 50, address=2))
        await asyncio.sleep(0.1)
    assert counters(bench, 2) == [7]


async def test_a_late_reply_is_recorded_for_the_detector_that_sent_it(bench):
    cable = bench.cable
    async with bench.device(bus(1, 2)):
        await exchange(cable, POLL_1, b"")
        await exchange(cable, POLL_1, b"")
        await exchange(cable, H("10 78 02 7A 16"), VEHICLE + E5)
        await cable.expect(POLL_1)
    assert (counters(bench, 1), counters(bench, 2)) == ([4], [])


async def test_frames_are_33_bit_times_apart(bench):
    road = bench.simulate(AdecSimulator, addresses="1,2,3")
    async with bench.device(bus(1, 2, 3)):
        await asyncio.sleep(3)
    replies = [at + 0.001 for at, _ in bench.cable.device.written]
    requests = [at for at, _ in bench.cable.from_gateway][1:]
    assert (
        min(after - before for before, after in zip(replies, requests, strict=False))
        >= 33 / 9600 - 1e-6
    )
    assert len(replies) >= 6 * len(road.detectors)


@pytest.mark.parametrize(
    "faults", [{"echo": True}, {"delay": "110ms"}, {"delay": "300ms"}, {"noise": 0.1, "tear": 0.05}]
)
async def test_no_vehicle_is_lost_to_echo_delay_or_noise(bench, faults):
    road = bench.simulate(AdecSimulator, faults=faults, per_hour=600)
    async with bench.device(bus(1, 2)):
        await asyncio.sleep(600)
        await let_the_road_empty(road)
    for address, detector in road.detectors.items():
        assert counters(bench, address) == list(range(1, detector.counter + 1))


async def test_an_echo_alone_is_no_sign_of_life(bench):
    bench.simulate(AdecSimulator, faults={"echo": True}, addresses="9")
    async with bench.device(bus(1)):
        await asyncio.sleep(20)
    assert [(link["state"], link["reason"][:9]) for link in bench.data("gateway.link")] == [
        ("silent", "no answer")
    ]


@pytest.mark.parametrize("sitos", [False, True])
async def test_stored_plus_missed_equals_passed_across_retries_and_restarts(bench, sitos):
    road = bench.simulate(
        AdecSimulator, faults={"drop": 0.05, "corrupt": 0.05}, addresses="1", sitos=sitos
    )
    detector = road.detectors[1]
    async with bench.device(bus(1)):
        await asyncio.sleep(100)
    before_first = min(counters(bench)) - 1
    for outage in (0, 3, 60):
        await asyncio.sleep(outage)
        async with bench.device(bus(1)):
            await asyncio.sleep(50)
            await let_the_road_empty(road)
            road.restart()
            await asyncio.sleep(2)
            detector.per_hour = 900
            await asyncio.sleep(50)
    async with bench.device(bus(1)):
        await asyncio.sleep(20)
        await let_the_road_empty(road)
    missed = sum(bench.values("adec.missed", "count"))
    assert missed > 0
    assert len(counters(bench)) + missed == len(detector.passed) - before_first
    assert len(bench.data("adec.restart")) == 3


async def test_a_dead_detector_is_tried_rarely_and_found_when_it_returns(bench):
    road = bench.simulate(AdecSimulator)
    road.detectors[2].answering = False
    async with bench.device(bus(1, 2)):
        await asyncio.sleep(100)
        to_dead = sum(data[2] == 2 for data in bench.cable.said)
        road.detectors[2].answering = True
        await asyncio.sleep(15)
    assert to_dead <= 7 + 2 * 10
    assert [(d["address"], d["answering"]) for d in bench.data("adec.detector")] == [
        (2, False),
        (2, True),
    ]
    assert counters(bench, 2)[0] <= road.detectors[2].counter - 3  # its buffer was read, not reset


async def test_eight_busy_detectors_a_dead_one_damage_and_a_picture(bench):
    road = bench.simulate(
        AdecSimulator,
        faults={"corrupt": 0.02},
        addresses="1,2,3,4,5,6,7,8",
        model="tdc4-8",
        per_hour=2400,
        paced=True,
        vehicle_bytes=11,
    )
    pictures = []
    async with bench.device(bus(*range(1, 10), model="tdc4-8")):
        while tasks.now() < 900:
            await bench.send("picture", address=3)
            pictures.append(road.detectors[3].camera.last_picture)
        await let_the_road_empty(road)
    vehicles = bench.data("adec.vehicle")
    for address, detector in road.detectors.items():
        stored = [
            (v["counter"], v["speed_kmh"], v["gap_s"]) for v in vehicles if v["address"] == address
        ]
        assert stored == [(n, p.speed_kmh, p.gap_s) for n, (_, p) in enumerate(detector.passed, 1)]
    assert len(vehicles) > 4500
    assert not bench.data("adec.missed")
    assert [
        base64.b64decode(text) for text in bench.values("adec.picture", "jpeg_base64")
    ] == pictures
    assert {len(picture) for picture in pictures} == {12_000}


@pytest.mark.parametrize(("size", "timing"), [(7, "gap"), (11, "stamp")])
async def test_passing_times_are_much_finer_than_the_poll(bench, size, timing):
    road = bench.simulate(AdecSimulator, addresses="1", vehicle_bytes=size, per_hour=1200)
    async with bench.device(bus(1, more=", poll: 2s")):
        await asyncio.sleep(600)
    vehicles = bench.data("adec.vehicle")
    errors = [
        abs((datetime.fromisoformat(vehicle["passed_at"]) - START).total_seconds() - truth)
        for vehicle, (truth, _) in zip(vehicles, road.detectors[1].passed, strict=False)
    ]
    assert max(errors) < 2
    assert max(errors[50:]) < 0.1
    assert [vehicle["timing"] for vehicle in vehicles[:3]] == ["poll", timing, timing]


async def test_summaries_add_up_and_are_marked_when_incomplete(bench):
    road = bench.simulate(AdecSimulator, addresses="1")
    await asyncio.sleep(5)
    async with bench.device(bus(1)):
        await asyncio.sleep(185)
        road.detectors[1].answering = False
        await asyncio.sleep(30)
        road.detectors[1].answering = True
        await asyncio.sleep(100)
    summaries = bench.data("adec.summary")
    assert [each["incomplete"] for each in summaries] == [True, False, False, True, False, True]
    truth = [passage for time, passage in road.detectors[1].passed if 120 <= time < 180]
    third = summaries[2]
    assert (third["start"], third["duration_s"]) == ("2027-01-15T06:02:00.000Z", 60)
    assert (third["count"], third["flow_per_h"]) == (len(truth), 60 * len(truth))
    assert third["mean_speed_kmh"] == round(sum(p.speed_kmh for p in truth) / len(truth), 1)
    assert third["occupancy_pct"] == round(sum(p.occupancy_s for p in truth) / 0.6, 1)
    assert third["classes"]["car"] == sum(p.class_code == 7 for p in truth)
    assert sum(each["count"] for each in summaries) == len(counters(bench))


@pytest.mark.parametrize(
    ("command", "arguments", "request_", "answer"),
    [
        ("status", {}, H("10 49 01 4A 16"), {"flags": []}),
        ("tick", {}, H("10 44 01 45 16"), {"seconds": pytest.approx(0.1, abs=0.01)}),
        ("reset", {}, H("10 40 01 41 16"), {"acknowledged": True}),
        (
            "set-direction",
            {"mode": "frontfire"},
            long_frame(0x53, 1, 0x00, 0),
            {"acknowledged": True},
        ),
        (
            "set-direction",
            {"mode": "backfire"},
            long_frame(0x53, 1, 0x00, 1),
            {"acknowledged": True},
        ),
        ("enable-status", {}, long_frame(0x53, 1, 0x01, 1), {"acknowledged": True}),
        ("clear-wrong-way", {}, long_frame(0x53, 1, 0x0E, 0), {"acknowledged": True}),
        ("static-info", {}, long_frame(0x53, 1, 0x0F, 1), {"acknowledged": True}),
        ("dynamic-info", {}, long_frame(0x53, 1, 0x0F, 2), {"acknowledged": True}),
        ("reset-sync-timer", {}, long_frame(0x53, 1, 0x0F, 3), {"acknowledged": True}),
        ("camera-status", {}, long_frame(0x53, 1, 0x10), {"triggers": ["wrong_way", "queue"]}),
        ("release-picture", {}, long_frame(0x53, 1, 0x50, 2), {"flags": []}),
        ("reset-camera-link", {}, long_frame(0x53, 1, 0x50, 3), {"flags": []}),
        ("reset-camera", {}, long_frame(0x53, 1, 0x50, 4), {"flags": []}),
    ],
)
async def test_each_command_is_as_specified_and_costs_no_vehicle(
    bench, command, arguments, request_, answer
):
    road = bench.simulate(AdecSimulator, addresses="1", model="tdc4-8", automatic_pictures=True)
    async with bench.device(bus(1, model="tdc4-8")):
        await asyncio.sleep(0.09)
        result = await bench.send(command, **arguments)
        assert bench.cable.said[2:] == [request_]
        await asyncio.sleep(30)
        await let_the_road_empty(road)
    assert {key: result[key] for key in answer} == answer
    assert [after - before for before, after in itertools.pairwise([0, *counters(bench)])] == [
        1
    ] * road.detectors[1].counter


async def test_a_reset_that_is_not_answered_leaves_the_bit_and_is_not_repeated_soon(bench):
    async with bench.device(bus(1)):
        await meet(bench.cable)
        await asyncio.sleep(9)
    assert set(bench.cable.said[1:]) == {POLL_0, ASK_STATUS, RESET}
    assert bench.cable.said.count(RESET) == 1


async def test_a_detector_whose_replies_are_all_damaged_is_reported(bench):
    async with bench.device(bus(1)):
        for _ in range(14):
            await exchange(bench.cable, POLL_1, VEHICLE[:-2] + b"\0\x16")
    assert bench.values("adec.detector", "answering") == [False]


async def test_a_vehicle_that_waited_through_a_stop_has_no_passing_time(bench):
    bench.simulate(AdecSimulator, addresses="1")
    await asyncio.sleep(3600)
    async with bench.device(bus(1)):
        await asyncio.sleep(30)
    assert [time is None for time in bench.values("adec.vehicle", "passed_at")[:5]] == [
        True
    ] * 4 + [False]
