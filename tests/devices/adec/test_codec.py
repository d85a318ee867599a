import pytest

from gateway.devices.adec import ledger, traffic
from gateway.devices.adec.codec import ACK, AdecFramer, Frame, Function, UserData
from gateway.devices.adec.decoder import AdecDecoder
from gateway.devices.adec.ledger import Ledger
from gateway.devices.adec.settings import DetectorSettings
from gateway.links.capture import read_capture
from tests.support import needs
from tests.support.frames import decoded, framed

H = bytes.fromhex
VEHICLE = H("68 0E 0E 68 08 01 00 00000004 4E 08 0365 1C68 FE 4D 16")  # 6.2
SITOS_VEHICLE = H("68 12 12 68 00 03 00 00000086 4E 08 0365 FC9A FE 00 8654 00 B5 16")  # 7.2


def long_frame(*body):
    """Built without the codec."""
    return bytes([0x68, len(body), len(body), 0x68, *body, sum(body) & 0xFF, 0x16])


def reply(counter, *speeds, status=0, address=1, size=7):
    vehicles = b"".join(bytes([speed, 7, 0, 20, 0, 100, 45, 0, 0, 0, 0])[:size] for speed in speeds)
    return long_frame(0x08, address, status, *counter.to_bytes(4), *vehicles)


def story(*replies):
    """What a run of replies amounts to, leaving out the status records."""
    book, told = Ledger(), []
    for frame in framed(AdecFramer, b"".join(replies)):
        events, book = ledger.enter(book, frame, DetectorSettings(address=1, model="tdc3-8"))
        for event in events:
            kind = event.type.removeprefix("adec.")
            detail = {"missed": "count", "queue": "state"}.get(kind)
            if kind != "status":
                told.append(
                    event.counter
                    if kind == "vehicle"
                    else (kind, detail and getattr(event, detail))
                )
    return told


@pytest.mark.parametrize(
    ("request_", "printed"),
    [
        ((Function.RESET, 1), "10 40 01 41 16"),
        ((Function.TICK, 1), "10 44 01 45 16"),
        ((Function.STATUS_REQUEST, 1), "10 49 01 4A 16"),
        ((Function.TRAFFIC, 1, b"", False), "10 58 01 59 16"),
        ((Function.TRAFFIC, 3, b"", True), "10 78 03 7B 16"),
        ((Function.USER_DATA, 4, UserData.TAKE_PICTURE, True), "68 04 04 68 73 04 50 01 C8 16"),
        ((Function.USER_DATA, 4, UserData.PICTURE_LENGTH, False), "68 03 03 68 53 04 60 B7 16"),
        ((Function.USER_DATA, 4, UserData.PICTURE_DATA, True), "68 03 03 68 73 04 20 97 16"),
        ((Function.USER_DATA, 4, UserData.RELEASE_PICTURE, True), "68 04 04 68 73 04 50 02 C9 16"),
    ],
)
def test_each_request_is_as_printed(request_, printed):
    assert Frame.request(*request_).encode() == H(printed)


def test_every_request_of_the_shared_traces_is_produced_and_every_reply_read():
    transfers = list(read_capture(needs.shared("frames/adec.txt")))
    for transfer in transfers:
        (frame,) = framed(AdecFramer, transfer.data)
        assert frame.is_request == transfer.to_device
        if frame.is_request:
            data = UserData(frame.data) if frame.data else b""
            frame = Frame.request(Function(frame.function), frame.address, data, frame.count_bit)
        assert frame.encode() == transfer.data
    assert len(decoded(AdecDecoder, *transfers)) >= len(transfers) > 50


def test_the_tls_example_vehicle():
    data = decoded(AdecDecoder, VEHICLE)[-1][1]
    assert (data["counter"], data["speed_kmh"], data["class_code"]) == (4, 78, 8)
    assert (data["occupancy_s"], data["gap_s"], data["length_m"]) == (8.69, 72.72, 25.4)
    assert (data["class_name"], data["lane_position"], data["stamp_s"]) == (
        "truck_with_trailer",
        None,
        None,
    )


def test_the_sitos_example_vehicle():
    data = decoded(AdecDecoder, SITOS_VEHICLE)[-1][1]
    assert (data["address"], data["counter"], data["gap_s"]) == (3, 134, 646.66)
    assert (data["lane_position"], data["stamp_s"]) == ("middle", 85.97)


def test_the_picture_example_replies():
    frames = H("68 03 03 68 03 04 65 6C 16  68 07 07 68 03 04 61 00 00 31 8C 25 16")
    frames += H("68 13 13 68 03 04 21 00 C6 00 0C 00 0E AB F9 D3 B3 03 FF FF FF FF D9 0A 16")
    busy, length, packet = (data for _, data in decoded(AdecDecoder, frames))
    assert (busy["flags"], length["length"]) == (["picture", "busy"], 12684)
    assert (packet["packet"], packet["size"]) == (198, 12)


@pytest.mark.parametrize("size", [6, 7, 11])
@pytest.mark.parametrize("count", [1, 2, 3, 4])
def test_the_size_of_a_vehicle_is_inferred(size, count):
    events = decoded(AdecDecoder, reply(10, *range(50, 50 + count), size=size))[1:]
    assert [(data["counter"], data["speed_kmh"]) for _, data in events] == [
        (11 - count + n, 50 + n) for n in range(count)
    ]
    assert {data["length_m"] for _, data in events} == {None if size == 6 else 4.5}


