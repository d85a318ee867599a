import asyncio
import itertools

import pytest

from gateway.devices.md30 import codec
from gateway.devices.md30.codec import Id, Md30Framer, Message
from gateway.devices.md30.simulator import Md30Simulator
from gateway.errors import DeviceError, InputError
from gateway.simulation.faults import Faults
from tests.devices.md30 import examples
from tests.devices.md30.test_codec import EXAMPLE
from tests.support.frames import framed

STREAM = "driver: md30, interval: 100ms"


def reading(number, **changes):
    data = b"C\0" + codec.MEASUREMENT.pack(*EXAMPLE._replace(**changes))
    return Message(1, 0, Id.SEND_DATA, number % 256, data).encode()


def requests(bench, message_id):
    return [m for m in framed(Md30Framer, b"".join(bench.cable.said)) if m.id == message_id]


async def answer(cable, example):
    """Give the printed reply, under the number of the request that is waiting."""
    (request,) = framed(Md30Framer, await cable.next_write())
    (reply,) = framed(Md30Framer, example[1])
    assert request.id == reply.id
    cable.send(reply._replace(number=request.number).encode())
    return request


async def start_stream(cable):
    await answer(cable, examples.UNIT_ID)
    await answer(cable, examples.PRODUCT_INFO)
    return await answer(cable, examples.SEND_DATA)


async def test_it_identifies_the_sensor_and_then_asks_for_a_stream(bench):
    async with bench.device(STREAM):
        request = await start_stream(bench.cable)
        await asyncio.sleep(0.1)
    assert (request.receiver, request.data) == (1, b"\x64\x00")
    (identity,) = bench.data("md30.identity")
    assert (identity["serial"], identity["product"]["SW Version"]) == ("P1830002", "0.9.0")
    assert bench.data("md30.reading") == [examples.READING]


async def test_gaps_in_the_message_numbers_are_counted_across_the_wrap(bench):
    async with bench.device(STREAM):
        first = (await start_stream(bench.cable)).number
        for number in range(first + 1, first + 300):
            await asyncio.sleep(0.1)
            if number not in (20, 255, 256, 257):
                bench.cable.send(reading(number))
    assert [(m["count"], m["estimated"]) for m in bench.data("md30.missed")] == [
        (1, False),
        (3, False),
    ]


async def test_a_crc_error_acknowledgment_makes_it_ask_again_at_once(bench):
    async with bench.device(STREAM):
        await answer(bench.cable, examples.UNIT_ID)
        await bench.cable.next_write()
        bench.cable.send(examples.CRC_ERROR)
        await asyncio.sleep(0.05)
    assert len(requests(bench, Id.GET_PRODUCT_INFO)) == 2


async def test_a_reply_is_matched_by_id_and_number_behind_streamed_data(bench):
    async with bench.device(STREAM):
        await start_stream(bench.cable)
        command = asyncio.create_task(bench.send("status"))
        (request,) = framed(Md30Framer, await bench.cable.next_write())
        stale = Message(1, 0, Id.GET_STATUS, request.number - 1, b"C\0" + codec.STATUS.pack(0, 1))
        right = stale._replace(number=request.number, data=b"C\0" + codec.STATUS.pack(8, 0))
        bench.cable.send(reading(request.number) + stale.encode() + right.encode())
        assert [c["name"] for c in (await command)["conditions"]] == [
            "window_contamination_warning"
        ]


async def test_polling_asks_for_one_reading_at_each_interval(bench):
    bench.simulate(Md30Simulator)
    async with bench.device("driver: md30, mode: poll, interval: 10s"):
        await asyncio.sleep(55)
    assert [request.data for request in requests(bench, Id.SEND_DATA)] == [b"\0\0"] * 6
    assert len(bench.data("md30.reading")) == 6
    assert not bench.data("md30.missed")


