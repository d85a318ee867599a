"""Finding the controller, agreeing on a rate, and losing it again."""

import asyncio

import pytest

from gateway.devices.clearroads.simulator import ClearRoadsSimulator
from gateway.simulation.faults import Faults
from tests.devices.clearroads.script import (
    ACK,
    FIXED,
    HEADER,
    REAL,
    TWO,
    configure,
    connect,
    deliver,
    run_times,
    times_said,
)
from tests.devices.clearroads.test_codec import layout, string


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


async def test_a_controller_that_matches_whole_lines_gets_a_clean_call_at_its_rate(bench):
    bench.cable.device.baud = 115200
    async with bench.device(TWO):
        assert b"%CR_AVL" in (await bench.cable.hear(4)).split(b"\r\n")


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


async def answer_slowly(cable, baud, delay):
    """A controller that hears only whole lines at its rate, and takes its time."""
    cable.device.baud, heard = baud, b""
    answers = {b"%CR_AVL": b"%CR_SPDR\r\n", b"%CR_CONNECT": b"%CR_ACK\r\n"}
    answers[b"%CR_GMBR"] = b"%%CR_MBR|%d\r\n" % baud
    while True:
        *lines, heard = (heard + await cable.hear(0.01)).split(b"\r\n")
        for line in filter(answers.__contains__, lines):
            asyncio.get_running_loop().call_later(delay, cable.send, answers[line])


@pytest.mark.parametrize(
    ("baud", "delay", "within"),
    [(115200, 0.9, 8), (38400, 0.9, 15), (115200, 2.5, 12), (57600, 2.5, 50), (19200, 2.5, 25)],
)
async def test_a_slow_controller_is_found_at_any_rate(bench, baud, delay, within):
    controller = asyncio.create_task(answer_slowly(bench.cable, baud, delay))
    async with bench.device(TWO):
        await asyncio.sleep(within)
    controller.cancel()
    assert bench.values("clearroads.connected", "baud")[:1] == [baud]


async def test_after_a_power_down_each_newly_opened_link_is_called(bench):
    controller = bench.simulate(ClearRoadsSimulator)
    async with bench.device(REAL):
        await asyncio.sleep(10.5)
        controller.switch_off()
        await asyncio.sleep(1)
        bench.cable.unplug()
        await asyncio.sleep(10)
        controller.restart()
        await asyncio.sleep(10)
        bench.cable.plugged = True
        await asyncio.sleep(10)
    assert max(run_times(bench)) >= 39
    assert not bench.records("clearroads.com_lost")


async def test_after_a_power_down_noise_is_followed_by_calls_until_one_is_heard(bench):
    async with bench.device(TWO):
        await configure(bench.cable)
        bench.cable.send(b"%PD_SPDR\r\n")
        await bench.cable.hear(100)
        bench.cable.send(b"%CR_S\xf8")
        assert b"%CR_AVL\r\n" in await bench.cable.hear(4)
        await bench.cable.hear(20)
        await connect(bench.cable)
        await bench.cable.expect(HEADER)


async def test_no_header_is_lost_to_a_call_at_another_rate(bench):
    controller = asyncio.create_task(answer_slowly(bench.cable, 115200, 0))
    async with bench.device(TWO):
        while not times_said(bench, HEADER):
            await asyncio.sleep(0.1)
        controller.cancel()
        assert (await bench.cable.hear(85)).count(HEADER) == 2


async def test_a_controller_that_restarts_while_a_header_waits_is_found_soon(bench):
    cable = bench.cable
    async with bench.device(TWO):
        controller = asyncio.create_task(answer_slowly(cable, 115200, 0))
        while not times_said(bench, HEADER):
            await asyncio.sleep(0.1)
        controller.cancel()
        cable.device.baud = 19200
        assert b"%CR_AVL" in (await cable.hear(15)).split(b"\r\n")
