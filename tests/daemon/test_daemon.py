import asyncio

import pytest

from gateway.daemon import recorder
from gateway.devices.md30.simulator import Md30Simulator
from gateway.devices.vbs.simulator import VbsSimulator
from gateway.errors import DeviceError, InputError
from tests.devices.md30.examples import SEND_DATA
from tests.devices.vbs.test_codec import event

TWO = """
devices:
  road: {driver: md30, port: road, interval: 25ms}
  dev: {driver: vbs, port: dev}
"""


def states(bench, device):
    return [r.data["state"] for r in bench.records("gateway.link") if r.device == device]


async def test_streams_share_a_commit_a_second_and_an_acknowledged_event_takes_them_along(bench):
    sensor = bench.simulate(Md30Simulator, "road")
    async with bench.run(TWO):
        await asyncio.sleep(30.5)
        assert bench.disk.commits == pytest.approx(30, abs=1)
        assert len(bench.records("md30.reading")) < sensor.readings_sent - 5
        bench.cable.send(event())
        await bench.cable.expect(b"\x06")
        assert len(bench.records("md30.reading")) == pytest.approx(sensor.readings_sent, abs=1)


async def test_a_missing_port_is_one_warning_and_one_record_and_stops_nothing_else(bench, logs):
    bench.cable_at("road").plugged = False
    bench.simulate(VbsSimulator)
    async with bench.run(TWO):
        await asyncio.sleep(3600)
        bench.cable_at("road").plugged = True
        bench.simulate(Md30Simulator, "road")
        await asyncio.sleep(3)
    assert states(bench, "road") == ["down", "up"]
    assert [entry["event"] for entry in logs if entry["log_level"] == "warning"] == ["link down"]
    assert len(bench.records("vbs.event")) >= 10
    assert bench.records("md30.reading")


@pytest.mark.parametrize(
    ("heard", "diagnosis"),
    [
        (b"", "no bytes at all"),
        (b"", "`gateway scan` its rate"),
        (b"\x00\xf8" * 9, "check the baud rate"),
        (SEND_DATA[1][:-1] + b"\0", "only damaged frames"),
    ],
)
async def test_a_silent_link_is_explained(bench, heard, diagnosis):
    async with bench.device("driver: md30"):
        for _ in range(30):
            bench.cable.send(heard)
            await asyncio.sleep(1)
    (link,) = bench.data("gateway.link")
    assert (link["state"], diagnosis in link["reason"]) == ("silent", True)


async def test_a_silent_tcp_link_is_renewed_even_for_a_driver_that_only_listens(bench):
    async with bench.device("driver: vbs, port: 'tcp://dev:1', listen_only: true"):
        await asyncio.sleep(1900)
    assert (bench.cable.openings, states(bench, "dev")) == (4, ["up"])


async def test_all_that_is_skipped_is_counted_in_a_few_records(bench):
    async with bench.device("driver: md30"):
        for _ in range(100):
            bench.cable.send(b"AT\r" + SEND_DATA[1][:-1] + b"\0" + SEND_DATA[1])
            await asyncio.sleep(1)
    skipped = bench.data("gateway.unreadable")
    assert (len(skipped), sum(s["count"] for s in skipped), sum(s["bytes"] for s in skipped)) == (
        3,
        100,
        6600,
    )
    assert len(bench.records("md30.reading")) == 100


async def test_while_the_disk_fails_the_queue_is_bounded_and_every_loss_is_counted(
    bench, monkeypatch
):
    for tier, limit in zip(recorder.Tier, (600, 900, 1000), strict=True):
        monkeypatch.setitem(recorder.QUEUE_LIMITS, tier, limit)
    sensor = bench.simulate(Md30Simulator, "road")
    async with bench.run(TWO) as daemon:
        await asyncio.sleep(2)
        bench.disk.failing = True
        await asyncio.sleep(60)
        bench.cable.send(event())
        await asyncio.sleep(1)
        assert daemon.recorder.waiting < 610
        assert (await daemon.status())["spool"]["fault"] == "database or disk is full"
        bench.disk.failing = False
        await asyncio.sleep(3.01)
        sent = sensor.readings_sent
    dropped = sum(bench.values("gateway.dropped", "count"))
    assert dropped > 1500
    assert len(bench.records("md30.reading")) + dropped == sent
    assert len(bench.records("vbs.event")) == 1


async def test_a_record_has_the_time_of_arrival_and_not_of_the_commit(bench):
    async with bench.device("driver: vbs"):
        bench.disk.failing = True
        await asyncio.sleep(2)
        bench.cable.send(event())
        await asyncio.sleep(20)
    assert [record.time.second for record in bench.records("vbs.event")] == [2]


async def test_a_reload_restarts_only_what_changed(bench):
    bench.simulate(Md30Simulator, "road")
    async with bench.run(TWO) as daemon:
        await asyncio.sleep(2)
        changed = TWO.replace("25ms", "1s") + "position: {source: fixed, lat: 1, lon: 2}\n"
        await daemon.reload(bench.configure(changed))
        await asyncio.sleep(3)
        with pytest.raises(InputError, match="a change of spool needs a restart"):
            await daemon.reload(bench.configure(TWO + "spool: {path: other}"))
    assert (bench.cable_at("road").openings, bench.cable.openings) == (2, 1)
    assert bench.values("gateway.reloaded", "restarted") == [["road", "position"]]
    assert bench.records("md30.reading")[-1].position.lat == 1


async def test_every_command_leaves_a_record_of_what_was_asked_and_answered(bench):
    bench.simulate(Md30Simulator)
    async with bench.device("driver: md30"):
        answer = await bench.send("get_parameter", name="unit_id")
        pending = asyncio.create_task(bench.send("set-references", surface="Road"))
        await asyncio.sleep(3)
        bench.cable.unplug()
        with pytest.raises(DeviceError, match="link was lost"):
            await pending
        with pytest.raises(DeviceError, match="not open"):
            await bench.send("status")
    done, lost, refused = bench.data("gateway.command")
    assert (done["command"], done["arguments"], done["answer"], done["by"]) == (
        "get-parameter",
        {"name": "unit_id"},
        answer,
        "tester",
    )
    assert (lost["outcome"], lost["arguments"]["surface"], refused["outcome"]) == (
        "failed",
        "road",
        "failed",
    )