async def test_an_unknown_unit_id_is_discovered(bench):
    bench.simulate(Md30Simulator, units="42")
    async with bench.device(STREAM):
        await asyncio.sleep(3)
        assert (await bench.send("unit-id"))["unit"] == 42
    assert [request.receiver for request in requests(bench, Id.GET_UNIT_ID)] == [1, 0xFF, 42]
    assert set(bench.values("md30.reading", "unit")) == {42}


async def test_several_units_share_a_line_and_a_dead_one_does_not_stop_them(bench):
    bench.simulate(Md30Simulator, units="1,2")
    async with bench.device("driver: md30, units: [1, 2, 3], interval: 1s"):
        await asyncio.sleep(60)
        assert (await bench.send("read", unit=2))["unit"] == 2
        with pytest.raises(DeviceError, match="unit=1 or unit=2 or unit=3"):
            await bench.send("status")
    units = bench.values("md30.reading", "unit")
    assert min(units.count(1), units.count(2)) >= 59


@pytest.mark.parametrize("boot_interval", ["0s", "1s"])
async def test_after_a_restart_it_asks_again_and_counts_the_gap(bench, boot_interval):
    sensor = bench.simulate(Md30Simulator, boot_interval=boot_interval)
    async with bench.device(STREAM):
        await asyncio.sleep(10)
        sensor.restart()
        await asyncio.sleep(20)
        assert sensor.units[0].interval == 0.1
    stored, missed = len(bench.data("md30.reading")), sum(bench.values("md30.missed", "count"))
    assert missed > 10
    assert stored + missed == pytest.approx(300, abs=3)


async def test_a_sensor_that_streams_from_boot_is_recorded_unasked(bench):
    async with bench.device(STREAM):
        bench.cable.send(examples.SEND_DATA[1])
        await asyncio.sleep(0.1)
    assert bench.data("md30.reading") == [examples.READING]


async def test_configured_parameters_are_written_only_where_they_differ(bench):
    sensor = bench.simulate(Md30Simulator)
    wanted = "{air_temp_offset: 0.1, thickness_unit: mm, temperature_unit: Fahrenheit}"
    for _ in range(2):
        async with bench.device(f"{STREAM}, parameters: {wanted}"):
            await asyncio.sleep(2)
    assert sensor.units[0].writes == 2
    assert [(p["name"], p["previous"], p["value"]) for p in bench.data("md30.parameter")] == [
        ("temperature_unit", "celsius", "fahrenheit"),
        ("air_temp_offset", 0, 0.1),
    ]
    assert all(-8 < value < -3 for value in bench.values("md30.reading", "air_temp_c"))


async def test_conditions_are_recorded_when_they_change(bench):
    sensor = bench.simulate(Md30Simulator)
    async with bench.device(STREAM):
        for status in (0, 8, 8, 0):
            sensor.units[0].status = status
            await asyncio.sleep(2)
    dirty = {
        "name": "window_contamination_warning",
        "level": "status",
        "advice": "Clean the window.",
    }
    assert bench.values("md30.status", "conditions") == [[], [dirty], []]


async def test_the_slippery_alarm_has_hysteresis_and_ignores_a_blip(bench):
    grips = [0.8] * 5 + [0.1] * 3 + [0.8] * 5 + [0.2] * 20 + [0.35, 0.25] * 20 + [0.5] * 20
    async with bench.device(f"{STREAM}, slippery: {{below: 0.3, clear_above: 0.4, hold: 1s}}"):
        first = (await start_stream(bench.cable)).number
        for number, grip in enumerate(grips, first + 1):
            await asyncio.sleep(0.1)
            bench.cable.send(reading(number, grip=grip))
    start, end = bench.records("md30.slippery")
    assert (start.priority, start.data["state"], start.data["grip"]) == ("alarm", "start", 0.2)
    assert (end.priority, end.data["state"], end.data["duration_s"]) == ("routine", "end", 6)


