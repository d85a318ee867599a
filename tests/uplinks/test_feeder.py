import asyncio
from datetime import timedelta

import pytest

from gateway import tasks
from gateway.devices.adec.simulator import AdecSimulator
from gateway.devices.clearroads.simulator import ClearRoadsSimulator
from gateway.devices.md30.simulator import Md30Simulator
from gateway.devices.sunguide.simulator import SunGuideSimulator
from gateway.devices.vbs.simulator import VbsSimulator
from gateway.position.simulator import GpsSimulator
from gateway.spool import outbox
from gateway.uplinks.base import Verdict
from tests.devices.clearroads.script import REAL
from tests.support.bench import START

ROAD = "driver: md30, interval: 100ms"
TRUCK = """
position: {source: nmea, port: gps}
devices:
  road: {driver: md30, port: road, interval: 100ms}
  interlock: {driver: vbs, port: interlock}
  barrier: {driver: sunguide, port: barrier, stations: [{plc: 1, unit: 1}]}
"""


def uplink(more="", name="office", host="office"):
    return f"{name}: {{kind: mqtt, url: 'mqtt://{host}', {more}}}"


def uplinks(*blocks):
    return f"uplinks: {{{', '.join(blocks or [uplink()])}}}\n"


def truck(bench):
    bench.simulate(GpsSimulator, "gps")
    bench.simulate(Md30Simulator, "road")
    bench.simulate(VbsSimulator, "interlock", every="5s")
    return bench.simulate(SunGuideSimulator, "barrier", units="1", crash_every="0s")


async def quiet(bench):
    """Let everything be stored and sent. Returns the seqs that then exist."""
    for cable in bench.cables.values():
        cable.unplug()
    await asyncio.sleep(20)
    return [record.seq for record in bench.records()]


async def status(bench, name="office"):
    return (await bench.daemon.status())["uplinks"][name]


@pytest.mark.parametrize("batch", ["", "batch: 50"])
async def test_every_record_arrives_once_through_outages_and_restarts(bench, office, batch):
    bench.simulate(Md30Simulator)
    for _ in range(3):
        async with bench.device(ROAD, uplinks(uplink(batch))):
            for office.reachable in (False, True, False):
                await asyncio.sleep(20)
    office.reachable = True
    async with bench.device(ROAD, uplinks(uplink(batch))):
        stored = await quiet(bench)
        assert (await status(bench))["backlog"] == 0
    assert sorted(office.seqs) == stored
    assert len(stored) > 1800


async def test_status_counts_the_backlog_exactly_and_names_the_error(bench, office, logs):
    office.reachable = False
    truck(bench).crash((1, 1))
    async with bench.run(TRUCK + uplinks()):
        await asyncio.sleep(300.5)
        report = await status(bench)
        assert report["backlog"] == len(bench.records())
    assert (report["state"], report["oldest"]) == ("down", "2027-01-15T06:00:00.000Z")
    assert (report["last_error"], report["confirmed"]) == ("cannot reach the office", 0)
    assert sum(entry["event"].startswith("uplink down") for entry in logs) == 1
    assert bench.values("gateway.uplink", "state") == ["down"]


async def test_after_an_outage_alarms_come_first_then_the_present_then_history(bench, office):
    office.reachable = False
    barrier = truck(bench)
    async with bench.run(TRUCK + uplinks()):
        await asyncio.sleep(300)
        barrier.crash((1, 1))
        bench.cable_at("interlock").unplug()
        await asyncio.sleep(300)
        office.reachable = True
        await asyncio.sleep(10)
    alarm, *present = office.records[:3]
    assert alarm["type"] == "sunguide.event"
    assert [record["type"] for record in present] == ["gateway.link", "gateway.position"]
    assert (present[0]["device"], present[0]["data"]["state"]) == ("interlock", "down")
    assert (present[-1]["time"] > "2027-01-15T06:09:55", office.seqs[3]) == (True, 1)
    assert len(set(office.seqs)) == len(office.seqs)


