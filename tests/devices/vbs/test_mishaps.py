"""Resends, spares, and units that read section 4.1 another way."""

import asyncio
from datetime import UTC, datetime

import pytest

from gateway.devices.vbs.codec import Framing
from gateway.devices.vbs.simulator import VbsSimulator
from tests.devices.vbs.test_codec import event, message, with_code
from tests.devices.vbs.test_driver import ACK, VBS

ASK_INFORMATION, INFORMATION = message(2, b"01"), message(26, b"01A12345,01,0203,6789,2,ON")
ASK_TIME, TIME = message(2, b"03"), message(19, b"0327-01-15,06:00:03")


def codes(bench):
    return bench.values("vbs.event", "code")


async def test_events_30_31_30_in_one_second_are_three_records(bench):
    async with bench.device(VBS):
        for code in (30, 31, 30):
            bench.cable.send(event(with_code(code)))
            await bench.cable.expect(ACK)
    assert codes(bench) == [30, 31, 30]


async def test_a_resend_is_stored_once_when_only_listening(bench):
    async with bench.device(f"{VBS}, listen_only: true"):
        for code in (30, 30, 30, 31, 31, 30):
            bench.cable.send(event(with_code(code)))
            await asyncio.sleep(1)
    assert codes(bench) == [30, 31, 30]


@pytest.mark.parametrize(
    ("code", "step", "trusted", "records"),
    [(31, 8 * 3600, True, 1), (1, 86_400, False, 1), (1, 86_400, True, 2)],
)
async def test_a_repeat_after_a_restart_is_new_only_if_it_is_a_later_power_up(
    bench, code, step, trusted, records
):
    for _ in range(2):
        async with bench.device(VBS):
            bench.cable.send(event(with_code(code)))
            await bench.cable.expect(ACK)
        bench.system_offset, bench.synchronised = bench.system_offset + step, trusted
    assert codes(bench) == [code] * records


async def test_the_events_that_release_0_2_remembered_are_read(bench):
    recent = {with_code(code).decode(): round(bench.now) for code in (30, 31)}
    async with bench.device(VBS) as daemon:
        daemon.ports["dev"].context.emit(state={"recent": recent})
    async with bench.device(VBS):
        for code in (31, 30):
            bench.cable.send(event(with_code(code)))
            await bench.cable.expect(ACK)
    assert codes(bench) == [30]


async def test_a_resend_that_crosses_the_ack_earns_none_for_the_next_event(bench):
    async with bench.device(VBS):
        bench.cable.send(event(with_code(30)))
        await bench.cable.expect(ACK)
        bench.cable.send(event(with_code(30)))
        await asyncio.sleep(0.02)
        bench.disk.delay = 1
        bench.cable.send(event(with_code(31)))
        assert await bench.cable.hear(0.9) == b""
        assert await bench.cable.hear(0.5) == ACK


async def test_a_prompt_resend_with_nothing_behind_it_is_acknowledged(bench):
    async with bench.device(VBS):
        for _ in range(2):
            bench.cable.send(event())
            await bench.cable.expect(ACK, within=0.3)
    assert codes(bench) == [2]


@pytest.mark.parametrize("listen_only", ["false", "true"])
async def test_the_first_event_of_a_spare_with_another_crc_is_stored_at_once(bench, listen_only):
    async with bench.device(f"{VBS}, listen_only: {listen_only}"):
        for code in (1, 4, 30):
            bench.cable.send(event(with_code(code)))
            await asyncio.sleep(0.3)
        bench.cable.send(Framing().event("B99999" + with_code(3).decode()[6:], "modbus-be"))
        await asyncio.sleep(0.1)
        assert codes(bench) == [1, 4, 30, 3]
    assert bench.cable.said == [ACK] * 4 * (listen_only == "false")


async def test_replies_are_acknowledged_once_the_unit_has_repeated_one(bench):
    async with bench.device(VBS):
        await bench.cable.expect(ASK_INFORMATION)
        bench.cable.send(INFORMATION)
        assert await bench.cable.hear(1) == ASK_TIME
        bench.cable.send(INFORMATION)
        assert await bench.cable.hear(0.1) == ACK
        bench.cable.send(TIME)
        assert ACK in await bench.cable.hear(0.1)


async def test_two_replies_to_two_requests_are_no_resend(bench):
    async with bench.device(f"{VBS}, crc: arc-le"):
        for _ in range(2):
            await bench.cable.expect(ASK_INFORMATION)
        for _ in range(2):
            bench.cable.send(INFORMATION)
            await asyncio.sleep(0.5)
    assert bench.cable.said == [ASK_INFORMATION, ASK_INFORMATION, ASK_TIME]


@pytest.mark.parametrize(("setting", "acks"), [("true", 2), ("false", 0)])
async def test_whether_replies_are_acknowledged_can_be_set(bench, setting, acks):
    async with bench.device(f"{VBS}, ack_replies: {setting}"):
        await bench.cable.expect(ASK_INFORMATION)
        for _ in range(2):
            bench.cable.send(INFORMATION)
            await asyncio.sleep(0.5)
    assert bench.cable.said.count(ACK) == acks


async def test_its_clock_is_left_alone_without_a_timezone(bench):
    unit = bench.simulate(VbsSimulator, timezone="America/Chicago")
    async with bench.device(f"{VBS}, set_clock: true"):
        await asyncio.sleep(20)
    assert set(bench.values("vbs.clock", "corrected")) == {False}
    assert unit.drift.total_seconds() == 0


async def test_its_clock_is_checked_again_once_the_gateways_is_trusted(bench):
    bench.synchronised = False
    bench.simulate(VbsSimulator, drift_s=400, events="30")
    async with bench.device(f"{VBS}, set_clock: true", "timezone: UTC"):
        await asyncio.sleep(20)
        bench.synchronised = True
        await asyncio.sleep(20)
    assert bench.values("vbs.clock", "corrected") == [False, True]


async def test_a_check_that_fails_is_soon_repeated(bench):
    async with bench.device(f"{VBS}, crc: arc-le"):
        await bench.cable.hear(12)
        bench.simulate(VbsSimulator, events="30")
        await asyncio.sleep(20)
    assert bench.values("vbs.information", "serial") == ["S00017"]


async def test_a_fast_clock_that_has_passed_the_end_of_daylight_saving_gains_no_hour(bench):
    bench.system_offset = datetime(2027, 11, 7, 6, 55, tzinfo=UTC).timestamp()  # 01:55 in Chicago
    async with bench.device(VBS, "timezone: America/Chicago"):
        pending = asyncio.create_task(bench.send("get-time"))
        await bench.cable.expect(ASK_TIME)
        bench.cable.send(message(19, b"0327-11-07,02:01:40"))
        assert (await pending)["drift_s"] == 400


async def test_nothing_is_asked_while_replies_to_a_failed_check_may_still_come(bench):
    async with bench.device(f"{VBS}, crc: arc-le"):
        for _ in range(3):
            await bench.cable.expect(ASK_INFORMATION)
        bench.cable.send(event(with_code(1)))
        assert await bench.cable.hear(9) == ACK
        await bench.cable.expect(ASK_INFORMATION, within=2)
