import asyncio

import pytest

from gateway.devices.sunguide import driver
from gateway.devices.sunguide.simulator import SunGuideSimulator
from gateway.errors import DeviceError
from tests.devices.sunguide.test_codec import EVENT, TIME, H

TCP = "driver: sunguide, port: 'tcp://dev:4001'"
ONE = f"{TCP}, stations: [{{plc: 258, unit: 772}}]"
RAMP = "{plc: 1, unit: 2, name: ramp, position: {lat: 26.1, lon: -80.4}}"
TWO = f"{TCP}, stations: [{{plc: 1, unit: 1}}, {RAMP}]"
ZONE = "timezone: UTC"
POLL = H("ff 0102 0304 81 00 00")
NORMAL, TRIPPED = H("ff 0102 0304 91 02 00 00 00"), H("ff 0102 0304 91 02 01 01 02")


def plc(bench, **options):
    return bench.simulate(
        SunGuideSimulator, **{"crash_every": "0s", "cleared_after": "0s"} | options
    )


def alarms(bench):
    return [record for record in bench.records() if record.priority == "alarm"]


def qualifiers(bench):
    return [data[5] for data in bench.cable.said]


async def test_an_event_is_an_alarm_on_disk_at_once_with_its_stations_name_and_place(bench):
    barrier = plc(bench)
    async with bench.device(TWO, f"{ZONE}\nposition: {{source: fixed, lat: 1, lon: 2}}"):
        await asyncio.sleep(2.3)
        barrier.crash((1, 2))
        barrier.crash((1, 1))
        await asyncio.sleep(0.01)
        assert [(a.data["name"], a.position.lat, a.data["found_by"]) for a in alarms(bench)] == [
            ("ramp", 26.1, "event"),
            (None, 1, "event"),
        ]
        await asyncio.sleep(600)
    assert len(alarms(bench)) == 2
    assert set(qualifiers(bench)) == {0x81, 0x84}  # it never resets a station unasked


async def test_a_switch_that_trips_during_an_outage_is_reported_once_and_so_is_its_return(bench):
    barrier = plc(bench)
    async with bench.device(TWO):
        await asyncio.sleep(7)
        bench.cable.unplug()
        barrier.crash((1, 2))
        await asyncio.sleep(60)
        bench.cable.plugged = True
        await asyncio.sleep(30)
    async with bench.device(TWO):
        await asyncio.sleep(30)
        assert (await bench.send("reset", station="ramp"))["switch"] == "normal"
        bench.cable.unplug()
        barrier.crash((1, 2))
        bench.cable.plugged = True
        await asyncio.sleep(30)
    found = [(a.data["unit"], a.data["found_by"], a.data["device_time"]) for a in alarms(bench)]
    assert found == [(2, "poll", None)] * 2
    assert bench.values("sunguide.normal", "unit") == [2]


async def test_an_event_from_a_stranger_with_an_unreadable_time_is_still_an_alarm(bench):
    async with bench.device(ONE):
        bench.cable.send(H("ff 0009 0009 93 10 01 01") + b"\0" * 14 + b"\2")
        await asyncio.sleep(0.1)
    assert [(a.data["plc"], a.data["device_time"]) for a in alarms(bench)] == [(9, None)]


async def test_a_test_event_is_no_alarm_nor_is_the_switch_that_it_leaves(bench):
    async with bench.device(ONE):
        await bench.cable.expect(POLL)
        bench.cable.send(EVENT.replace(b"\x93", b"\x94") + TRIPPED + NORMAL)
        await asyncio.sleep(0.1)
        assert not alarms(bench)
        bench.cable.send(TRIPPED)
        await asyncio.sleep(0.1)
    assert bench.values("sunguide.event", "test") == [True, False]
    assert bench.values("sunguide.normal", "after_test") == [True]


