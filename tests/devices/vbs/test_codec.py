from datetime import UTC, datetime
from zoneinfo import ZoneInfo

import pytest

from gateway.devices.vbs.codec import Framing, Kind, VbsFramer
from gateway.devices.vbs.crc import VARIANTS, CrcDetector, checksum
from gateway.devices.vbs.decoder import VbsDecoder
from gateway.devices.vbs.events import InterlockEvent
from gateway.links.capture import Transfer
from gateway.wire import Damaged
from tests.support.frames import decoded, framed

PAYLOAD = b"A12345" + b"072000100706" + b"02" + b"0345" + b"T23456"  # Table 9


def arc(data):
    """Bit by bit, and so apart from the codec's tables."""
    value = 0
    for byte in data:
        value ^= byte
        for _ in range(8):
            value = (value >> 1) ^ 0xA001 if value & 1 else value >> 1
    return value.to_bytes(2, "little")


def event(payload=PAYLOAD):
    return b"\xaa\xaa720VBS" + payload + arc(payload) + b"\x0a\x0d"


def message(length, body, header=b""):
    return b"\xaa\xaa" + header + bytes([length]) + body + arc(body) + b"\x0a\x0d"


def with_code(code, alcohol="0000", second=0):
    return b"A123450720%02d100706%02d%sT23456" % (second, code, alcohol.encode())


def packets(data, **framing):
    return framed(lambda: VbsFramer(Framing(**framing)), data)


@pytest.mark.parametrize(
    ("variant", "check"),
    [("arc-be", "bb3d"), ("arc-le", "3dbb"), ("modbus-be", "4b37"), ("buypass-be", "fee8")],
)
def test_each_crc_gives_its_catalogued_check_value(variant, check):
    assert checksum(b"123456789", variant).hex() == check


def test_the_example_event():
    assert Framing().event(PAYLOAD.decode(), "arc-le") == event()
    assert decoded(VbsDecoder, event()) == [
        (
            "vbs.event",
            {
                "code": 2,
                "name": "initial_sample_failed",
                "alcohol_mg_l": 0.345,
                "device_time": "2010-07-06T07:20:00Z",
                "serial": "A12345",
                "tab_serial": "T23456",
            },
        )
    ]


def test_all_32_events_have_names_and_the_right_ones_are_alarms():
    events = [InterlockEvent.of(with_code(code).decode(), UTC) for code in range(1, 33)]
    assert len({each.name for each in events} - {None}) == 32
    assert [each.code for each in events if each.alarm] == [
        2,
        3,
        6,
        9,
        12,
        13,
        14,
        15,
        21,
        22,
        26,
        27,
        28,
        32,
    ]
    assert [events[code - 1].name for code in (1, 14, 30, 32)] == [
        "power_up",
        "circumvention_suck_back",
        "ignition_on",
        "database_deleted",
    ]


def test_zero_alcohol_is_a_measurement_only_in_a_sample():
    passed, ignition = (InterlockEvent.of(with_code(code).decode(), UTC) for code in (4, 30))
    assert (passed.alcohol_mg_l, ignition.alcohol_mg_l) == (0, None)


def test_an_unknown_code_an_impossible_time_and_a_missing_handset_are_kept_as_such():
    odd = InterlockEvent.of("A12345" + "256100101332" + "77" + "0000" + "000000", UTC)
    assert (odd.code, odd.name, odd.device_time, odd.tab_serial) == (77, None, None, None)


@pytest.mark.parametrize(("utc_hour", "offset"), [(6, "-05:00"), (7, "-06:00")])
def test_the_hour_that_autumn_repeats_is_settled_by_the_time_of_arrival(utc_hour, offset):
    near = datetime(2026, 11, 1, utc_hour, 30, tzinfo=UTC)
    result = InterlockEvent.of("A12345013000261101300000000000", ZoneInfo("America/Chicago"), near)
    assert result.device_time.isoformat() == f"2026-11-01T01:30:00{offset}"