@pytest.mark.long
@pytest.mark.timeout(480)
async def test_an_hour_at_25_ms_loses_nothing_while_commands_run(bench):
    sensor = bench.simulate(Md30Simulator)
    commands = itertools.cycle(["status", "product-info", "get-parameter", "read", "unit-id"])
    async with bench.device("driver: md30, interval: 25ms"):
        for _ in range(360):
            await asyncio.sleep(10)
            await bench.send(next(commands))
        await asyncio.sleep(0.012)
        sent = sensor.readings_sent
    counts = bench.values("md30.reading", "count")
    assert len(counts) == sent > 144_000
    assert {(after - before) % 65536 for before, after in itertools.pairwise(counts)} == {1}
    assert not bench.data("md30.missed")
    assert bench.values("gateway.command", "outcome") == ["done"] * 360


async def test_a_parameter_is_set_and_read_back_by_name(bench):
    sensor = bench.simulate(Md30Simulator)
    async with bench.device(STREAM):
        first = await bench.send("set-parameter", name="boot_interval_ms", value=250)
        again = await bench.send("set-parameter", name="0x20", value=250)
        everything = await bench.send("get-parameter")
    assert (first["previous"], first["written"], first["needs_restart"]) == (0, True, True)
    assert (again["written"], sensor.units[0].writes) == (False, 1)
    assert (len(everything), everything["boot_interval_ms"], everything["baud_rate"]) == (
        18,
        250,
        115200,
    )


async def test_a_command_out_of_range_sends_nothing(bench):
    bench.simulate(Md30Simulator)
    async with bench.device(STREAM):
        with pytest.raises(InputError, match="write 1 to 253"):
            await bench.send("set-parameter", name="unit_id", value=255)
    assert not requests(bench, Id.SET_PARAMETER) + requests(bench, Id.GET_PARAMETER)


async def test_a_refusal_is_reported_with_its_error_code(bench):
    async with bench.device(STREAM):
        await start_stream(bench.cable)
        command = asyncio.create_task(bench.send("get-parameter", name="acknowledge_crc_errors"))
        (request,) = framed(Md30Framer, await bench.cable.next_write())
        bench.cable.send(Message(1, 0, request.id, request.number, b"C\4").encode())
        with pytest.raises(DeviceError, match="refused get_parameter: invalid data"):
            await command


async def test_road_coefficients_and_restart_reach_the_sensor(bench):
    sensor = bench.simulate(Md30Simulator)
    async with bench.device(STREAM):
        await bench.send("set-road-coefficients", laser1=1, laser2=2, laser3=3)
        await bench.send("restart")
        await asyncio.sleep(10)
    assert requests(bench, Id.SET_ROAD_COEFFICIENTS)[0].data == examples.COEFFICIENTS[0][7:-2]
    assert sensor.units[0].booted > 1
    assert len(requests(bench, Id.SEND_DATA)) == 2


async def test_reference_setting_shows_progress_and_reports_the_new_values(bench):
    bench.simulate(Md30Simulator)
    async with bench.device(STREAM):
        result = await bench.send("set-references", surface="road")
    assert list(result) == ["road_coefficient_1", "road_coefficient_2", "road_coefficient_3"]
    assert 1 not in result.values()
    assert len(bench.progress) >= 24
    assert not bench.data("md30.missed")


async def test_reference_setting_that_cannot_start_says_why(bench):
    bench.simulate(Md30Simulator, errors="0x08")
    async with bench.device(STREAM):
        with pytest.raises(DeviceError, match=r"will not start.*Clean the window"):
            await bench.send("set-references", surface="plate")


async def test_reference_setting_that_is_interrupted_gives_the_cause(bench):
    sensor = bench.simulate(Md30Simulator)
    async with bench.device(STREAM):
        command = asyncio.create_task(bench.send("set-references", surface="road"))
        await asyncio.sleep(5)
        sensor.units[0].errors = 1 << 6
        with pytest.raises(DeviceError, match=r"unchanged.*ambient_light"):
            await command


async def test_stopping_the_command_stops_reference_setting(bench):
    sensor = bench.simulate(Md30Simulator)
    async with bench.device(STREAM):
        command = asyncio.create_task(bench.send("set-references", surface="road"))
        await asyncio.sleep(5)
        command.cancel()
        await asyncio.sleep(30)
    assert sensor.units[0].flash["road_coefficient_1"] == 1
    assert bench.values("gateway.command", "outcome") == ["stopped"]


