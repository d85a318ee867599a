from zoneinfo import ZoneInfo

import pytest

from gateway.devices.sunguide.codec import Dialect, Message, Qualifier, SunGuideFramer
from gateway.devices.sunguide.decoder import SunGuideDecoder
from tests.support.frames import decoded, framed, good

H = bytes.fromhex
TIME = b"20270115060000"  # its bytes sum to 0x2B8

# The specification prints no example; these are laid out by hand from its tables.
STATUS = H("ff 0102 0304 91 02 02 00 02")
EVENT = H("ff 0102 0304 93 10 01 01") + TIME + H("ba")


def messages(data, **dialect):
    return framed(lambda: SunGuideFramer(Dialect(**dialect)), data)


@pytest.mark.parametrize(
    ("qualifier", "data", "frame"),
    [
        (Qualifier.STATUS_REQUEST, b"", H("ff 0102 0304 81 00 00")),
        (Qualifier.ENHANCED_STATUS_REQUEST, b"", H("ff 0102 0304 82 00 00")),
        (Qualifier.RESET, b"", H("ff 0102 0304 83 00 00")),
        (Qualifier.CLOCK_SYNC, TIME, H("ff 0102 0304 84 0e") + TIME + H("b8")),
        (Qualifier.POWER_ON_RESET, b"", H("ff 0102 0304 85 00 00")),
        (Qualifier.SET_SWITCH, b"\1", H("ff 0102 0304 86 01 01 01")),
        (Qualifier.SET_LAMP, b"\0", H("ff 0102 0304 87 01 00 00")),
        (Qualifier.SCHEDULE_TEST, TIME, H("ff 0102 0304 88 0e") + TIME + H("b8")),
        (Qualifier.STATUS, b"\2\0", STATUS),
        (
            Qualifier.ENHANCED_STATUS,
            b"\0\1" + b" " * 64,
            H("ff 0102 0304 92 42 00 01") + b" " * 64 + b"\1",
        ),
        (Qualifier.BARRIER_EVENT, b"\1\1" + TIME, EVENT),
        (Qualifier.TEST_EVENT, b"\1\1" + TIME, EVENT.replace(b"\x93", b"\x94")),
    ],
)
def test_each_message_is_as_laid_out(qualifier, data, frame):
    message = Message(0x0102, 0x0304, qualifier, data)
    assert Dialect().encode(message) == frame
    assert messages(frame) == [message]


@pytest.mark.parametrize(
    ("dialect", "frame"),
    [
        ({"byte_order": "little"}, "ff 0201 0403 81 00 00"),
        ({"checksum": "message"}, "ff 0102 0304 81 00 8a"),
        ({"checksum": "after_header"}, "ff 0102 0304 81 00 8b"),
    ],
)
def test_the_other_dialects(dialect, frame):
    message = Message(0x0102, 0x0304, Qualifier.STATUS_REQUEST)
    assert Dialect(**dialect).encode(message) == H(frame)
    assert messages(H(frame), **dialect) == [message]


def test_ff_may_occur_in_ids_and_checksums():
    message = Message(0x00FF, 0x01FF, Qualifier.ENHANCED_STATUS, b"\0\0" + b"~~\3".ljust(64, b"\0"))
    frame = Dialect().encode(message)
    assert frame[-1] == 0xFF
    assert messages(b"\xff" + frame * 2) == [message] * 2


def test_a_qualifier_and_a_length_that_do_not_belong_together_are_refused():
    assert messages(STATUS.replace(b"\x91", b"\x93") + STATUS) == messages(STATUS)


@pytest.mark.parametrize("whole", [H("ff 0001 0001 91 02 01 01 02"), EVENT])
def test_a_torn_frame_costs_no_other_and_invents_no_status(whole):
    for low in range(256):
        following = H("ff 00") + bytes([low]) + H("0001 91 02 00 00 00")
        for cut in range(1, len(whole)):
            for size in (1, 100):
                framer, data = SunGuideFramer(Dialect()), whole[:cut] + following * 3
                found = good(
                    f for at in range(0, len(data), size) for f in framer.feed(data[at : at + size])
                )
                assert [m for m in found if m.qualifier == Qualifier.STATUS] == messages(
                    following
                ) * 3


def test_an_events_time_is_the_plcs_local_time():
    ((kind, data),) = decoded(SunGuideDecoder, EVENT, zone=ZoneInfo("America/New_York"))
    assert (kind, data["device_time"]) == ("sunguide.event", "2027-01-15T06:00:00-05:00")
    assert (data["plc"], data["unit"], data["lamp"], data["test"]) == (258, 772, "event", False)


def test_a_failed_part_is_named_and_an_unknown_state_keeps_its_number():
    (_, failed), (_, odd) = decoded(SunGuideDecoder, STATUS + H("ff 0102 0304 91 02 00 07 07"))
    assert (failed["failed"], odd["switch"]) == (["lamp"], 7)