@pytest.mark.parametrize(
    ("preamble", "footer"), [("", ""), ("02", "03"), ("3732305642", "0d0a0d0a00")]
)
def test_any_preamble_and_footer_are_read_and_are_not_noise(preamble, footer):
    framing = Framing(preamble=preamble, footer=footer)
    data = (bytes.fromhex(preamble) + event()[2:-2] + bytes.fromhex(footer)) * 2
    assert [p.payload for p in packets(data, preamble=preamble, footer=footer)] == [
        PAYLOAD.decode()
    ] * 2
    framer = VbsFramer(framing)
    framer.feed(data)
    assert (framer.counters.skipped_bytes, framer.counters.bad_frames) == (0, 0)


@pytest.mark.parametrize("crc", [b"\x0a\x0d", b"\xaa\xaa"])
def test_a_crc_may_equal_the_footer_or_the_preamble(crc):
    candidates = (PAYLOAD[:-6] + b"%06X" % serial for serial in range(2**20))
    payload = next(each for each in candidates if checksum(each, "arc-le") == crc)
    assert [p.payload for p in packets(event(payload) + event())] == [
        payload.decode(),
        PAYLOAD.decode(),
    ]


def test_a_bad_crc_is_told_from_a_torn_event():
    assert VbsFramer(Framing()).feed(event().replace(b"0345", b"0346")) == [Damaged("checksum")]
    for cut in range(9, 40):
        torn, whole = VbsFramer(Framing()).feed(event()[:cut] + event())
        assert (torn, whole.kind) == (Damaged("torn"), Kind.EVENT)


@pytest.mark.parametrize("header", [b"", b"720VBS"])
@pytest.mark.parametrize(
    ("printed_length", "body"),
    [
        (27, b"01A12345,01,0203,6789,2,ON"),
        (26, b"01A12345,01,0203,6789,2,ON"),
        (6, b"02PASS"),
        (6, b"02FAIL"),
        (19, b"0310-12-25,15:06:45"),
        (6, b"04PASS"),
        (6, b"05FAIL"),
        (6, b"0601,025"),
        (6, b"068,10"),
        (17, b"08T12345,11,03,01"),
        (6, b"08000000,00,00,00"),
    ],
)
def test_each_printed_reply_is_read_even_with_its_wrong_length(printed_length, body, header):
    (reply,) = packets(message(printed_length, body, header))
    assert (reply.number, reply.payload) == (int(body[:2]), body[2:].decode())


def test_the_information_and_calibration_examples():
    replies = message(27, b"01A12345,01,0203,6789,2,ON") + message(17, b"08T12345,11,03,01")
    assert [
        data for _, data in decoded(VbsDecoder, replies + message(17, b"08000000,00,00,00"))
    ] == [
        {
            "serial": "A12345",
            "hardware": "01",
            "software": "0203",
            "events": 6789,
            "ignition": True,
        },
        {"tab_serial": "T12345", "calibrated_on": "2011-03-01"},
        {"tab_serial": None, "calibrated_on": None},
    ]


@pytest.mark.parametrize("to_device", [True, False])
def test_decoding_hides_an_override_code(to_device):
    ((_, data),) = decoded(VbsDecoder, Transfer(message(9, b"029876502"), to_device))
    assert (data["message"], data["payload"]) == ("override", "(hidden)")


def test_the_detector_settles_on_one_variant_and_follows_a_new_unit():
    detector = CrcDetector(VARIANTS)
    assert [detector.admit(["modbus-be"]) for _ in range(3)] == [True] * 3
    assert detector.settled == "modbus-be"
    assert [detector.admit([v]) for v in ("arc-le", "modbus-be", "arc-le")] == [False, True, False]
    assert [detector.admit(["buypass-le"]) for _ in range(3)] == [False, False, True]


def test_no_reply_is_read_short_by_a_crc_that_happens_to_fit():
    bodies = [b"06%d,%d" % (option, value) for option in range(1, 12) for value in range(181)]
    bodies += [b"08T%05d,26,09,14" % serial for serial in range(10_400, 10_700)]
    for body in bodies:
        for length in (6, len(body)):
            assert [p.payload for p in packets(message(length, body), crc="arc")] == [
                body[2:].decode()
            ]
