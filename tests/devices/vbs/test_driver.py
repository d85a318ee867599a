import asyncio
from datetime import UTC

import pytest

from gateway.devices.vbs.codec import Framing
from gateway.devices.vbs.crc import VARIANTS
from gateway.devices.vbs.events import InterlockEvent
from gateway.devices.vbs.simulator import VbsSimulator
from gateway.errors import DeviceError, InputError
from tests.devices.vbs.test_codec import event, message, with_code

VBS = "driver: vbs"
ACK, NAK = b"\x06", b"\x15"


async def test_each_of_the_32_events_is_on_disk_when_it_is_acknowledged(bench):
    async with bench.device(VBS):
        for code in range(1, 33):
            bench.cable.send(event(with_code(code)))
            assert await bench.cable.expect(ACK) == b""
            assert bench.values("vbs.event", "code") == list(range(1, code + 1))


async def test_nothing_is_acknowledged_while_the_disk_fails_and_nothing_is_lost(bench):
    async with bench.device(VBS):
        bench.disk.failing = True
        for payload in (with_code(30), with_code(30), with_code(31)):
            bench.cable.send(event(payload))
            assert await bench.cable.hear(0.5) == b""
    assert bench.values("vbs.event", "code") == [30, 31]


async def test_a_resent_event_is_acknowledged_again_and_stored_once_across_a_restart(bench):
    for _ in range(2):
        async with bench.device(VBS):
            bench.cable.send(event() * 2)
            assert await bench.cable.hear(1) == ACK * 2
    assert [record.priority for record in bench.records("vbs.event")] == ["alarm"]


async def test_a_bad_crc_gets_one_nak_and_a_torn_event_none(bench):
    async with bench.device(VBS):
        bench.cable.send(event().replace(b"0345", b"0346"))
        assert await bench.cable.hear(0.5) == NAK
        bench.cable.send(event()[:25] + event())
        assert await bench.cable.hear(0.5) == ACK
    assert bench.values("vbs.event", "alcohol_mg_l") == [0.345]


async def test_the_framing_and_the_answers_can_be_set(bench):
    async with bench.device(f"{VBS}, preamble: none, footer: [0x0D], ack: '41', nak: 0x4E"):
        bench.cable.send(event()[2:-2] + b"\r" + event()[2:-3] + b"?\r")
        assert await bench.cable.hear(1) == b"AN"


async def test_listen_only_never_sends_and_still_reports_drift(bench):
    bench.simulate(VbsSimulator, expect_ack=False, drift_s=-300, every="10s")
    async with bench.device(f"{VBS}, listen_only: true"):
        await asyncio.sleep(30)
        for command in ("information", "auto-configure"):
            with pytest.raises(DeviceError, match="listen_only"):
                await bench.send(command)
    assert bench.cable.said == []
    assert bench.values("vbs.event", "code") == [1, 18, 29, 4, 30, 11, 5]
    assert bench.values("vbs.clock", "drift_s") == [pytest.approx(-300, abs=1)]


@pytest.mark.parametrize("variant", VARIANTS)
async def test_the_crc_is_found_without_any_event_and_remembered(bench, variant):
    bench.simulate(VbsSimulator, crc=variant, events="30", every="1d")
    async with bench.device(VBS):
        await asyncio.sleep(20)
    bench.cable.from_gateway.clear()
    async with bench.device(VBS):
        assert (await bench.send("information"))["serial"] == "S00017"
    assert len(bench.cable.said) == 1
    assert bench.values("vbs.crc", "variant") == [variant]


