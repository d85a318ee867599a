import asyncio

import pytest

from gateway import tasks
from gateway.devices.clearroads.layout import typed
from gateway.devices.clearroads.simulator import GAUGES, ClearRoadsSimulator
from gateway.devices.md30.simulator import Md30Simulator
from gateway.errors import DeviceError
from gateway.position.simulator import GpsSimulator
from gateway.simulation.faults import Faults
from tests.devices.clearroads.test_codec import layout, string

TWO = "driver: clearroads, parameters: [{name: A, type: INT}, {name: B, type: INT, interval: -1}]"
REAL = (
    "driver: clearroads, parameters: [{name: RunTime, type: INT, interval: 1},"
    " {name: SolidRate, type: INT}, {name: Wing, type: BOOL},"
    " {name: SolidTotal, type: INT, interval: -1}, {name: Material, type: STRING}]"
)
FIXED = "position: {source: fixed, lat: 46.5, lon: -92.1}"
HEADER = string("VH", "A|INT|0|B|INT|-1")
ACK, NAK = b"ACK\r\n", b"NAK\r\n"


async def connect(cable):
    await cable.expect(b"%CR_AVL\r\n", within=35)
    cable.send(b"%CR_SPDR\r\n")
    await cable.expect(b"%CR_CONNECT\r\n")
    cable.send(b"%CR_ACK\r\n")
    await cable.expect(b"%CR_GMBR\r\n")
    cable.send(b"%CR_MBR|19200\r\n")


async def deliver(cable, *lines):
    for line in lines:
        cable.send(line)
        await cable.expect(ACK)


async def configure(cable):
    await connect(cable)
    await cable.expect(HEADER)
    cable.send(ACK)
    await deliver(cable, *layout(2, (1, "A"), (2, "B")))
    await cable.expect(b"%P\r\n")
    await deliver(cable, string("ST", "1|2"))


def run_times(bench):
    events = bench.data("clearroads.event")
    return [e["values"]["RunTime"] for e in events if e["values"].get("RunTime") is not None]


def times_said(bench, line):
    return [at for at, data in bench.cable.from_gateway if data == line]


async def test_the_whole_start_follows_the_specification_byte_for_byte(bench):
    cable = bench.cable
    async with bench.device(TWO, FIXED):
        assert await cable.expect(b"%CR_AVL\r\n") == b""
        cable.send(b"%CR_SPDR\r\n")
        assert await cable.expect(b"%CR_CONNECT\r\n") == b""
        cable.send(b"%CR_ACK\r\n")
        assert await cable.expect(b"%CR_GMBR\r\n") == b""
        cable.send(b"%CR_MBR|76800\r\n")
        assert await cable.expect(b"%CR_SBR|57600\r\n") == b""
        assert cable.gateway_baud == 19200
        cable.send(b"%CR_ACK\r\n")
        assert await cable.expect(b"%CR_CONNECT\r\n") == b""
        assert cable.gateway_baud == 57600
        cable.send(b"%CR_ACK\r\n")
        await deliver(cable, *layout(1, (1, "Old")), string("EB", "8"), string("EB", "9"))
        assert await cable.expect(HEADER) == b""
        cable.send(ACK)
        await deliver(cable, *layout(2, (1, "A"), (2, "B")), string("ST", "1|2"))
    events = bench.records("clearroads.event")
    assert [(e.data["values"], e.data["stored"], bool(e.position)) for e in events] == [
        ({"Old": 8}, True, False),
        ({"Old": 9}, True, False),
        ({"A": 1, "B": 2}, False, True),
    ]
    assert [bool(each.position) for each in bench.records("clearroads.confirmation")] == [True] * 5
    assert bench.data("clearroads.layout")[-1]["serial"] == "00001234"


async def test_a_controller_that_powers_up_later_is_answered_at_once(bench):
    async with bench.device(TWO):
        await bench.cable.hear(20)
        bench.cable.send(b"%CR_SPDR\r\n")
        assert await bench.cable.expect(b"%CR_CONNECT\r\n", within=0.1) == b""


async def test_the_call_is_repeated_every_30_s_and_is_an_error_after_180(bench):
    async with bench.device(f"{TWO}, port: 'tcp://dev:1', silence: 1h"):
        await asyncio.sleep(179)
        assert not bench.records("clearroads.com_lost")
        await asyncio.sleep(400)
    assert times_said(bench, b"%CR_AVL\r\n")[:4] == pytest.approx([0, 30, 60, 90], abs=0.1)
    (alarm,) = bench.records("clearroads.com_lost")
    assert (alarm.priority, alarm.data["reason"]) == ("alarm", "no connection within 180 s")


