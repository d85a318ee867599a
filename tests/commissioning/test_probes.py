"""Each probe against the bytes that its specification prints."""

import asyncio
import contextlib

import pytest

from gateway import tasks
from gateway.commissioning.search import Line

hexa = bytes.fromhex

MD30_ASK_ANY = hexa("ab 00 ff 10 01 00 00")
MD30_UNIT_ID = hexa("ab 01 00 10 05 0a 00 43 00 50 31 38 33 30 30 30 32 32 8a")


def arc(data):
    value = 0
    for byte in data:
        value ^= byte
        for _ in range(8):
            value = value >> 1 ^ (0xA001 if value & 1 else 0)
    return data + value.to_bytes(2, "little")


@contextlib.asynccontextmanager
async def answering(bench, baud, answers):
    """A device that knows only these requests."""

    async def play():
        while True:
            heard = await bench.cable.next_write()
            for request, reply in answers.items():
                if request in heard:
                    bench.cable.send(reply)

    bench.cable.device.baud = baud
    task = asyncio.create_task(play())
    yield
    await tasks.cancel([task])


def say_soon(bench, baud, data):
    bench.cable.device.baud = baud
    asyncio.get_running_loop().call_later(0.5, bench.cable.send, data)


async def test_a_spreader_is_called_but_never_connected(bench, look):
    async with answering(bench, 19_200, {b"%CR_AVL\r\n": b"%CR_SPDR\r\n"}):
        result = await look()
    assert result.summary == "Clear Roads spreader at 19200 8N1"
    assert bench.cable.said[-1] == b"\r\n%CR_AVL\r\n"


async def test_an_md30_gives_its_id_and_serial_number(bench, look):
    async with answering(bench, 115_200, {MD30_ASK_ANY: MD30_UNIT_ID}):
        result = await look()
    assert result.summary == "MD30 road sensor at 115200 8N1, unit 1 (serial P1830002)"
    assert "units" not in result.device.settings


async def test_md30s_whose_answers_collide_are_asked_one_by_one(bench, look):
    answers = {MD30_ASK_ANY: hexa("ab 00 00 10 01 0a 00 41 00 10"), hexa("ab000110"): MD30_UNIT_ID}
    async with answering(bench, 115_200, answers):
        assert (await look()).device.kind == "md30"


async def test_an_interlock_answers_the_information_request(bench, look):
    reply = b"\xaa\xaa\x1b" + arc(b"01A12345,01,0203,6789,2,ON") + b"\x0a\x0d"
    async with answering(bench, 56_000, {b"\xaa\xaa\x02" + arc(b"01") + b"\x0a\x0d": reply}):
        result = await look()
    assert result.summary == "720-VBS interlock at 56000 8N1, serial A12345, software 0203"


async def test_a_one_way_interlock_is_heard_and_its_breath_result_is_not_shown(bench, look):
    say_soon(bench, 56_000, b"\xaa\xaa720VBS" + arc(b"A12345072000100706020345T23456") + b"\n\r")
    result = await look(only=["vbs"])
    assert result.summary == "720-VBS interlock at 56000 8N1, serial A12345"
    assert "listen_only" in result.notes[0]
    assert "345T" not in str(result)


@pytest.mark.parametrize(
    ("tick", "model"), [("68 05 05 68 04 01 00 00 01 06 16", "tdc3-8"), ("E5", "tdc3-2")]
)
async def test_a_detector_gives_its_status_and_its_tick_hints_at_the_model(
    bench, look, tick, model
):
    status = hexa("68 03 03 68 0B 01 08 14 16")
    answers = {hexa("10 49 01 4A 16"): status, hexa("10 44 01 45 16"): hexa(tick)}
    async with answering(bench, 9600, answers):
        result = await look()
    assert result.device.line == Line(9600, "even")
    assert result.device.settings["detectors"] == [{"address": 1, "model": model}]
    assert f"`{model}` is a guess" in result.notes[1]
    assert result.notes[2] == "Detector 1 reports status 0x08."


async def test_a_bus_that_another_logger_polls_is_only_listened_to(bench, look):
    say_soon(bench, 9600, hexa("10 58 03 5B 16 E5"))
    result = await look()
    assert result.summary.endswith("address 3")
    assert "Another logger" in result.notes[0]
    assert bench.cable.said == []


async def test_a_station_answers_the_status_request(bench, look):
    answers = {hexa("FF 0002 0003 81 00 00"): hexa("FF 0002 0003 91 02 01 01 02")}
    async with answering(bench, None, answers):
        result = await look("tcp://dev:4001")
    assert result.device.settings == {
        "driver": "sunguide",
        "port": "tcp://dev:4001",
        "stations": [{"plc": 2, "unit": 3}],
    }
    assert result.notes == ["Asked PLCs 1-4 for units 1-8.", "Station 2/3 reports a barrier event."]


async def test_a_station_out_of_range_is_found_by_its_event(bench, look):
    say_soon(bench, None, hexa("FF 0029 0063 93 10 01 01") + b"20270115060000" + hexa("BA"))
    result = await look("tcp://dev:4001")
    assert result.device.settings["stations"] == [{"plc": 41, "unit": 99}]


async def test_a_receiver_without_a_fix_is_found_and_told_nothing(bench, look):
    say_soon(bench, 9600, b"$GPRMC,,V,,,,,,,,,,N*53\r\n")
    assert (await look()).summary == "GPS receiver at 9600 8N1, no fix yet"
    assert bench.cable.said == []


async def test_gpsd_is_known_by_its_greeting(bench, look):
    say_soon(bench, None, b'{"class":"VERSION","release":"3.22","proto_major":3}\r\n')
    result = await look("tcp://dev:2947")
    assert result.device.settings == {"source": "gpsd", "port": "tcp://dev:2947"}