@pytest.mark.parametrize(
    ("command", "arguments", "request_", "reply", "answer"),
    [
        (
            "information",
            {},
            message(2, b"01"),
            message(27, b"01A12345,01,0203,6789,2,ON"),
            {"events": 6789},
        ),
        (
            "override",
            {"code": "54321", "hours": 2},
            message(9, b"025432102"),
            message(6, b"02PASS"),
            {"accepted": True},
        ),
        (
            "get-time",
            {},
            message(2, b"03"),
            message(19, b"0310-12-25,15:06:45"),
            {"device_time": "2010-12-25T15:06:45Z"},
        ),
        (
            "set-time",
            {},
            message(19, b"0427-01-15,06:00:00"),
            message(6, b"04PASS"),
            {"device_time": "2027-01-15T06:00:00Z"},
        ),
        ("reset", {}, message(2, b"05"), message(6, b"05PASS"), {"reset": True}),
        (
            "set-config",
            {"name": 1, "value": 25},
            message(8, b"0601,025"),
            message(6, b"0601,025"),
            {"random_sample_time": 25},
        ),
        (
            "get-config",
            {"name": 8},
            message(3, b"078"),
            message(6, b"068,10"),
            {"push_start_time": 10},
        ),
        (
            "get-config",
            {"name": "start_time"},
            message(3, b"076"),
            message(6, b"076,10"),
            {"start_time": 10},
        ),
        (
            "calibration",
            {},
            message(2, b"08"),
            message(17, b"08T12345,11,03,01"),
            {"calibrated_on": "2011-03-01"},
        ),
        ("auto-configure", {}, b"@PC1", b"", {"sent": True}),
    ],
)
async def test_each_command_is_as_specified_with_an_event_in_between(
    bench, command, arguments, request_, reply, answer
):
    async with bench.device(VBS):
        pending = asyncio.create_task(bench.send(command, **arguments))
        assert await bench.cable.expect(request_) == b""
        bench.cable.send(event() + reply)
        assert answer.items() <= (await pending).items()
        await bench.cable.expect(ACK)


async def test_a_setting_that_is_echoed_differently_has_failed(bench):
    async with bench.device(VBS):
        pending = asyncio.create_task(bench.send("set-config", name="random_sample_time", value=25))
        await bench.cable.expect(b"01,025")
        bench.cable.send(message(6, b"0601,030"))
        with pytest.raises(DeviceError, match="did not take 25, and now has 30"):
            await pending


TABLE_10 = [(1, 5, 180), (2, 3, 30), (3, 3, 30), (4, 1, 30), (6, 1, 30), (7, 1, 180), (8, 1, 30)]


@pytest.mark.parametrize(
    ("number", "lowest", "highest"), [*TABLE_10, (9, 1, 60), (10, 1, 60), (11, 1, 60)]
)
async def test_the_ranges_of_table_10_are_checked_before_sending(bench, number, lowest, highest):
    unit = bench.simulate(VbsSimulator, misprints=True)
    async with bench.device(VBS):
        for value in (lowest - 1, highest + 1):
            with pytest.raises(InputError, match=f"write {lowest} to {highest}"):
                await bench.send("set-config", name=number, value=value)
        assert bench.cable.said == []
        for value in (lowest, highest, 0)[: 3 if number in (1, 3) else 2]:
            await bench.send("set-config", name=number, value=value)
            assert unit.configuration[number] == value
        assert len(await bench.send("get-config")) == 11


@pytest.mark.parametrize("code", ["73914", "73915", "7391"])
async def test_an_override_code_is_sent_at_most_once_and_kept_nowhere(bench, logs, code):
    bench.simulate(VbsSimulator, override_code="73914")
    async with bench.device(VBS):
        (outcome,) = await asyncio.gather(
            bench.send("override", code=code, hours=3), return_exceptions=True
        )
        await asyncio.sleep(10)
    assert (
        isinstance(outcome, dict) == (code == "73914") == (7 in bench.values("vbs.event", "code"))
    )
    assert sum(b"7391" in data for data in bench.cable.said) == (len(code) == 5)
    assert "7391" not in repr([outcome, logs, bench.data()])


async def test_an_unanswered_override_is_not_repeated(bench):
    async with bench.device(VBS):
        with pytest.raises(DeviceError, match="does not answer"):
            await bench.send("override", code="73914", hours=3)
        await asyncio.sleep(60)
    assert sum(b"73914" in data for data in bench.cable.said) == 1


