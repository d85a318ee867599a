import asyncio
import base64
import itertools
from datetime import datetime

import pytest

from gateway import tasks
from gateway.devices.adec import camera
from gateway.devices.adec.simulator import AdecSimulator
from gateway.errors import DeviceError
from tests.devices.adec.test_codec import SITOS_VEHICLE, VEHICLE, H, long_frame, reply
from tests.support.bench import START

E5 = b"\xe5"
POLL_1, POLL_0 = H("10 78 01 79 16"), H("10 58 01 59 16")


def bus(*addresses, model="tdc3-8", more=""):
    detectors = ", ".join(f"{{address: {address}, model: {model}}}" for address in addresses)
    return f"driver: adec, detectors: [{detectors}]{more}"


def counters(bench, address=1):
    return [each["counter"] for each in bench.data("adec.vehicle") if each["address"] == address]


async def let_the_road_empty(road):
    for detector in road.detectors.values():
        detector.catch_up()
        detector.per_hour = 0
    await asyncio.sleep(15)


async def exchange(cable, request, answer):
    assert await cable.next_write() == request
    cable.send(answer)


async def test_the_bit_starts_at_one_toggles_on_a_reply_and_stays_on_a_retry(bench):
    cable = bench.cable
    async with bench.device(bus(1)):
        await exchange(cable, POLL_1, E5)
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
        assert await bench.cable.hear(10) == b""
        bench.disk.failing = False
        assert await bench.cable.next_write() == POLL_0
        assert counters(bench) == [4]


async def test_after_a_restart_it_repeats_the_bit_that_was_unanswered_and_does_not_reset(bench):
    async with bench.device(bus(1)):
        await exchange(bench.cable, POLL_1, E5)
        await exchange(bench.cable, POLL_0, b"")
    async with bench.device(bus(1)):
        await exchange(bench.cable, POLL_0, VEHICLE)


async def test_it_recovers_from_the_sitos_restart_as_the_trace_of_7_1_does(bench):
    cable, zero, one = bench.cable, H("10 58 03 5B 16"), H("10 78 03 7B 16")
    async with bench.device(bus(3)):
        await exchange(cable, one, E5)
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
        await exchange(cable, POLL_1, H("68 03 03 68 08 01 08 11 16"))
        await exchange(cable, POLL_0, E5)
        await exchange(cable, H("10 49 01 4A 16"), H("68 03 03 68 0B 01 00 0C 16"))
        await exchange(cable, POLL_1, E5)
        await exchange(cable, POLL_0, E5)
    assert bench.values("adec.status", "flags") == [["ultrasonic"], []]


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
        await exchange(cable, H("10 78 04 7C 16"), E5)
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
        assert bench.cable.said[1:] == [request_]
        await asyncio.sleep(30)
        await let_the_road_empty(road)
    assert {key: result[key] for key in answer} == answer
    assert [after - before for before, after in itertools.pairwise([0, *counters(bench)])] == [
        1
    ] * road.detectors[1].counter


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


async def test_a_reset_that_is_not_answered_leaves_the_bit_and_is_not_repeated_soon(bench):
    async with bench.device(bus(1)):
        await exchange(bench.cable, POLL_1, E5)
        await asyncio.sleep(9)
    assert set(bench.cable.said[1:]) == {POLL_0, H("10 40 01 41 16")}
    assert bench.cable.said.count(H("10 40 01 41 16")) == 1


async def test_a_detector_whose_replies_are_all_damaged_is_reported(bench):
    async with bench.device(bus(1)):
        for _ in range(14):
            await exchange(bench.cable, POLL_1, VEHICLE[:-2] + b"\0\x16")
    assert bench.values("adec.detector", "answering") == [False]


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
        await exchange(bench.cable, H("10 78 04 7C 16"), E5)
        command = asyncio.create_task(bench.send("picture"))
        await exchange(bench.cable, long_frame(0x53, 4, 0x50, 1), long_frame(3, 4, 0x54, 1))
        await exchange(bench.cable, long_frame(0x73, 4, 0x50, 1), b"")
        command.cancel()


async def test_a_vehicle_that_waited_through_a_stop_has_no_passing_time(bench):
    bench.simulate(AdecSimulator, addresses="1")
    await asyncio.sleep(3600)
    async with bench.device(bus(1)):
        await asyncio.sleep(30)
    assert [time is None for time in bench.values("adec.vehicle", "passed_at")[:5]] == [
        True
    ] * 4 + [False]
