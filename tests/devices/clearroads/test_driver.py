import asyncio

import pytest

from gateway import tasks
from gateway.devices.clearroads.layout import typed
from gateway.devices.clearroads.simulator import GAUGES, ClearRoadsSimulator
from gateway.devices.md30.simulator import Md30Simulator
from gateway.position.simulator import GpsSimulator
from tests.devices.clearroads.script import (
    ACK,
    HEADER,
    NAK,
    REAL,
    TWO,
    configure,
    connect,
    deliver,
    run_times,
    times_said,
)
from tests.devices.clearroads.test_codec import layout, string


async def test_a_string_is_acknowledged_only_once_it_is_on_disk(bench):
    async with bench.device(TWO):
        await configure(bench.cable)
        bench.disk.delay = 5
        bench.cable.send(string("ST", "3|"))
        assert await bench.cable.hear(4.9) == b""
        await bench.cable.expect(ACK)
        assert bench.values("clearroads.event", "values")[-1] == {"A": 3, "B": 2}


async def test_strings_that_come_together_share_one_commit(bench):
    async with bench.device(TWO):
        await configure(bench.cable)
        commits = bench.disk.commits
        bench.cable.send(string("ST", "3|") + b"%ST|0000|4|\r\n" + string("ST", "5|"))
        assert await bench.cable.hear(0.1) == ACK + NAK + ACK
        assert bench.disk.commits == commits + 1


async def test_a_string_that_never_ends_is_refused_after_30_s(bench):
    async with bench.device(TWO):
        bench.cable.send(b"%ST|1234|1|")
        assert NAK not in await bench.cable.hear(29)
        await bench.cable.expect(NAK, within=2)


async def test_a_repeat_is_kept_and_marked_even_across_a_restart(bench):
    async with bench.device(TWO):
        await configure(bench.cable)
        await deliver(bench.cable, string("ST", "3|"), string("ST", "3|"), string("ST", "4|"))
    async with bench.device(TWO):
        await deliver(bench.cable, string("ST", "4|"))
    assert bench.values("clearroads.event", "possible_duplicate") == [
        False,
        False,
        True,
        False,
        True,
    ]
    assert bench.values("clearroads.event", "values")[-1] == {"A": 4, "B": None}


async def test_a_string_that_fits_no_layout_is_stored_raw_and_acknowledged(bench):
    async with bench.device(TWO):
        await configure(bench.cable)
        await deliver(bench.cable, string("ST", "1|2|3"))
        await bench.cable.expect(b"%P\r\n")
    assert bench.values("clearroads.raw", "text") == ["1|2|3"]


async def test_three_unanswered_headers_are_spreader_com_lost(bench):
    async with bench.device(TWO):
        await connect(bench.cable)
        await asyncio.sleep(100)
    assert times_said(bench, HEADER) == pytest.approx([2, 32, 62], abs=0.1)
    assert bench.values("clearroads.com_lost", "message") == ["SPREADER COM LOST"]


async def test_three_tries_with_a_nak_among_them_are_spreader_data_corrupt(bench):
    async with bench.device(TWO):
        await connect(bench.cable)
        await bench.cable.expect(HEADER)
        bench.cable.send(NAK)
        await bench.cable.expect(HEADER, within=0.1)
        await asyncio.sleep(70)
    assert len(times_said(bench, HEADER)) == 3
    alarms = [r.data["message"] for r in bench.records() if r.priority == "alarm"]
    assert alarms == ["SPREADER DATA CORRUPT"]


@pytest.mark.parametrize(
    "dialect", [{}, {"counts": "available", "first_field": 0}, {"keep_gaps": True}]
)
async def test_it_records_what_was_granted_refused_and_supplied(bench, dialect):
    bench.simulate(ClearRoadsSimulator, **dialect)
    bench.simulate(GpsSimulator, "gps")
    bench.simulate(Md30Simulator, "road")
    async with bench.run("""
        position: {source: nmea, port: gps}
        devices:
          road: {driver: md30, port: road}
          dev:
            driver: clearroads
            port: dev
            parameters:
              - {name: Wing, type: BOOL}
              - {name: RunTime, type: INT, interval: 1}
              - {name: GroundSpeed, type: FLOAT, unit: mph}
              - {name: Friction2, type: FLOAT, supply: md30.grip}
              - {name: SolidTotal, type: INT, interval: -1, role: solid_total, unit: lb}
    """):
        await asyncio.sleep(10)
    (grants,) = bench.values("clearroads.configuration", "parameters")
    assert [(g["status"], g["source"], g["interval_granted"]) for g in grants] == [
        ("refused", None, False),
        ("granted", "controller", True),
        ("supplied", "position.speed_mps", False),
        ("supplied", "md30.grip", False),
        ("granted", "controller", True),
    ]
    assert (grants[-1]["role"], grants[-1]["unit"], grants[-1]["size"]) == (
        "solid_total",
        "lb",
        99999,
    )
    last = bench.records("clearroads.event")[-1]
    assert last.data["values"]["GroundSpeed"] == pytest.approx(
        last.position.speed_mps * 2.23694, 1e-3
    )
    assert last.data["values"]["Friction2"] in bench.values("md30.reading", "grip")
    assert last.data["supplied"] == {"GroundSpeed": "position.speed_mps", "Friction2": "md30.grip"}
    assert not bench.data("clearroads.raw")


async def test_an_interval_that_the_controller_changes_is_reported(bench):
    async with bench.device(TWO):
        await configure(bench.cable)
    grant = bench.values("clearroads.configuration", "parameters")[0][1]
    assert (grant["requested_interval"], grant["interval"], grant["interval_granted"]) == (
        -1,
        0,
        False,
    )


