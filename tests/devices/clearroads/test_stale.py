"""Values that are carried forward, when strings are lost or come out of order."""

import asyncio

import pytest

from gateway.devices.clearroads.decoder import ClearRoadsDecoder
from gateway.errors import DeviceError
from tests.devices.clearroads.script import (
    ACK,
    HEADER,
    NAK,
    NOISE,
    POLL,
    TWO,
    configure,
    connect,
    deliver,
    refuse,
    spoilt,
    vouched,
)
from tests.devices.clearroads.test_codec import layout, string
from tests.support.frames import decoded


@pytest.mark.parametrize("noise", [NOISE, NOISE + b"\r\n"])
async def test_a_string_that_comes_twice_damaged_and_then_as_noise_is_polled_for(bench, noise):
    cable = bench.cable
    async with bench.device(TWO):
        await configure(cable)
        await deliver(cable, string("ST", "250|1000"))
        await refuse(cable, string("ST", "0|1010"), times=2)
        cable.send(noise)
        await cable.expect(POLL, within=2.1)
        await deliver(cable, string("ST", "|1011"), string("ST", "0|1012"))
    assert bench.values("clearroads.event", "values")[-2:] == [
        {"A": None, "B": 1011},
        {"A": 0, "B": 1012},
    ]


@pytest.mark.parametrize("noise", [NOISE, b"%ST|12", spoilt(string("ST", "0|3"))])
async def test_after_any_noise_carried_values_are_stale_until_they_are_given_again(bench, noise):
    async with bench.device(TWO):
        await configure(bench.cable)
        bench.cable.send(noise)
        await deliver(bench.cable, string("ST", "|4"), string("ST", "|5"))
        await bench.cable.expect(POLL, within=1.1)
        await deliver(bench.cable, string("ST", "0|5"), string("ST", "|6"))
        assert await bench.cable.hear(10) == b""
    assert bench.values("clearroads.event", "stale") == [[], ["A"], ["A"], [], []]


async def test_a_damaged_string_that_is_sent_again_leaves_no_doubt(bench):
    async with bench.device(TWO):
        await configure(bench.cable)
        await refuse(bench.cable, string("ST", "|3"), times=2)
        await deliver(bench.cable, string("ST", "|3"))
        assert await bench.cable.hear(10) == b""
    assert vouched(bench)[-1] == {"A": 1, "B": 3}


async def test_a_poll_whose_answers_are_lost_is_repeated(bench):
    async with bench.device(TWO):
        await configure(bench.cable)
        bench.cable.send(NOISE)
        for count in range(5):
            await deliver(bench.cable, string("ST", f"|{count}"))
            await bench.cable.expect(POLL, within=4.1)
            bench.cable.send(NOISE)


async def test_stored_strings_among_live_ones_neither_give_nor_take_values(bench):
    strings = [("ST", "250|900"), ("EB", "|500"), ("EB", "70|510"), ("EB", "|520"), ("ST", "|910")]
    async with bench.device(TWO):
        await configure(bench.cable)
        await deliver(bench.cable, *(string(*each) for each in strings))
        await bench.cable.expect(POLL, within=1.1)
    assert [(e["values"], e["stale"]) for e in bench.data("clearroads.event")[2:]] == [
        ({"A": None, "B": 500}, []),
        ({"A": 70, "B": 510}, []),
        ({"A": 70, "B": 520}, ["A"]),
        ({"A": 250, "B": 910}, ["A"]),
    ]


async def test_a_backlog_that_begins_with_the_failed_string_goes_on_from_the_live_values(bench):
    async with bench.device(TWO):
        await configure(bench.cable)
        await refuse(bench.cable, string("ST", "|3"))
        await deliver(bench.cable, string("EB", "|3"), string("EB", "7|4"), string("ST", "|5"))
    assert [each["A"] for each in bench.values("clearroads.event", "values")] == [1, 1, 7, 7]


async def test_nothing_is_carried_over_a_restart_of_the_controller(bench):
    async with bench.device(TWO):
        await configure(bench.cable)
        bench.cable.send(b"%CR_SPDR\r\n")
        await deliver(bench.cable, *layout(2, (1, "A"), (2, "B")), string("EB", "|9"))
        await deliver(bench.cable, string("ST", "|10"))
    assert [each["A"] for each in bench.values("clearroads.event", "values")] == [1, None, None]


