"""What goes wrong with cables, adapters, clocks and disks, for every driver that it can touch."""

import asyncio
import contextlib
import itertools
import random
from typing import NamedTuple

import pytest

from gateway import tasks
from gateway.daemon import recorder
from gateway.devices.adec.simulator import AdecSimulator
from gateway.devices.clearroads.simulator import ClearRoadsSimulator
from gateway.devices.md30.simulator import Md30Simulator
from gateway.devices.sunguide.simulator import SunGuideSimulator
from gateway.devices.vbs.simulator import VbsSimulator
from gateway.errors import DeviceError
from gateway.position.simulator import GpsSimulator
from gateway.simulation.faults import Faults
from gateway.spool import Selection, SpoolReader
from tests.support.bench import START
from tests.wire.test_framing import SAMPLES


class Device(NamedTuple):
    block: str
    simulator: type
    options: dict
    type: str
    """Its usual record, which comes at least every 10 s."""

    def config(self, port="dev"):
        return self.block.replace("PORT", f"port: '{port}'")

    def start(self, bench, **faults):
        return bench.simulate(self.simulator, faults=faults, **self.options)


def block(settings):
    return f"devices:\n  dev: {{PORT, driver: {settings}}}\n"


DEVICES = {
    "clearroads": Device(block("clearroads"), ClearRoadsSimulator, {}, "clearroads.event"),
    "md30": Device(block("md30, interval: 500ms"), Md30Simulator, {}, "md30.reading"),
    "vbs": Device(block("vbs"), VbsSimulator, {"every": "2s", "events": "2,3,21"}, "vbs.event"),
    "adec": Device(
        block("adec, detectors: [{address: 1, model: tdc3-8}]"),
        AdecSimulator,
        {"addresses": "1", "per_hour": 2000},
        "adec.vehicle",
    ),
    "sunguide": Device(
        block("sunguide, stations: [{plc: 1, unit: 1}]"),
        SunGuideSimulator,
        {"units": "1", "crash_every": "3s", "first_crash": "1s", "cleared_after": "1s"},
        "sunguide.event",
    ),
    "nmea": Device("position: {PORT, source: nmea}\n", GpsSimulator, {}, "gateway.position"),
}


@pytest.fixture(params=DEVICES)
def device(request):
    return DEVICES[request.param]


def status(bench):
    (port,) = bench.daemon.ports.values()
    return port.status()


async def goes_on(bench, device, seconds=30):
    before = len(bench.records(device.type))
    await asyncio.sleep(seconds)
    return len(bench.records(device.type)) > before and status(bench)["state"] == "up"


async def test_an_adapter_that_vanishes_is_read_within_5_s_of_its_return(bench, device):
    device.start(bench)
    async with bench.run(device.config()):
        await asyncio.sleep(20)
        bench.cable.unplug()
        await asyncio.sleep(20)
        bench.cable.plugged, frames = True, status(bench)["frames"]
        await asyncio.sleep(5)
        assert status(bench)["frames"] > frames
        assert await goes_on(bench, device)


async def test_a_port_that_stays_away_for_an_hour_is_one_warning_and_no_busy_loop(
    bench, device, logs, monkeypatch
):
    bench.cable.plugged, tries, opening = False, [], bench.cable.open
    monkeypatch.setattr(bench.cable, "open", lambda each: tries.append(each) or opening(each))
    async with bench.run(device.config()):
        await asyncio.sleep(3600)
    assert len(tries) < 3600
    assert bench.values("gateway.link", "state") == ["down"]
    assert [entry["event"] for entry in logs if entry["log_level"] == "warning"] == ["link down"]


async def test_modem_probes_before_the_first_frame_are_skipped_and_counted(bench, device):
    async with bench.run(device.config()):
        bench.cable.send(b"AT\r\nATE0 V1\r\nBOOT OK\r\n")
        await asyncio.sleep(0.01)
        device.start(bench)
        assert await goes_on(bench, device)
    assert sum(bench.values("gateway.unreadable", "bytes")) >= 16