@pytest.mark.parametrize(("strategy", "holds"), [("hold", [True, False]), ("nak", [])])
async def test_while_the_spool_takes_nothing_the_controller_keeps_its_strings(
    bench, strategy, holds
):
    controller = bench.simulate(ClearRoadsSimulator)
    async with bench.device(f"{REAL}, when_full: {strategy}"):
        await asyncio.sleep(10.5)
        bench.disk.failing, acknowledged = True, len(controller.acknowledged)
        await asyncio.sleep(120)
        assert len(controller.acknowledged) == acknowledged
        assert controller.holding == bool(holds)
        bench.disk.failing = False
        await asyncio.sleep(10)
    assert bench.values("clearroads.hold", "holding") == holds
    assert set(run_times(bench)) >= set(range(4, 140))
    assert not bench.records("clearroads.com_lost")


async def test_a_hold_left_by_a_gateway_that_died_is_lifted(bench):
    controller = bench.simulate(ClearRoadsSimulator)
    async with bench.device(REAL):
        await asyncio.sleep(10.5)
        bench.disk.failing = True
        await asyncio.sleep(10)
        bench.cable.unplug()
    bench.cable.plugged = True
    assert controller.holding
    async with bench.device(REAL):
        await asyncio.sleep(10)
    assert set(run_times(bench)) >= set(range(4, 30))


@pytest.mark.long
async def test_over_a_lossy_link_every_acknowledged_string_is_stored_and_none_is_wrong(bench):
    controller = bench.simulate(ClearRoadsSimulator, faults={"drop": 0.025, "corrupt": 0.025})
    async with bench.device(REAL):
        while len(controller.acknowledged) < 10_000:
            assert tasks.now() < 20_000
            await asyncio.sleep(100)

    def truth(pending):
        return {name: typed(text, GAUGES[name].type) for name, text in pending.values.items()}

    made = {
        repr(sorted(truth(each).items())) for each in (*controller.acknowledged, *controller.outbox)
    }
    stored = {repr(sorted(values.items())) for values in bench.values("clearroads.event", "values")}
    assert {repr(sorted(truth(each).items())) for each in controller.acknowledged} <= stored <= made
    assert sum(bench.values("gateway.unreadable", "count")) > 150
    assert sum(bench.values("clearroads.event", "possible_duplicate")) > 150


async def test_a_resend_that_overtakes_a_slow_commit_gets_one_answer_and_not_two(bench):
    async with bench.device(TWO):
        await configure(bench.cable)
        bench.disk.delay = 2.5
        bench.cable.send(string("EB", "3|"))
        await asyncio.sleep(2)
        bench.disk.delay = 0
        bench.cable.send(string("EB", "3|"))
        assert await bench.cable.hear(1.5) == ACK


async def test_a_stalled_disk_is_not_blamed_on_the_controller(bench):
    controller = bench.simulate(ClearRoadsSimulator)
    async with bench.device(REAL):
        await asyncio.sleep(10)
        bench.disk.delay = 100
        await asyncio.sleep(2)
        bench.disk.delay = 0
        await asyncio.sleep(130)
    assert not bench.records("clearroads.com_lost")
    assert {int(s.values.get("RunTime", 5)) for s in controller.acknowledged} <= set(
        run_times(bench)
    )


async def test_a_layout_whose_last_line_was_refused_does_not_take_effect(bench):
    async with bench.device(TWO):
        await connect(bench.cable)
        await deliver(bench.cable, *layout(2, (1, "B"), (2, "A")))
        await bench.cable.expect(HEADER)
        bench.cable.send(ACK)
        *lines, last = layout(2, (1, "A"), (2, "B"))
        await deliver(bench.cable, *lines)
        bench.disk.failing = True
        for _ in range(3):
            bench.cable.send(last)
            await bench.cable.expect(NAK)
        bench.disk.failing = False
        await asyncio.sleep(5)
        await deliver(bench.cable, string("ST", "2|1"))
        await bench.cable.expect(HEADER, within=40)
    assert bench.values("clearroads.event", "values") == [{"A": 1, "B": 2}]


async def test_a_backlog_that_comes_after_the_header_is_waited_for_and_grants_are_corrected(bench):
    async with bench.device(TWO):
        await connect(bench.cable)
        await bench.cable.expect(HEADER)
        bench.cable.send(ACK)
        for count in range(200):
            await deliver(bench.cable, string("EB", f"{count}"))
            await asyncio.sleep(1)
        await deliver(bench.cable, *layout(1, (1, "Old")))
        await asyncio.sleep(3)
        await deliver(bench.cable, *layout(2, (1, "A"), (2, "B")), string("ST", "1|2"))
    assert (len(times_said(bench, HEADER)), bench.records("clearroads.com_lost")) == (1, [])
    assert [g["status"] for g in bench.values("clearroads.configuration", "parameters")[-1]] == [
        "granted"
    ] * 2


async def test_a_controller_that_ignores_com_in_and_streams_is_left_in_peace(bench):
    async with bench.device(TWO):
        await configure(bench.cable)
        bench.disk.failing = True
        bench.cable.send(string("ST", "3|"))
        await bench.cable.expect(b"%COM_OUT\r\n")
        bench.disk.failing = False
        for count in range(60):
            await asyncio.sleep(1)
            bench.cable.send(string("ST", f"{count}|2"))
    assert len(times_said(bench, b"%COM_IN\r\n")) == 3
