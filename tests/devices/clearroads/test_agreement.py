"""Which layout is in force, when its lines or their acknowledgements go astray."""

import asyncio

import pytest

from gateway.devices.clearroads.codec import Kind, Line
from gateway.devices.clearroads.strings import StringReader
from tests.devices.clearroads.script import (
    ACK,
    HEADER,
    NOISE,
    POLL,
    TWO,
    configure,
    connect,
    deliver,
    refuse,
    vouched,
)
from tests.devices.clearroads.test_codec import layout, string

OLD, NEW = layout(2, (1, "B"), (2, "A")), layout(2, (1, "A"), (2, "B"))
SPARE = [string("EH", "ACM|MODEL123|00009999|FW-1.0.000|2"), *OLD[1:]]


async def offer(cable, lines, header=HEADER):
    await connect(cable)
    await deliver(cable, *OLD)
    await cable.expect(header)
    cable.send(ACK)
    await deliver(cable, *lines)


@pytest.mark.parametrize("pause", [0, 5])
async def test_a_layout_whose_last_unavailable_line_is_refused_is_dropped(bench, pause):
    cable, header = bench.cable, string("VH", "A|INT|0|B|INT|-1|X|INT|0")
    *lines, last = layout(2, (1, "A"), (2, "B"), "X")
    async with bench.device(TWO.replace("}]", "}, {name: X, type: INT}]")):
        await offer(cable, lines, header)
        await asyncio.sleep(pause)
        await refuse(cable, last)
        await deliver(cable, string("ST", "48000|250"))
        await cable.expect(header, within=2.1)
        cable.send(ACK)
        await deliver(cable, *lines, last, string("ST", "250|48010"))
    assert vouched(bench) == [{"A": 250, "B": 48000}, {"A": 250, "B": 48010}]


@pytest.mark.parametrize("then", [NEW[-1] * 2, NOISE], ids=["sent thrice", "noise"])
async def test_strings_stay_raw_if_the_last_acknowledgement_may_have_been_lost(bench, then):
    cable = bench.cable
    async with bench.device(TWO):
        await offer(cable, NEW)
        cable.send(then + string("ST", "48000|250"))
        await cable.expect(HEADER)
        cable.send(ACK)
        await deliver(cable, *NEW, string("ST", "250|48010"))
    assert bench.values("clearroads.raw", "text") == ["48000|250"]
    assert vouched(bench) == [{"A": 250, "B": 48010}]


@pytest.mark.parametrize(("refusals", "stale"), [(1, []), (2, ["A", "B"])])
async def test_a_last_line_that_gets_through_only_at_the_third_try_is_unconfirmed(
    bench, refusals, stale
):
    async with bench.device(TWO):
        await offer(bench.cable, NEW[:-1])
        await refuse(bench.cable, NEW[-1], refusals)
        await deliver(bench.cable, NEW[-1], string("ST", "1|2"))
        assert (HEADER in await bench.cable.hear(5)) == bool(stale)
    (event,) = bench.data("clearroads.event")
    assert (event["values"], event["stale"]) == ({"A": 1, "B": 2}, stale)


async def test_a_layout_whose_last_line_was_not_answered_before_a_restart_is_not_believed(bench):
    async with bench.device(TWO):
        await offer(bench.cable, NEW[:-1])
        bench.disk.delay = 1
        bench.cable.send(NEW[-1])
        await asyncio.sleep(0.5)
    bench.disk.delay = 0
    async with bench.device(TWO):
        await deliver(bench.cable, string("ST", "48000|250"))
    assert (vouched(bench), bench.values("clearroads.raw", "text")) == ([], ["48000|250"])


@pytest.mark.parametrize("heard", [0, 1, 2])
@pytest.mark.parametrize("restart", [False, True])
async def test_a_spare_whose_layout_was_missed_is_not_read_by_the_old_one(bench, heard, restart):
    cable = bench.cable
    async with bench.device(TWO):
        await configure(cable)
        cable.send(b"%CR_SPDR\r\n")
        await cable.expect(b"%CR_CONNECT\r\n")
        await deliver(cable, *SPARE[:heard])
        if not restart:
            await deliver(cable, NOISE + string("EB", "480000|250"))
    if restart:
        async with bench.device(TWO):
            await deliver(cable, string("EB", "480000|250"))
    assert vouched(bench) == [{"A": 1, "B": 2}]
    assert bench.values("clearroads.raw", "text") == ["480000|250"]


async def test_a_spares_layout_and_serial_come_before_its_values_and_none_is_carried_over(bench):
    async with bench.device(TWO):
        await configure(bench.cable)
        await deliver(bench.cable, *SPARE, string("ST", "480000|"))
    *_, serial, event = bench.data("clearroads.layout", "clearroads.event")
    assert (serial["serial"], event["values"]) == ("00009999", {"B": 480000, "A": None})


async def test_strings_from_a_controller_that_has_not_said_who_it_is_are_unconfirmed(bench):
    async with bench.device(TWO):
        await configure(bench.cable)
    async with bench.device(TWO):
        await deliver(bench.cable, string("ST", "480000|250"))
    assert bench.values("clearroads.event", "stale") == [[], ["A", "B"]]


async def test_without_parameters_a_missed_layout_is_marked_and_drawn_out_by_a_new_call(bench):
    cable = bench.cable
    async with bench.device("driver: clearroads"):
        await connect(cable)
        await deliver(cable, *NEW, string("ST", "1|2"))
        await cable.expect(POLL)
        cable.send(b"%CR_SPDR\r\n%CR_ACK\r\n" + NOISE)
        await cable.expect(b"%CR_CONNECT\r\n")
        cable.send(b"%CR_ACK\r\n")
        for _ in range(75):
            cable.send(string("ST", "480000|250"))
            await asyncio.sleep(1)
        assert b"%CR_AVL\r\n" in await cable.hear(1)
        await deliver(cable, *SPARE, string("ST", "480000|250"))
    assert vouched(bench)[-2:] == [{}, {"B": 480000, "A": 250}]


@pytest.mark.parametrize(("order", "expected"), [("BA", {"B": 1, "A": 2}), ("AB", None)])
def test_the_state_of_release_0_2_is_read_and_its_unsettled_draft_is_not_believed(order, expected):
    def lines(names):
        fields = (["%EI", f"{n}|{name}|INT|9999|0"] for n, name in enumerate(names, 1))
        return [["%EH", "ACM|MODEL123|00001234|FW-1.0.000|2"], *fields]

    reader = StringReader({"layout": lines("BA"), "draft": lines(order)}, ["A", "B"])
    (event,) = reader.read(Line(Kind.LIVE, "1|2"))
    assert getattr(event, "values", None) == expected