async def test_failed_lamps_and_switches_are_recorded_once(bench):
    plc(bench, failed_lamps="1", failed_switches="2")
    async with bench.device(TWO):
        await asyncio.sleep(60)
    assert [(s["unit"], s["failed"]) for s in bench.data("sunguide.status")] == [
        (1, ["lamp"]),
        (2, ["switch"]),
    ]


async def test_a_dead_plc_does_not_slow_the_polls_of_many_others(bench):
    barrier = plc(bench, plcs="1,2,3", units="1,2,3,4,5,6,7,8")
    stations = ", ".join(f"{{plc: {p}, unit: {u}}}" for p in (1, 2, 3, 4) for u in range(1, 9))
    async with bench.device(f"{TCP}, stations: [{stations}]"):
        await asyncio.sleep(60)
        barrier.stations[3, 8].switch = 1
        await asyncio.sleep(5.1)
        assert [(a.data["plc"], a.data["unit"]) for a in alarms(bench)] == [(3, 8)]
        barrier.drift[4] = barrier.drift[1]
        barrier.stations |= {(4, unit): type(barrier.stations[1, 1])() for unit in range(1, 9)}
        await asyncio.sleep(5.1)
    assert [(s["plc"], s["answering"]) for s in bench.data("sunguide.station")] == [
        (4, False)
    ] * 8 + [(4, True)] * 8


async def test_many_connections_are_served_side_by_side(bench):
    barriers = [bench.simulate(SunGuideSimulator, f"b{n}", crash_every="0s") for n in range(20)]
    block = "  b{0}: {{driver: sunguide, port: 'tcp://b{0}:1', stations: [{{plc: 1, unit: 1}}]}}\n"
    async with bench.run("devices:\n" + "".join(map(block.format, range(20)))):
        for barrier in barriers:
            barrier.crash((1, 1))
        await asyncio.sleep(20)
    assert sorted(alarm.device for alarm in alarms(bench)) == sorted(f"b{n}" for n in range(20))


async def test_a_half_open_connection_is_replaced(bench):
    plc(bench)
    async with bench.device(TWO):
        await asyncio.sleep(7)
        bench.cable.device.close()  # the far end forgets us, and says nothing
        await asyncio.sleep(30)
    assert bench.cable.openings == 2
    assert bench.values("gateway.link", "state") == ["up", "silent", "up"]


async def test_clocks_are_set_from_a_trusted_time_only_on_connect_and_daily(bench, monkeypatch):
    monkeypatch.setattr(driver, "SYNC_INTERVAL", driver.SYNC_INTERVAL / 24)  # a day takes too long
    bench.synchronised = False
    barrier = plc(bench, drift_s=900, timezone="America/New_York")
    async with bench.device(f"{TWO}, poll: 1h", "timezone: America/New_York"):
        await asyncio.sleep(80)
        with pytest.raises(DeviceError, match="unverified"):
            await bench.send("sync-clock", unit=1)
        assert 0x84 not in qualifiers(bench)
        bench.synchronised = True
        await asyncio.sleep(10)
        assert abs(barrier.drift[1].total_seconds()) <= 1
        await asyncio.sleep(3600)
    assert [time[:16] for time in bench.values("sunguide.clock_sync", "device_time")] == [
        "2027-01-15T01:01",
        "2027-01-15T02:00",
    ]


@pytest.mark.parametrize(("option", "value"), [("checksum", "message"), ("byte_order", "little")])
async def test_the_setting_that_would_mend_the_frames_is_named(bench, logs, option, value):
    barrier = plc(bench, **{option: value})
    async with bench.device(TWO):
        for _ in range(4):
            barrier.crash((1, 1))
            await asyncio.sleep(1)
    assert [f"`{option}: {value}`" in text for text in bench.values("gateway.advice", "text")] == [
        True
    ]
    assert any(f"{option}: {value}" in entry["event"] for entry in logs)
    async with bench.device(f"{TWO}, {option}: {value}"):
        assert (await bench.send("status", unit=1))["switch"] == "event"