def test_the_lane_position_is_in_the_top_bits_of_the_class():
    passages = [traffic.read_passage(bytes([50, code]) + bytes(9)) for code in (0x47, 0x8B)]
    assert [(p.lane, p.class_code, p.length_m, p.stamp_s) for p in passages] == [
        (1, 7, None, None),
        (2, 11, None, None),
    ]


@pytest.mark.parametrize(
    ("model", "code", "name"),
    [
        ("tdc3-8", 10, "motorcycle"),
        ("tdc4-8", 9, "semi_trailer"),
        ("tdc3-5", 4, "truck_with_trailer_or_semi_trailer"),
        ("tdc4-3", 6, "unknown"),
        ("tdc3-2", 33, "truck_like"),
        ("tdc1", 4, "long"),
        ("tdc1", 7, None),
    ],
)
def test_each_model_has_its_own_classes(model, code, name):
    frame = long_frame(8, 1, 0, 0, 0, 0, 1, 50, code, 0, 1, 0, 1)
    data = decoded(AdecDecoder, frame, model=model)[-1][1]
    assert (data["class_code"], data["class_name"]) == (code, name)


@pytest.mark.parametrize(
    ("model", "flags"),
    [
        ("tdc1", "infrared thermal low_voltage bit_3 wrong_way queue bit_6 hardware_fault"),
        (
            "tdc3-8",
            "radar infrared_1 infrared_2 ultrasonic wrong_way queue sync_fault hardware_fault",
        ),
    ],
)
def test_each_family_has_its_own_status_bits(model, flags):
    assert (
        decoded(AdecDecoder, long_frame(0x0B, 1, 0xFF), model=model)[0][1]["flags"] == flags.split()
    )


def test_an_e5_inside_a_damaged_frame_is_no_answer():
    frame = reply(0xE5E5, 0xE5, address=0xE5)
    for position in range(len(frame)):
        damaged = bytearray(frame)
        damaged[position] ^= 0x02
        assert framed(AdecFramer, bytes(damaged)) == []


def test_the_address_in_a_damaged_echo_is_no_answer():
    assert framed(AdecFramer, H("12 78 E5 5D 16")) == []


def test_an_e5_after_a_glitch_is_an_answer():
    assert framed(AdecFramer, b"\x00\xe5") == [ACK]


def test_a_short_frame_inside_a_picture_packet_is_just_data():
    packet = long_frame(3, 4, 0x21, 0, 0, 0, 6, *H("10 08 01 09 16 E5"))
    assert [frame.encode() for frame in framed(AdecFramer, packet)] == [packet]


@pytest.mark.parametrize(
    ("replies", "expected"),
    [
        pytest.param(
            [reply(9, 50), reply(9, 50), reply(11, 50, 51, 52)], [9, 10, 11], id="repeats"
        ),
        pytest.param(
            [reply(9, 50), reply(20, 1, 2, 3, 4)], [9, ("missed", 7), 17, 18, 19, 20], id="overflow"
        ),
        pytest.param([reply(2**32 - 1, 50), reply(1, 51, 52)], [2**32 - 1, 0, 1], id="wrap"),
        pytest.param(
            [reply(900, 50), reply(3, 51)], [900, ("restart", None), ("missed", 2), 3], id="restart"
        ),
        pytest.param(
            [reply(3 * 10**9, 50), reply(1, 51)],
            [3 * 10**9, ("restart", None), 1],
            id="late restart",
        ),
        pytest.param(
            [reply(1, 50), reply(1, 51)], [1, ("restart", None), 1], id="restart to the same count"
        ),
        pytest.param(
            [reply(2_000_001, 50), reply(1_999_982, 51)],
            [2_000_001, ("restart", None), 1_999_982],
            id="restored counter",
        ),
        pytest.param(
            [reply(900, 50), reply(480_000, 51)], [900, ("restart", None), 480_000], id="far ahead"
        ),
        pytest.param(
            [reply(900_000, 50), reply(60_000, 51)],
            [900_000, ("restart", None), 60_000],
            id="a used spare",
        ),
        pytest.param(
            [reply(900, 50), reply(901, 70, 71)],
            [900, ("restart", None), 900, 901],
            id="a spare with the same count",
        ),
        pytest.param(
            [reply(9, 50), reply(10, 0), reply(10, 0)], [9, 10], id="a counted vehicle at speed 0"
        ),
        pytest.param(
            [reply(9, 50), reply(9, 0, status=0x20), reply(9, 0, status=0x20), reply(10, 12)],
            [9, ("queue", "start"), ("queue", "end"), 10],
            id="queue",
        ),
        pytest.param(
            [reply(9, 0), reply(10, 12)],
            [("queue", "start"), ("queue", "end"), 10],
            id="queue without its flag",
        ),
        pytest.param(
            [
                reply(9, 50),
                long_frame(8, 1, 0x10),
                long_frame(8, 1, 0x10),
                reply(10, 50),
                reply(11, 50, status=0x10),
            ],
            [9, ("wrong_way", None), 10, 11, ("wrong_way", None)],
            id="wrong way",
        ),
        pytest.param([long_frame(8, 1, 0, 1, 2, 3, 4, 5)], [("raw", None)], id="odd size"),
    ],
)
def test_the_counter_accounts_for_every_vehicle(replies, expected):
    assert story(*replies) == expected