async def test_a_rate_limit_holds_history_and_never_an_alarm(bench, office):
    office.reachable = False
    barrier = truck(bench)
    async with bench.run(TRUCK + uplinks(uplink("max_rate: 2kB/s"))):
        await asyncio.sleep(120)
        office.reachable = True
        await asyncio.sleep(10)
        before = (await status(bench))["bytes_sent"]
        await asyncio.sleep(100)
        assert (await status(bench))["bytes_sent"] - before == pytest.approx(200_000, rel=0.03)
        barrier.crash((1, 1))
        await asyncio.sleep(0.06)
        assert "sunguide.event" in office.types()
        newest = max(r["time"] for r in office.records if r["type"] == "gateway.position")
        assert newest > "2027-01-15T06:03:40"  # the present keeps coming while history fills in


async def test_a_reporting_interval_holds_routine_records_and_no_alarm(bench, office):
    barrier = truck(bench)
    async with bench.run(TRUCK + uplinks(uplink("interval: 60s, batch: 1000"))):
        await asyncio.sleep(150)
        barrier.crash((1, 1))
        await asyncio.sleep(40)
    assert [round(at) for at, _ in office.messages] == [1, 61, 121, 150, 181]


async def test_each_uplink_has_its_own_filters_and_breath_tests_need_an_opt_in(bench, offices):
    truck(bench)
    blocks = [
        uplink(name="plain", host="plain"),
        uplink("breath_tests: true, devices: interlock", "safety", "safety"),
        uplink("types: [md30.*, vbs.event], exclude_types: md30.status", "road", "road"),
    ]
    async with bench.run(TRUCK + uplinks(*blocks)):
        await asyncio.sleep(30)
        await quiet(bench)
        assert [(await status(bench, name))["backlog"] for name in offices] == [0, 0, 0]
    assert {record.type for record in bench.records()} - offices["plain"].types() == {
        "vbs.event",
        "gateway.stopped",
    }
    assert {record["device"] for record in offices["safety"].records} == {"interlock"}
    assert "vbs.event" in offices["safety"].types()
    assert offices["road"].types() == {"md30.identity", "md30.reading"}


async def test_thinning_sends_one_reading_a_period_of_each_sensor_and_the_spool_keeps_all(
    bench, office
):
    bench.simulate(Md30Simulator, units="1,2")
    async with bench.device(f"{ROAD}, units: [1, 2]", uplinks(uplink("every: 1s"))):
        for office.reachable in (True, False, True):
            await asyncio.sleep(19.95)
        await quiet(bench)
    readings = [
        (r["data"]["unit"], r["time"][17:19]) for r in office.records if r["type"] == "md30.reading"
    ]
    assert sorted(readings) == [(unit, f"{second:02}") for unit in (1, 2) for second in range(60)]
    assert len(bench.records("md30.reading")) > 1190


async def test_a_picture_follows_its_alarm_and_overtakes_the_backlog(bench, office):
    office.reachable = False
    road = bench.simulate(AdecSimulator, addresses="1", model="tdc4-8", per_hour=3000)
    async with bench.device("driver: adec, detectors: [{address: 1, model: tdc4-8}]", uplinks()):
        await asyncio.sleep(900)
        road.detectors[1].wrong_way()
        await asyncio.sleep(30)
        office.reachable = True
        await asyncio.sleep(10)
    assert [r["type"] for r in office.records[:2]] == ["adec.wrong_way", "adec.picture"]


