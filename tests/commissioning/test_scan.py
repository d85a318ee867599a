import asyncio
import errno
import random
from unittest.mock import Mock

import pytest

from gateway import tasks
from gateway.commissioning.results import State
from gateway.commissioning.scan import scan
from gateway.commissioning.search import Search, installed_probes
from gateway.devices import registry
from gateway.devices.adec.simulator import AdecSimulator
from gateway.devices.clearroads.simulator import ClearRoadsSimulator
from gateway.devices.md30.simulator import Md30Simulator
from gateway.devices.probe import Probe, Sighting
from gateway.devices.sunguide.simulator import SunGuideSimulator
from gateway.devices.vbs.simulator import VbsSimulator
from gateway.errors import InputError
from gateway.position.nmea import NmeaFramer, encode
from gateway.position.simulator import GpsSimulator

SIMULATORS = {
    "adec": AdecSimulator,
    "clearroads": ClearRoadsSimulator,
    "md30": Md30Simulator,
    "nmea": GpsSimulator,
    "sunguide": SunGuideSimulator,
    "vbs": VbsSimulator,
}
RATES = [
    (kind, rate) for kind, probe in installed_probes(pytest.fail).items() for rate in probe.rates
]


async def at_rate(simulator, baud):
    await asyncio.sleep(30)  # what it says on starting is over
    simulator.wire.link._link.baud = baud


@pytest.mark.parametrize(("kind", "baud"), RATES)
async def test_each_device_is_found_at_each_of_its_rates(bench, look, kind, baud):
    await at_rate(bench.simulate(SIMULATORS[kind]), baud)
    device = (await look()).device
    assert (device.kind, device.line.baud) == (kind, baud)
    assert device.settings["baud"] == (19_200 if kind == "clearroads" else baud)


@pytest.mark.parametrize("kind", SIMULATORS)
@pytest.mark.parametrize("faults", [{}, {"echo": True}, {"delay": 0.2}, {"noise": 0.5}], ids=str)
@pytest.mark.parametrize("port", ["dev", "tcp://dev:4001"])
async def test_each_device_is_found_over_a_poor_link(bench, look, kind, faults, port):
    bench.simulate(SIMULATORS[kind], faults=faults)
    result = await look(port)
    assert result.device.kind == kind
    assert ("baud" in result.device.settings) == (port == "dev")


async def test_ports_are_scanned_side_by_side(bench, look):
    began = tasks.now()
    await look()
    alone = tasks.now() - began
    await look("a", "b", "c", "d")
    assert tasks.now() - began == pytest.approx(2 * alone, abs=0.1)


async def test_a_talker_is_listened_to_at_every_rate_before_anything_is_sent(bench, look):
    await at_rate(bench.simulate(GpsSimulator), 460_800)
    assert (await look()).device.kind == "nmea"
    assert bench.cable.said == []


async def test_a_rate_that_is_named_is_tried(bench, look):
    await at_rate(bench.simulate(SunGuideSimulator), 2400)
    assert (await look(rates=[2400])).device.settings["baud"] == 2400


@pytest.mark.parametrize(("units", "listed"), [("200", None), ("2,5,200", [2, 5, 200])])
async def test_md30_units_are_listed_only_on_a_shared_line(bench, look, units, listed):
    bench.simulate(Md30Simulator, units=units)
    result = await look()
    assert result.device.settings.get("units") == listed
    assert "unit 200 (serial S1900200)" in result.summary


@pytest.mark.parametrize("addresses", [(0, 1, 2, 6, 21, 229, 255), (140,)])
async def test_every_adec_address_is_found(bench, look, addresses):
    bench.simulate(AdecSimulator, addresses=addresses, paced=True, sitos=True)
    detectors = (await look()).device.settings["detectors"]
    assert tuple(each["address"] for each in detectors) == addresses


async def test_a_lost_reply_hides_no_detector(bench, look):
    bench.simulate(AdecSimulator, addresses="1,2,3,4,5,6,7,8", faults={"drop": 0.1})
    assert (await look()).summary.endswith("addresses 1-8")


async def test_stations_are_found_within_the_range(bench, look):
    bench.simulate(SunGuideSimulator, plcs="40,41", units="1,2,12")
    assert (await look()).state == State.SILENT
    result = await look(options={"sunguide.plcs": "39-41", "sunguide.units": "2-12"})
    assert result.summary.endswith("PLC 40 with units 2,12, PLC 41 with units 2,12")


@pytest.mark.parametrize(
    "dialect",
    [
        {"byte_order": "little"},
        {"checksum": "message"},
        {"byte_order": "little", "checksum": "after_header"},
    ],
    ids=str,
)
async def test_a_plcs_dialect_is_found(bench, look, dialect):
    bench.simulate(SunGuideSimulator, **dialect)
    settings = (await look("tcp://dev:4001")).device.settings
    assert settings.items() >= dialect.items()
    assert settings["stations"] == [{"plc": 1, "unit": 1}, {"plc": 1, "unit": 2}]