@pytest.mark.parametrize(
    ("setting", "trusted", "corrected"),
    [("false", True, False), ("true", False, False), ("true", True, True)],
)
async def test_drift_is_reported_and_corrected_only_if_asked_and_trusted(
    bench, setting, trusted, corrected
):
    bench.synchronised = trusted
    unit = bench.simulate(VbsSimulator, drift_s=400, timezone="America/Chicago", events="30")
    async with bench.device(f"{VBS}, set_clock: {setting}", "timezone: America/Chicago"):
        await asyncio.sleep(10)
    (check,) = bench.data("vbs.clock")
    assert (check["drift_s"], check["corrected"]) == (400, corrected)
    assert unit.drift.total_seconds() == pytest.approx(0 if corrected else 400, abs=1)


async def test_the_handsets_calibration_date_is_recorded_once(bench):
    bench.simulate(VbsSimulator)
    async with bench.device(VBS):
        await asyncio.sleep(3 * 3600)
    assert bench.data("vbs.calibration") == [
        {"tab_serial": "T00042", "calibrated_on": "2026-09-14"}
    ]
    assert bench.values("gateway.link", "state").count("silent") == 0


async def test_over_a_lossy_link_every_acknowledged_event_is_stored_once_and_none_is_wrong(bench):
    unit = bench.simulate(
        VbsSimulator, faults={"drop": 0.025, "corrupt": 0.025}, events="1", every="1d"
    )
    made = []
    async with bench.device(VBS):
        for count in range(1000):
            unit.trigger(count % 32 + 1)
            made.append(unit.queue[-1])
            await asyncio.sleep(4)

    def as_data(payloads):
        return [InterlockEvent.of(payload, UTC).model_dump(mode="json") for payload in payloads]

    stored = bench.data("vbs.event")
    assert len(unit.acknowledged) > 990
    assert [each for each in as_data(unit.acknowledged) if each not in stored] == []
    assert [each for each in as_data(made) if each in stored] == stored
    assert bench.cable.said.count(NAK) > 10


async def test_a_resend_that_overtakes_a_slow_commit_gets_one_ack_which_the_next_event_cannot_take(
    bench,
):
    async with bench.device(VBS):
        bench.disk.delay = 1.3
        bench.cable.send(event())
        await asyncio.sleep(1)
        bench.cable.send(event())
        assert await bench.cable.hear(1.8) == ACK


async def test_a_reply_is_heard_while_an_event_waits_for_the_disk(bench):
    async with bench.device(VBS):
        pending = asyncio.create_task(bench.send("override", code="54321", hours=2))
        await bench.cable.expect(b"54321")
        bench.disk.delay = 2.2
        bench.cable.send(event(with_code(7)) + message(6, b"02PASS"))
        assert (await pending)["accepted"]
        bench.disk.delay = 0
        await asyncio.sleep(5)


async def test_the_same_payload_much_later_is_a_new_event(bench):
    async with bench.device(VBS):
        for _ in range(2):
            bench.cable.send(event(with_code(1)))
            await asyncio.sleep(700)
    assert bench.values("vbs.event", "code") == [1, 1]


async def test_an_event_in_two_parts_30_s_after_a_footer_is_read(bench):
    async with bench.device(f"{VBS}, listen_only: true"):
        bench.cable.send(event())
        await asyncio.sleep(29.99)
        bench.cable.send(event(with_code(3))[:20])
        await asyncio.sleep(0.02)
        bench.cable.send(event(with_code(3))[20:])
        await asyncio.sleep(1)
    assert bench.values("vbs.event", "code") == [2, 3]


async def test_a_swapped_unit_loses_no_event_when_only_listening(bench):
    async with bench.device(f"{VBS}, listen_only: true"):
        for code, variant in enumerate(["arc-le"] * 3 + ["modbus-be"] * 4, 1):
            bench.cable.send(Framing().event(with_code(code).decode(), variant))
            await asyncio.sleep(1)
    assert bench.values("vbs.event", "code") == [1, 2, 3, 4, 5, 6, 7]