@pytest.mark.parametrize("batch", ["", "batch: 100"])
@pytest.mark.parametrize("backlog", [False, True])
async def test_a_record_that_is_never_accepted_is_set_aside_and_can_be_resent(
    bench, office, batch, backlog
):
    office.reachable = not backlog
    office.objection = lambda record: record["seq"] in (1, 77, 78) and Verdict.REJECTED
    bench.simulate(Md30Simulator)
    async with bench.device(ROAD, uplinks(uplink(batch))):
        await asyncio.sleep(30)
        office.reachable = True
        stored = await quiet(bench)
    assert set(stored) - set(office.seqs) == {1, 77, 78}
    assert sum(bench.values("gateway.set_aside", "count")) == 3
    office.objection = lambda record: None
    async with bench.device(ROAD, uplinks(uplink(batch))) as daemon:
        await asyncio.sleep(600)
        report = await status(bench)
        assert (report["set_aside"], report["rejections"][0]) == (
            3,
            {"seq": 78, "reason": "the office objects"},
        )
        assert await daemon.resend("office", None, None, set_aside=True) == {"office": 3}
        await asyncio.sleep(1)
        assert (await status(bench))["set_aside"] == 0
    assert set(stored) <= set(office.seqs)


@pytest.mark.parametrize("batch", ["", "batch: 100"])
@pytest.mark.parametrize("verdict", [Verdict.REJECTED, Verdict.FORBIDDEN, Verdict.TOO_LARGE])
async def test_a_server_that_rejects_everything_has_everything_kept(bench, office, batch, verdict):
    bench.simulate(Md30Simulator)
    async with bench.device(ROAD, uplinks(uplink(batch))):
        await asyncio.sleep(10)
        office.objection = lambda record: verdict
        await asyncio.sleep(300)
        report = await status(bench)
        assert (report["state"], report["set_aside"], report["last_error"]) == (
            "down",
            0,
            "the office objects",
        )
        office.objection = lambda record: None
        await asyncio.sleep(60)
        stored = await quiet(bench)
    assert sorted(set(office.seqs)) == stored


async def test_records_that_alone_are_forbidden_wait_and_come_by_themselves_once_allowed(
    bench, office
):
    office.objection = lambda record: record["device"] == "position" and Verdict.FORBIDDEN
    truck(bench)
    async with bench.run(TRUCK + uplinks(uplink("breath_tests: true"))):
        await asyncio.sleep(60)
        stored = await quiet(bench)
        waiting = {record.seq for record in bench.records() if record.device == "position"}
        assert (set(office.seqs), (await status(bench))["backlog"]) == (
            set(stored) - waiting,
            len(waiting),
        )
        office.objection = lambda record: None
        await asyncio.sleep(310)
    assert set(stored) <= set(office.seqs)


async def test_the_records_set_aside_are_bounded_and_their_loss_is_counted(
    bench, office, monkeypatch
):
    monkeypatch.setattr(outbox, "ASIDE_RECORDS", 50)
    office.objection = lambda r: (
        r["type"] in ("md30.reading", "gateway.set_aside") and Verdict.REJECTED
    )
    bench.simulate(Md30Simulator)
    async with bench.device(ROAD, uplinks()):
        await asyncio.sleep(30)
        stored = await quiet(bench)
        assert (await status(bench))["set_aside"] == 50
    assert sum(bench.values("gateway.dropped", "count")) + 50 == len(set(stored) - set(office.seqs))


async def test_a_time_range_is_sent_again_unchanged(bench, office):
    bench.simulate(Md30Simulator)
    async with bench.device(ROAD, uplinks()) as daemon:
        await asyncio.sleep(30)
        await quiet(bench)
        first = office.records
        window = START + timedelta(seconds=10), START + timedelta(seconds=12)
        assert await daemon.resend("", *window, set_aside=False) == {"office": 20}
        await asyncio.sleep(1)
    assert office.records[len(first) :] == [
        r for r in first if r["time"][14:19] in ("00:10", "00:11")
    ]


async def test_a_renamed_uplink_goes_on_and_an_added_one_starts_where_it_is_told(bench, offices):
    bench.simulate(Md30Simulator)
    async with bench.device(ROAD, uplinks()) as daemon:
        await asyncio.sleep(10)
        offices["office"].reachable = False
        await asyncio.sleep(10)
        blocks = (
            uplink(name="hq"),
            uplink(name="all", host="all"),
            uplink("start: now", "new", "new"),
        )
        await daemon.reload(
            bench.configure(f"devices: {{dev: {{port: dev, {ROAD}}}}}\n{uplinks(*blocks)}")
        )
        offices["office"].reachable = True
        stored = await quiet(bench)
    assert sorted(offices["office"].seqs) == sorted(offices["all"].seqs) == stored
    assert 190 < min(offices["new"].seqs) < 210
    assert bench.cable.openings == 1


