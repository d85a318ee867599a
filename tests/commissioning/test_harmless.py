"""A scan changes nothing in any device, whichever protocol's request reaches it."""

import asyncio
import copy

import pytest

from gateway.commissioning.search import Search
from gateway.devices.adec.codec import AdecFramer, Frame, Function
from gateway.devices.adec.simulator import AdecSimulator
from gateway.devices.clearroads.codec import ClearRoadsFramer, Kind
from gateway.devices.clearroads.simulator import ClearRoadsSimulator
from gateway.devices.md30.codec import Id, Md30Framer
from gateway.devices.md30.simulator import Md30Simulator
from gateway.devices.sunguide.codec import Dialect, Qualifier, SunGuideFramer
from gateway.devices.sunguide.simulator import SunGuideSimulator
from gateway.devices.vbs.codec import CommandFramer, Framing, Number
from gateway.devices.vbs.simulator import VbsSimulator
from gateway.wire import Damaged


@pytest.fixture(params=["found", "unheard"])
def scan(request, bench, look):
    """Once as usual, and once with the device's output cut, so that it gets every request."""

    async def scan():
        with pytest.MonkeyPatch.context() as patch:
            if request.param == "unheard":
                patch.setattr(bench.cable.device, "write", lambda data: None)
            result = await look()
        assert bool(result.device) == (request.param == "found")

    return scan


async def test_a_spreader_keeps_its_backlog_layout_and_rate(bench, scan):
    spreader = bench.simulate(ClearRoadsSimulator)
    await asyncio.sleep(120)
    backlog, layout = list(spreader.outbox), dict(spreader.layout)
    await scan()
    assert len(backlog) > 10
    assert list(spreader.outbox)[: len(backlog)] == backlog
    assert not spreader.acknowledged
    assert (spreader.layout, spreader.holding, bench.cable.device.baud) == (layout, False, 19_200)


async def test_an_md30_keeps_its_parameters_and_its_stream(bench, scan):
    sensor = bench.simulate(Md30Simulator, boot_interval="200ms")
    await asyncio.sleep(1)
    (unit,) = sensor.units
    before = dict(unit.flash), unit.interval, unit.receiver, unit.booted
    await scan()
    assert (unit.flash, unit.interval, unit.receiver, unit.booted) == before
    assert unit.writes == 0


async def test_an_interlock_keeps_its_events_and_settings(bench, scan):
    interlock = bench.simulate(VbsSimulator, ack_timeout="1h")
    await asyncio.sleep(10)
    before = copy.deepcopy((interlock.queue, interlock.configuration, interlock.drift))
    await scan()
    assert len(interlock.queue) == 3
    assert (interlock.queue, interlock.configuration, interlock.drift) == before
    assert not interlock.acknowledged


@pytest.mark.parametrize("sitos", [False, True])
async def test_a_detector_keeps_its_vehicles_its_alarm_and_its_frame_count_bit(bench, scan, sitos):
    def poll(bit):
        return detector.answer(Frame.request(Function.TRAFFIC, 6, count_bit=bit))

    bus = bench.simulate(AdecSimulator, addresses="6", model="tdc4-8", per_hour=0, sitos=sitos)
    await asyncio.sleep(1)
    detector = bus.detectors[6]
    detector.answer(Frame.request(Function.RESET, 6))
    detector.pass_one()
    unconfirmed = poll(True)
    for _ in range(3):
        detector.pass_one()
    detector.wrong_way()
    untouched = copy.deepcopy(detector)
    await scan()
    assert poll(True) == unconfirmed
    waiting = poll(False)
    assert waiting == untouched.answer(Frame.request(Function.TRAFFIC, 6, count_bit=False))
    assert waiting.data[:5] == bytes([0x10, 0, 0, 0, 4])


async def test_a_station_keeps_its_alarm_and_its_clock(bench, scan):
    plc = bench.simulate(SunGuideSimulator, cleared_after="0s", drift_s=90)
    await asyncio.sleep(1)
    plc.crash((1, 2))
    before = copy.deepcopy((plc.stations, plc.drift))
    await scan()
    assert (plc.stations, plc.drift) == before


async def test_all_requests_together_read_as_questions_in_every_protocol(bench, look):
    await look()

    def heard(framer):
        items = framer.feed(b"".join(bench.cable.said))
        return [item for item in items if not isinstance(item, Damaged)]

    assert {line.kind for line in heard(ClearRoadsFramer())} == {Kind.AVL_READY}
    assert {message.id for message in heard(Md30Framer())} == {Id.GET_UNIT_ID}
    assert {packet.number for packet in heard(CommandFramer(Framing()))} == {Number.INFORMATION}
    assert {frame.control for frame in heard(AdecFramer()) if frame.is_request} == {0x49}
    for checksum in ("data", "message", "after_header"):
        messages = heard(SunGuideFramer(Dialect(checksum=checksum)))
        assert {message.qualifier for message in messages} == {Qualifier.STATUS_REQUEST}


async def test_only_a_sweep_holds_a_byte_that_an_interlock_takes_for_an_answer(bench, look):
    await look(only=["vbs", "clearroads", "md30"])
    assert {0x06, 0x15}.isdisjoint(b"".join(bench.cable.said))


@pytest.mark.parametrize("serial", [True, False])
def test_an_interlock_is_asked_for_at_a_rate_before_any_sweep_there(probes, serial):
    asked = set()
    for each in Search.of(probes).rounds(serial):
        for kind, line in each.calls:
            rate = line.baud if serial else None
            assert rate in asked or not probes[kind].sweeps
            if kind == "vbs":
                asked.add(rate)


async def test_a_sweep_stops_at_an_interlocks_event(bench, look):
    interlock = bench.simulate(VbsSimulator, events="30")
    bench.cable.device.baud = 9600
    scanning = asyncio.create_task(look(only=["adec"]))
    while not bench.cable.said:
        await asyncio.sleep(0.01)
    interlock.trigger(2)
    assert (await scanning).device.kind == "vbs"
    assert 0x06 not in b"".join(bench.cable.said)
