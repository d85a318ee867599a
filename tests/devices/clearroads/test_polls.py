"""%P, %E and %PH."""

import asyncio

import pytest

from gateway.devices.clearroads.simulator import ClearRoadsSimulator
from gateway.errors import DeviceError
from tests.devices.clearroads.script import (
    ACK,
    NAK,
    REAL,
    TWO,
    configure,
    deliver,
    times_said,
)
from tests.devices.clearroads.test_codec import string


async def test_a_periodic_poll_is_sent(bench):
    bench.simulate(ClearRoadsSimulator)
    async with bench.device(f"{REAL}, poll: 5s"):
        await asyncio.sleep(20)
    first, *later = times_said(bench, b"%P\r\n")
    assert [at - first for at in later] == pytest.approx([5, 10, 15], abs=0.1)


async def test_the_polls_are_commands(bench):
    cable = bench.cable
    async with bench.device(TWO):
        await configure(cable)
        for command, arguments, request, reply, values in [
            ("poll", {}, b"%P\r\n", "5|6", {"A": 5, "B": 6}),
            ("poll-fields", {"names": "B"}, b"%E01\r\n", "|7", {"B": 7}),
            (
                "poll-custom",
                {"parameters": "T:FLOAT:6"},
                string("PH", "T|FLOAT|6"),
                "1.5",
                {"T": 1.5},
            ),
        ]:
            answer = asyncio.create_task(bench.send(command, **arguments))
            await cable.expect(request)
            await deliver(cable, string("ST", reply))
            assert await answer == {"values": values}
        with pytest.raises(DeviceError, match="C is not in the layout"):
            await bench.send("poll-fields", names="C")


async def test_the_reply_to_a_custom_poll_stays_out_of_the_running_values(bench):
    async with bench.device(TWO):
        await configure(bench.cable)
        answer = asyncio.create_task(bench.send("poll-custom", parameters="B,X:INT:4"))
        await bench.cable.expect(string("PH", "B|INT|32|X|INT|4|X|INT|4"))
        bench.cable.send(string("ST", "3|") + string("ST", "77|88|88") + string("ST", "4|"))
        assert await answer == {"values": {"B": 77, "X": 88}}
    assert bench.values("clearroads.event", "values")[1:] == [{"A": 3, "B": 2}, {"A": 4, "B": 2}]


async def test_the_simulator_answers_all_three_polls(bench):
    bench.simulate(ClearRoadsSimulator)
    async with bench.device(REAL):
        with pytest.raises(DeviceError, match="not connected"):
            await bench.send("poll")
        await asyncio.sleep(5.5)
        assert (await bench.send("poll"))["values"]["Material"] == "SALT"
        assert await bench.send("poll-fields", names="RunTime") == {"values": {"RunTime": 5}}
        assert await bench.send("poll-custom", parameters="PlowDown:BOOL") == {
            "values": {"PlowDown": False}
        }


async def test_after_refused_strings_all_values_are_asked_for_until_a_whole_one_comes(bench):
    async with bench.device(f"{TWO}, when_full: nak"):
        await configure(bench.cable)
        bench.disk.failing = True
        bench.cable.send(string("ST", "|500"))
        await bench.cable.expect(NAK)
        bench.disk.failing = False
        await bench.cable.expect(b"%P\r\n")
        await deliver(bench.cable, string("ST", "7|"))
        await bench.cable.expect(b"%P\r\n")


async def test_no_poll_is_sent_into_a_backlog(bench):
    async with bench.device(f"{TWO}, poll: 1s"):
        await configure(bench.cable)
        for count in range(20):
            bench.cable.send(string("EB", f"{count}|"))
            assert await bench.cable.hear(0.5) == ACK
        with pytest.raises(DeviceError, match="has a backlog"):
            await bench.send("poll")


async def test_a_custom_poll_answered_in_an_unexpected_width_is_followed_by_a_full_one(bench):
    async with bench.device(TWO):
        await configure(bench.cable)
        answer = asyncio.create_task(bench.send("poll-custom", parameters="X:INT,Y:INT,Z:INT"))
        await bench.cable.expect(b"%PH")
        await deliver(bench.cable, string("ST", "77|88"))
        await bench.cable.expect(b"%P\r\n")
        with pytest.raises(DeviceError, match="does not answer %PH"):
            await answer