async def test_stale_values_are_polled_while_a_header_waits_for_its_answer(bench):
    async with bench.device(TWO):
        await connect(bench.cable)
        await deliver(bench.cable, *layout(2, (1, "B"), (2, "A")))
        await bench.cable.expect(HEADER)
        await asyncio.sleep(1)
        await deliver(bench.cable, string("ST", "5|"))
        await bench.cable.expect(POLL, within=3)


async def test_a_late_acknowledgement_is_not_given_to_a_string_that_came_as_noise(bench):
    async with bench.device(TWO):
        await configure(bench.cable)
        bench.disk.delay = 2
        bench.cable.send(string("ST", "3|"))
        await asyncio.sleep(1)
        bench.cable.send(NOISE)
        heard = await bench.cable.hear(5)
    assert (ACK in heard, NAK in heard, POLL in heard) == (False, False, True)


@pytest.mark.parametrize("late", [0, 10])
async def test_a_custom_answer_that_has_the_width_of_the_layout_is_not_vouched_for(bench, late):
    async with bench.device(TWO):
        await configure(bench.cable)
        answer = asyncio.create_task(bench.send("poll-custom", parameters="X:INT,Y:INT"))
        await bench.cable.expect(b"%PH")
        await asyncio.sleep(late)
        await deliver(bench.cable, string("ST", "77|88"), string("ST", "|3"))
        with pytest.raises(DeviceError):
            await answer
    assert vouched(bench)[1:] == [{}, {"B": 3}]


async def test_a_late_custom_answer_is_not_taken_for_that_of_the_next_request(bench):
    async with bench.device(TWO):
        await configure(bench.cable)
        with pytest.raises(DeviceError):
            await bench.send("poll-custom", parameters="X:INT")
        answer = asyncio.create_task(bench.send("poll-custom", parameters="Y:INT"))
        await bench.cable.expect(string("PH", "Y|INT|32|Y|INT|32|Y|INT|32"))
        await deliver(bench.cable, string("ST", "77"), string("ST", "88|88|88"))
        assert await answer == {"values": {"Y": 88}}


async def test_a_poll_for_some_fields_waits_for_them_and_vouches_for_no_others(bench):
    async with bench.device(TWO):
        await configure(bench.cable)
        answer = asyncio.create_task(bench.send("poll-fields", names="B"))
        await bench.cable.expect(b"%E01\r\n")
        await deliver(bench.cable, string("ST", "3|"), string("ST", "|9"))
        assert await answer == {"values": {"B": 9}}
    assert vouched(bench)[-1] == {"B": 9}


def test_a_recording_marks_the_values_that_follow_noise():
    lines = string("ST", "1|2"), string("ST", "|3"), NOISE, string("ST", "|4")
    events = decoded(ClearRoadsDecoder, *layout(2, (1, "A"), (2, "B")), *lines)
    assert [data["stale"] for kind, data in events if kind == "clearroads.event"] == [[], [], ["A"]]


async def test_an_answer_to_a_poll_of_some_fields_is_doubted_after_a_string_passed_for_it(bench):
    async with bench.device(TWO):
        await configure(bench.cable)
        await asyncio.sleep(1)
        polling = asyncio.create_task(bench.send("poll-fields", names="A"))
        await bench.cable.expect(b"%E")
        await deliver(bench.cable, string("ST", "5|6"), string("ST", "5|"))
        await polling
    assert vouched(bench)[-2:] == [{"A": 5, "B": 6}, {"A": 5}]


async def test_an_answer_to_a_custom_poll_is_doubted_however_long_the_silence_before_it(bench):
    async with bench.device(TWO):
        await configure(bench.cable)
        await asyncio.sleep(1)
        with pytest.raises(DeviceError):
            await bench.send("poll-custom", parameters="X:INT,Y:INT")
        await bench.cable.hear(40)
        await deliver(bench.cable, string("ST", "70|80"))
    assert {"A": 70, "B": 80} not in vouched(bench)