async def test_reference_setting_can_be_stopped_from_elsewhere(bench):
    bench.simulate(Md30Simulator)
    async with bench.device(STREAM):
        command = asyncio.create_task(bench.send("set-references", surface="road"))
        await asyncio.sleep(5)
        await bench.send("stop-references")
        with pytest.raises(DeviceError, match="reference_stopped"):
            await command


async def test_reference_setting_cut_short_by_a_restart_is_no_success(bench):
    sensor = bench.simulate(Md30Simulator)
    async with bench.device(STREAM):
        await asyncio.sleep(30)
        command = asyncio.create_task(bench.send("set-references", surface="road"))
        await asyncio.sleep(5.5)
        sensor.restart()
        with pytest.raises(DeviceError, match="restarted"):
            await command


@pytest.mark.parametrize("delay", ["0s", "300ms"])
async def test_a_fast_stream_from_boot_is_slowed_and_no_reading_is_called_missed(bench, delay):
    sensor = bench.simulate(Md30Simulator, boot_interval="25ms", faults={"delay": delay})
    async with bench.device("driver: md30, interval: 1s"):
        await asyncio.sleep(30)
        assert (sensor.units[0].interval, bench.data("md30.missed")) == (1, [])
        await bench.send("restart")
        sensor.wire.link.faults = Faults(drop=1)
        await asyncio.sleep(1.2)
        sensor.wire.link.faults = Faults()
        await asyncio.sleep(20)
    assert sensor.units[0].interval == 1
    assert sum(bench.values("md30.missed", "count")) <= 2


@pytest.mark.parametrize("stall", [3.3, 8])
async def test_readings_that_a_link_holds_up_are_not_missed(bench, stall):
    async with bench.device("driver: md30, interval: 25ms"):
        first = (await start_stream(bench.cable)).number
        await asyncio.sleep(stall)
        bench.cable.send(b"".join(reading(first + n) for n in range(1, round(stall * 40))))
        await asyncio.sleep(0.1)
    assert (len(bench.data("md30.reading")), bench.data("md30.missed")) == (round(stall * 40), [])


async def test_polls_that_a_slow_sensor_crowds_out_are_counted(bench):
    bench.simulate(Md30Simulator, faults={"delay": "300ms"})
    async with bench.device(f"{STREAM}, mode: poll"):
        await asyncio.sleep(60)
    accounted = len(bench.data("md30.reading")) + sum(bench.values("md30.missed", "count"))
    assert accounted == pytest.approx(590, abs=10)


async def test_the_slippery_alarm_does_not_hold_across_unknown_grip(bench):
    async with bench.device(f"{STREAM}, slippery: {{hold: 1s}}"):
        first = (await start_stream(bench.cable)).number
        for number, grip in enumerate([0.2, *[float("nan")] * 30, 0.2], first + 1):
            await asyncio.sleep(0.1)
            bench.cable.send(reading(number, grip=grip))
        await asyncio.sleep(0.1)
    assert not bench.records("md30.slippery")


@pytest.mark.parametrize(
    ("later", "expected"),
    [
        ([0.8] * 20, [("end", None)]),
        ([0.2] * 20 + [0.8] * 20, [("end", None)]),
    ],
)
async def test_a_slippery_alarm_is_ended_once_even_across_restarts(bench, later, expected):
    for grips in ([0.2] * 20, later, [0.8] * 20):
        async with bench.device(f"{STREAM}, slippery: {{hold: 950ms}}"):
            first = (await start_stream(bench.cable)).number
            for number, grip in enumerate(grips, first + 1):
                await asyncio.sleep(0.1)
                bench.cable.send(reading(number, grip=grip))
            await asyncio.sleep(0.1)
    changes = [(each["state"], each["duration_s"]) for each in bench.data("md30.slippery")]
    assert changes == [("start", 1), *expected]