async def test_an_event_shows_a_plcs_byte_order(bench, look):
    bench.simulate(SunGuideSimulator, byte_order="little", first_crash="500ms")
    result = await look("tcp://dev:4001")
    assert result.device.settings["byte_order"] == "little"
    assert result.summary.endswith("PLC 1 with units 1-2")


@pytest.mark.parametrize("crc", ["arc-be", "modbus-le", "buypass-be"])
async def test_an_interlock_is_found_whatever_its_crc(bench, look, crc):
    await at_rate(bench.simulate(VbsSimulator, crc=crc), 56_000)
    assert "software 0203" in (await look()).summary


async def test_silence_is_explained(bench, look):
    result = await look()
    assert result.state == State.SILENT
    assert "power" in result.notes[0]


async def test_a_loopback_is_no_device(bench, look):
    async def echo():
        while True:
            bench.cable.send(await bench.cable.next_write())

    echoing = asyncio.create_task(echo())
    assert (await look()).state == State.ECHO
    await tasks.cancel([echoing])


async def babble(bench, look, say):
    async def talk():
        while True:
            bench.cable.send(say())
            await asyncio.sleep(0.2)

    talking = asyncio.create_task(talk())
    result = await look()
    await tasks.cancel([talking])
    return result


async def test_noise_is_no_device(bench, look):
    noise = random.Random(1)
    result = await babble(bench, look, lambda: noise.randbytes(200))
    assert result.state == State.NO_FRAMES
    assert [note for note in result.notes if "--baud" not in note] == []


async def test_damaged_frames_point_to_their_device(bench, look):
    result = await babble(bench, look, lambda: b"$GPRMC,,V,,,,,,,,,,N*00\r\n")
    assert result.state == State.NO_FRAMES
    assert "GPS receiver" in result.notes[0]


@pytest.mark.parametrize(
    ("error", "state", "words"),
    [
        (OSError(errno.EBUSY, ""), State.IN_USE, "is in use"),
        (OSError(errno.EACCES, ""), State.NO_PERMISSION, "dialout"),
        (OSError(errno.ENOENT, ""), State.UNAVAILABLE, "is not there"),
        (RuntimeError("a bug"), State.FAILED, "a bug"),
    ],
)
async def test_a_port_that_does_not_open_is_explained(
    monkeypatch, computer, probes, error, state, words
):
    monkeypatch.setattr("serial.Serial", Mock(side_effect=error))
    ports = computer.machine.ports([str(computer.tty("ttyS1"))])
    (result,) = await scan(ports, Search.of(probes), computer.machine, Mock())
    assert result.state == state
    assert words in result.summary


async def test_a_port_that_is_unplugged_stops_no_other(bench, look):
    bench.simulate(AdecSimulator, "lanes")
    asyncio.get_running_loop().call_later(3, bench.cable.unplug)
    gone, lanes = await look("dev", "lanes")
    assert (gone.state, lanes.state) == (State.UNAVAILABLE, State.FOUND)


async def test_a_port_in_use_is_not_opened(bench, computer, look):
    computer.process(7, "minicom", computer.tty("dev"))
    assert (await look()).summary == "left alone: in use by minicom (process 7)"
    assert bench.cable.openings == 0


class WindProbe(Probe):
    title, name, rates = "anemometer", "wind", (1200,)

    def framer(self):
        return NmeaFramer()

    async def handle(self, frame, at):
        self.recognised.set()

    async def survey(self):
        return Sighting(settings={"height_m": 2})


async def test_a_plug_in_joins_in(bench, probes, look):
    probes["gusts"] = WindProbe
    bench.cable.device.baud = 1200
    result = await babble(bench, look, lambda: encode("WIMWV,10,R,3,M,A"))
    assert result.device.settings.items() >= {("driver", "gusts"), ("baud", 1200), ("height_m", 2)}


def test_a_plug_in_that_does_not_load_is_passed_over(monkeypatch):
    monkeypatch.setattr(registry, "known", lambda: registry.BUILT_IN | {"gusts": "no_such:KIND"})
    warnings = []
    assert installed_probes(warnings.append).keys() == {*SIMULATORS, "gpsd"}
    assert len(warnings) == 1


@pytest.mark.parametrize(
    ("only", "options", "message"),
    [
        (["md3"], {}, "did you mean `md30`"),
        ([], {"adec.address": "1"}, "did you mean `adec.addresses`"),
        ([], {"adec.addresses": "1-300"}, "adec.addresses: write numbers from 0 to 255"),
        ([], {"md30.units": "5-2"}, "from 1 to 253"),
        ([], {"md30.units": ""}, "such as 1-8,12"),
        ([], {"sunguide.plcs": "0-65025"}, "too many"),
    ],
)
def test_a_mistake_in_the_search_is_explained(probes, only, options, message):
    with pytest.raises(InputError, match=message):
        Search.of(probes, only, options)