async def test_a_terminal_server_that_goes_silent_is_connected_anew(bench, device):
    device.start(bench)
    async with bench.run(device.config("tcp://dev:4001")):
        await asyncio.sleep(20)
        bench.cable.device.close()  # neither side hears the other, and neither is told
        for _ in range(700):
            await asyncio.sleep(1)
            if bench.cable.openings > 1:
                break
        assert await goes_on(bench, device, 60)


async def test_an_echo_of_each_request_is_ignored(bench, device):
    device.start(bench, echo=True)
    async with bench.run(device.config()):
        assert await goes_on(bench, device, 90)
    assert not bench.records("*.missed", "*.raw", "*.com_lost", "*.data_corrupt", "gateway.advice")


@pytest.mark.parametrize("kind", ["clearroads", "md30", "adec", "sunguide", "vbs"])
async def test_an_echo_alone_is_no_device(bench, kind):
    async with bench.run(DEVICES[kind].config()):
        with contextlib.suppress(TimeoutError):
            async with asyncio.timeout(200):
                while True:
                    bench.cable.send(await bench.cable.next_write())
        assert (bool(bench.cable.said), status(bench)["frames"]) == (True, 0)


@pytest.mark.parametrize("manner", ["paused", "joined"])
async def test_frames_with_a_pause_inside_or_two_to_a_read_are_all_decoded(bench, device, manner):
    end, frames = bench.cable.device, asyncio.Queue()
    write, end.write = end.write, frames.put_nowait

    async def carry():
        while data := await frames.get():
            if manner == "paused":
                write(data[: len(data) // 2])
            await asyncio.sleep(0.02)
            while manner == "joined" and not frames.empty():
                data += frames.get_nowait()
            write(data[len(data) // 2 :] if manner == "paused" else data)

    carrier = asyncio.create_task(carry())
    async with bench.run(device.config("tcp://dev:4001")):
        device.start(bench)
        assert await goes_on(bench, device, 60)
        assert (status(bench)["bad_frames"], status(bench)["skipped_bytes"]) == (0, 0)
    await tasks.cancel([carrier])


@pytest.mark.parametrize("step", [3600, -3600, -START.timestamp()], ids=["on", "back", "1970"])
async def test_a_step_of_the_clock_moves_no_timer_and_keeps_the_order(bench, device, step):
    device.start(bench)
    async with bench.run(device.config()):
        await asyncio.sleep(30)
        before = bench.records()
        bench.system_offset += step
        assert await goes_on(bench, device)
    records = bench.records()
    assert records[: len(before)] == before
    assert [record.seq for record in records] == list(range(1, len(records) + 1))
    assert bench.values("gateway.link", "state")[-1:] == ["up"]
    assert "silent" not in bench.values("gateway.link", "state")
    assert bench.cable.openings == 1


@pytest.mark.parametrize("fault", [{"failing": True}, {"delay": 100}], ids=["full", "stalled"])
async def test_every_driver_outlasts_a_disk_that_takes_nothing(bench, device, fault):
    device.start(bench)
    async with bench.run(device.config()):
        await asyncio.sleep(20)
        vars(bench.disk).update(fault)
        await asyncio.sleep(1)
        stored = bench.records()
        await asyncio.sleep(90)
        assert bench.records() == stored
        bench.disk.failing, bench.disk.delay = False, 0
        await asyncio.sleep(20)
        assert await goes_on(bench, device, 60)
    assert bench.cable.openings == 1


async def test_a_driver_that_raises_is_restarted_with_a_record(bench, device, monkeypatch):
    device.start(bench)
    async with bench.run(device.config()) as daemon:
        await asyncio.sleep(20)
        (port,) = daemon.ports.values()
        monkeypatch.setattr(port.driver, "handle", lambda *_: 1 / 0)
        await asyncio.sleep(10)
        assert await goes_on(bench, device)
    down, up = bench.data("gateway.link")[-2:]
    assert ("ZeroDivisionError" in down["reason"], up["state"]) == (True, "up")


@pytest.mark.parametrize("kind", DEVICES)
async def test_a_flood_on_a_stalled_disk_is_bounded_and_trips_the_watchdog(
    bench, kind, monkeypatch
):
    for tier, limit in zip(recorder.Tier, (60, 90, 100), strict=True):
        monkeypatch.setitem(recorder.QUEUE_LIMITS, tier, limit)
    async with bench.run(DEVICES[kind].config()) as daemon:
        bench.disk.delay = 25
        for _ in range(240):
            bench.cable.send(SAMPLES[kind] * 5)
            await asyncio.sleep(0.1)
        assert daemon.recorder.waiting <= 105
        assert len(asyncio.all_tasks()) < 20
        assert daemon.condition() == (False, "the disk does not answer")
        assert not {b"ACK\r\n", b"\x06"} & set(bench.cable.said)
        bench.disk.delay = 0
        await asyncio.sleep(5)
        assert daemon.condition()[0]


@pytest.mark.parametrize("flood", ["frames", "noise"])
@pytest.mark.parametrize("kind", DEVICES)
async def test_a_device_that_floods_its_line_costs_another_nothing(bench, kind, flood, monkeypatch):
    """Unchecked, the flood would fill the queue several times over during one commit."""
    for tier, limit in zip(recorder.Tier, (600, 900, 1000), strict=True):
        monkeypatch.setitem(recorder.QUEUE_LIMITS, tier, limit)
    config, road = DEVICES[kind].config(), "  road: {driver: md30, port: road, interval: 25ms}\n"
    sensor = bench.simulate(Md30Simulator, "road")
    data = SAMPLES[kind] * 2000 if flood == "frames" else random.Random(1).randbytes(100_000)
    async with bench.run(config + ("" if "devices" in config else "devices:\n") + road):
        await asyncio.sleep(2)
        bench.disk.delay = 0.2
        bench.cable.send(data)
        await asyncio.sleep(5.01)
        sent = sensor.readings_sent
    with SpoolReader(bench.folder / "spool") as reader:
        readings = list(reader.records(Selection(devices=("road",), types=("md30.reading",))))
    assert len(readings) >= sent
    gaps = [(b.time - a.time).total_seconds() for a, b in itertools.pairwise(readings)]
    assert max(gaps) < 0.03


@pytest.mark.parametrize("delay", [0.7, 1.3, 2.2, 3.3, 4.5, 6.5])
@pytest.mark.parametrize(
    ("kind", "command", "answered", "unanswerable"),
    [
        ("md30", "get-parameter", {"name": "unit_id"}, {"name": "air_temp_offset"}),
        ("vbs", "override", {"code": "12345", "hours": 1}, {"code": "99999", "hours": 1}),
        ("sunguide", "status", {"plc": 1, "unit": 1}, {"plc": 1, "unit": 2}),
    ],
)
async def test_a_late_reply_is_never_credited_to_the_next_request(
    bench, kind, command, answered, unanswerable, delay
):
    """ADEC's own tests cover its polls. Clear Roads has no reply that names its request."""
    device = DEVICES[kind]
    link = device.start(bench).wire.link
    async with bench.run(device.config().replace("unit: 1}", "unit: 1}, {plc: 1, unit: 2}")):
        await asyncio.sleep(20)
        link.faults = Faults(delay=f"{delay}s")
        first = asyncio.create_task(bench.send(command, **answered))
        await asyncio.wait([first])
        link.faults = Faults(drop=1)  # only what is on its way already can still arrive
        with pytest.raises(DeviceError):
            await bench.send(command, **unanswerable)
        assert first.exception() is None or isinstance(first.exception(), DeviceError)