SMALL = "spool: {path: spool, max_size: 150kB}\n"


async def test_sent_records_make_room_unannounced_and_a_removed_uplink_pins_nothing(bench, offices):
    offices["gone"].reachable = False
    bench.simulate(Md30Simulator)
    async with bench.device(ROAD, SMALL + uplinks(uplink(), uplink(name="gone", host="gone"))):
        await asyncio.sleep(20)
    async with bench.device(ROAD, SMALL + uplinks()):
        await asyncio.sleep(300)
        stored = await quiet(bench)
    assert stored[0] > 1000
    assert sorted(set(offices["office"].seqs)) == list(range(1, stored[-1] + 1))
    assert "gateway.dropped" not in offices["office"].types()


async def test_a_spool_full_of_unsent_records_holds_the_spreader_and_drops_streams_first(
    bench, office
):
    controller = bench.simulate(ClearRoadsSimulator, "spreader", interval="5s")
    bench.simulate(Md30Simulator, "road")
    devices = f"devices: {{road: {{port: road, {ROAD}}}, spreader: {{port: spreader, {REAL}}}}}\n"
    async with bench.run(SMALL + devices + uplinks()) as daemon:
        await asyncio.sleep(60)
        office.reachable = False
        await asyncio.sleep(300)
        assert (controller.holding, (await daemon.status())["spool"]["full"]) == (True, True)
        office.reachable = True
        await asyncio.sleep(60)
        assert (controller.holding, len(controller.outbox)) == (False, 0)
        last = (await quiet(bench))[-1]
    dropped = [record["data"] for record in office.records if record["type"] == "gateway.dropped"]
    assert {notice["kind"] for notice in dropped} == {"stream"}
    assert len(set(office.seqs)) + sum(notice["count"] for notice in dropped) == last
    strings = [record for record in office.records if record["type"] == "clearroads.event"]
    assert len(strings) == len(controller.acknowledged)


KEEP = "spool: {path: spool, keep: 10min}\n"
SLOW = "driver: md30, interval: 5s"


async def test_keep_deletes_only_what_is_both_old_and_sent(bench, office):
    bench.simulate(Md30Simulator)
    async with bench.device(SLOW, KEEP + uplinks()):
        await asyncio.sleep(300)
        office.reachable = False
        await asyncio.sleep(1500)
        assert (bench.records()[0].time - START).total_seconds() == pytest.approx(300, abs=10)
        office.reachable = True
        await asyncio.sleep(30)
        assert (bench.records()[0].time - START).total_seconds() == pytest.approx(
            tasks.now() - 600, abs=10
        )


async def test_time_asleep_counts_towards_keep(bench, office):
    bench.simulate(Md30Simulator)
    async with bench.device(SLOW, KEEP + uplinks()):
        await asyncio.sleep(60)
        bench.suspend(500)
        await asyncio.sleep(10)
        assert bench.records()[0].seq == 1
        await asyncio.sleep(100)
        assert (bench.records()[0].time - START).total_seconds() > 55


async def test_no_step_of_the_clock_makes_keep_delete_early_and_time_switched_off_counts(
    bench, office
):
    bench.simulate(Md30Simulator)
    true_offset, bench.system_offset, bench.synchronised = bench.system_offset, 0, False
    async with bench.device(SLOW, KEEP + uplinks()):
        await asyncio.sleep(60)
        bench.synchronised = True
        for bench.system_offset in (true_offset, true_offset + 3600, true_offset):
            await asyncio.sleep(60)
    assert bench.records()[0].seq == 1
    before = bench.records()[-1].seq
    await asyncio.sleep(3600)
    async with bench.device(SLOW, KEEP + uplinks()):
        await asyncio.sleep(20)
    assert bench.records()[0].seq > before