async def test_reconnecting_a_silent_tcp_link_does_not_put_off_that_error(bench):
    async with bench.device(f"{TWO}, port: 'tcp://dev:1'"):
        await asyncio.sleep(185)
    assert bench.cable.openings > 3
    assert len(bench.records("clearroads.com_lost")) == 1


async def test_a_rate_that_does_not_work_is_given_up_after_30_s(bench):
    bench.simulate(ClearRoadsSimulator, broken_baud=115200)
    async with bench.device(REAL):
        await asyncio.sleep(29)
        assert bench.cable.gateway_baud == 115200
        await asyncio.sleep(15)
    assert bench.values("clearroads.connected", "baud") == [19200]
    assert run_times(bench)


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


async def test_after_a_gateway_restart_it_finds_the_controller_at_the_agreed_rate(bench):
    controller = bench.simulate(ClearRoadsSimulator)
    async with bench.device(REAL):
        await asyncio.sleep(10)
    await asyncio.sleep(20)
    async with bench.device(REAL):
        await asyncio.sleep(15)
    assert bench.values("clearroads.connected", "baud") == [115200, 115200]
    assert True in bench.values("clearroads.event", "stored")
    assert set(run_times(bench)) >= {
        int(s.values.get("RunTime", 5)) for s in controller.acknowledged
    }
    assert max(run_times(bench)) >= 44


async def test_a_controller_that_restarts_unannounced_at_the_base_rate_is_found(bench):
    controller = bench.simulate(ClearRoadsSimulator)
    async with bench.device(REAL):
        await asyncio.sleep(10)
        controller.restart()
        await asyncio.sleep(40)
    assert bench.values("clearroads.connected", "baud") == [115200, 115200]
    assert set(run_times(bench)) >= set(range(13, 49))


async def test_a_power_down_is_geo_stamped_and_silences_alarms_until_the_next_power_up(bench):
    controller = bench.simulate(ClearRoadsSimulator)
    async with bench.device(REAL, FIXED):
        await asyncio.sleep(10.5)
        controller.switch_off()
        await asyncio.sleep(1)
        said = len(bench.cable.said)
        await asyncio.sleep(600)
        assert len(bench.cable.said) == said
        assert bench.values("gateway.link", "state") == ["up"]
        controller.restart()
        await asyncio.sleep(10)
        assert max(run_times(bench)) > 615
        assert not bench.records("clearroads.com_lost")
        bench.cable.device.close()  # the cable is cut
        await asyncio.sleep(300)
    assert [record.position.lat for record in bench.records("clearroads.power_down")] == [46.5]
    assert len(bench.records("clearroads.com_lost")) == 1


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


async def test_a_controller_that_matches_whole_lines_gets_a_clean_call_at_its_rate(bench):
    bench.cable.device.baud = 115200
    async with bench.device(TWO):
        assert b"%CR_AVL" in (await bench.cable.hear(4)).split(b"\r\n")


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


async def test_a_controller_that_resends_only_after_30_s_raises_no_alarm(bench):
    controller = bench.simulate(ClearRoadsSimulator, ack_timeout="30s")
    async with bench.device(REAL):
        await asyncio.sleep(10.5)
        controller.wire.link.faults = Faults(drop=1)
        await asyncio.sleep(1)
        controller.wire.link.faults = Faults()
        await asyncio.sleep(120)
    assert not bench.records("clearroads.com_lost")
    assert max(run_times(bench)) > 125


async def test_last_words_and_a_stray_byte_do_not_end_a_power_down(bench):
    async with bench.device(TWO):
        await configure(bench.cable)
        bench.cable.send(b"%PD_SPDR\r\n" + string("ST", "0|"))
        await asyncio.sleep(1)
        bench.cable.send(b"\0")
        await bench.cable.hear(120)
        assert await bench.cable.hear(600) == b""
    assert not bench.records("clearroads.com_lost")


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


async def test_a_custom_poll_answered_in_an_unexpected_width_is_followed_by_a_full_one(bench):
    async with bench.device(TWO):
        await configure(bench.cable)
        answer = asyncio.create_task(bench.send("poll-custom", parameters="X:INT,Y:INT,Z:INT"))
        await bench.cable.expect(b"%PH")
        await deliver(bench.cable, string("ST", "77|88"))
        await bench.cable.expect(b"%P\r\n")
        with pytest.raises(DeviceError, match="does not answer %PH"):
            await answer