@pytest.mark.parametrize(
    ("command", "arguments", "request_"),
    [
        ("status", {}, POLL),
        ("enhanced-status", {}, H("ff 0102 0304 82 00 00")),
        ("reset", {}, H("ff 0102 0304 83 00 00")),
        ("sync-clock", {}, H("ff 0102 0304 84 0e") + TIME + H("b8")),
        ("power-on-reset", {}, H("ff 0102 0304 85 00 00")),
        ("set-switch", {"state": "event"}, H("ff 0102 0304 86 01 01 01")),
        ("set-lamp", {"state": "normal"}, H("ff 0102 0304 87 01 00 00")),
        (
            "schedule-test",
            {"at": "2027-01-15T07:00+01:00"},
            H("ff 0102 0304 88 0e") + TIME + H("b8"),
        ),
    ],
)
async def test_each_of_the_eight_requests_is_a_command_and_none_raises_an_alarm(
    bench, command, arguments, request_
):
    plc(bench, plcs="258", units="772")
    async with bench.device(f"{ONE}, sync_clock: false"):
        bench.cable.from_gateway.clear()
        await bench.send(command, **arguments)
        assert bench.cable.said[0] == request_
        await asyncio.sleep(20)
    assert not alarms(bench)


async def test_the_enhanced_status_has_the_plcs_text(bench):
    plc(bench)
    async with bench.device(TWO):
        assert (await bench.send("enhanced-status", unit=2))[
            "diagnostic"
        ] == "SIMULATED, SUPPLY 24.1 V"
        with pytest.raises(DeviceError, match="say which station: plc=1 unit=1; plc=1 unit=2"):
            await bench.send("status")


async def test_the_self_test_reports_that_its_event_came_back(bench):
    plc(bench, drift_s=-7200)
    async with bench.device(TWO, ZONE):
        answer = await bench.send("self-test", unit=2)
        await asyncio.sleep(30)
    assert (answer["came_back"], answer["test"], answer["unit"]) == (True, True, 2)
    assert answer["name"] == bench.data("sunguide.event")[0]["name"] is not None
    assert not alarms(bench)


async def test_the_self_test_reports_that_it_did_not(bench):
    plc(bench, drift_s=-7200)
    async with bench.device(f"{TWO}, sync_clock: false"):
        with pytest.raises(DeviceError, match="no test event came back within 30 s"):
            await bench.send("self-test", unit=2)


async def test_a_long_list_of_dead_stations_does_not_hide_a_live_one_behind_it(bench):
    plc(bench, plcs="99", units="1").stations[99, 1].switch = 1
    dead = [(1, unit) for unit in range(1, 41)] + [(number, 1) for number in range(2, 30)]
    stations = ", ".join(f"{{plc: {p}, unit: {u}}}" for p, u in [*dead, (99, 1)])
    async with bench.device(f"{TCP}, stations: [{stations}]"):
        await asyncio.sleep(40)
        assert [alarm.data["plc"] for alarm in alarms(bench)] == [99]
        await asyncio.sleep(400)
    assert len(bench.data("sunguide.station")) == len(dead)


async def test_a_switch_that_is_slow_to_follow_set_switch_raises_no_alarm(bench):
    async with bench.device(f"{ONE}, sync_clock: false"):
        await bench.cable.expect(POLL)
        bench.cable.send(NORMAL)
        command = asyncio.create_task(bench.send("set-switch", state="event"))
        await bench.cable.expect(POLL)
        bench.cable.send(NORMAL)
        await command
        await bench.cable.expect(POLL, within=6)
        bench.cable.send(TRIPPED)
        await asyncio.sleep(1)
    assert not alarms(bench)


async def test_a_plc_that_comes_up_later_gets_the_time(bench):
    async with bench.device(f"{TWO}, silence: 1h", ZONE):
        await bench.cable.hear(60)
        barrier = plc(bench, drift_s=9000)
        await asyncio.sleep(20)
    assert abs(barrier.drift[1].total_seconds()) <= 1
