import binascii

import pytest

from gateway.devices.clearroads.codec import ClearRoadsFramer, Kind, Line, crc
from gateway.devices.clearroads.decoder import ClearRoadsDecoder
from gateway.devices.clearroads.layout import typed
from gateway.wire import Damaged
from tests.support.frames import decoded, framed

SAMPLE = b"%ST|1BC4|SAMPLE|STRING||CRC 16|CALC\r\n"


def string(prefix, text):
    """Built without the codec."""
    return b"%%%s|%04X|%s\r\n" % (
        prefix.encode(),
        binascii.crc_hqx(text.encode(), 0xFFFF),
        text.encode(),
    )


def layout(count, *entries):
    lines = [string("EH", f"ACM|MODEL123|00001234|FW-1.0.000|{count}")]
    for entry in entries:
        if isinstance(entry, str):
            lines.append(string("EU", entry))
        else:
            lines.append(string("EI", f"{entry[0]}|{entry[1]}|INT|9999|0"))
    return lines


def results(*lines):
    events = decoded(ClearRoadsDecoder, *lines)
    kinds = ("clearroads.event", "clearroads.raw")
    return [data.get("values", "raw") for kind, data in events if kind in kinds]


def test_the_crc_follows_the_algorithm_and_not_the_stale_sample():
    assert crc(b"SAMPLE|STRING||CRC 16|CALC") == 0x1BC4
    assert crc(b"SAMPLE,STRING,,CRC 16,CALC") == 0x7EBC
    assert Line(Kind.LIVE, "SAMPLE|STRING||CRC 16|CALC").encode() == SAMPLE
    assert ClearRoadsFramer().feed(SAMPLE.replace(b"1BC4", b"7EBC")) == [Damaged("checksum")]


def test_a_crc_is_read_in_either_case():
    assert framed(ClearRoadsFramer, SAMPLE.replace(b"1BC4", b"1bc4")) == framed(
        ClearRoadsFramer, SAMPLE
    )
    assert framed(ClearRoadsFramer, SAMPLE)[0].fields == ["SAMPLE", "STRING", "", "CRC 16", "CALC"]


@pytest.mark.parametrize(
    ("line", "printed"),
    [
        (Line(Kind.AVL_READY), b"%CR_AVL"),
        (Line(Kind.SPREADER_READY), b"%CR_SPDR"),
        (Line(Kind.CONNECT), b"%CR_CONNECT"),
        (Line(Kind.LINK_ACK), b"%CR_ACK"),
        (Line(Kind.GET_MAX_RATE), b"%CR_GMBR"),
        (Line(Kind.MAX_RATE, "115200"), b"%CR_MBR|115200"),
        (Line(Kind.SET_RATE, "57600"), b"%CR_SBR|57600"),
        (Line(Kind.ACK), b"ACK"),
        (Line(Kind.NAK), b"NAK"),
        (Line(Kind.POLL), b"%P"),
        (Line(Kind.POLL_FIELDS, "0110"), b"%E0110"),
        (Line(Kind.POWER_DOWN), b"%PD_SPDR"),
        (Line(Kind.HOLD), b"%COM_OUT"),
        (Line(Kind.RESUME), b"%COM_IN"),
        (Line(Kind.HOLD_ACK), b"%ACK"),
    ],
)
def test_each_bare_message_is_as_printed(line, printed):
    assert line.encode() == printed + b"\r\n"
    assert framed(ClearRoadsFramer, printed + b"\r\n") == [line]


def test_the_end_of_a_damaged_string_is_no_acknowledgement():
    assert framed(ClearRoadsFramer, b"%ST|0000|BLACK\r\n#ST|0000|ACK\r\n") == []


def test_a_string_behind_a_torn_one_is_read():
    items = ClearRoadsFramer().feed(SAMPLE[:15] + SAMPLE)
    assert items == [Damaged("torn"), *framed(ClearRoadsFramer, SAMPLE)]


def test_a_field_line_with_the_prefix_of_a_header_is_damaged():
    assert ClearRoadsFramer().feed(string("EH", "1|Rate|INT|999|0")) == [Damaged("checksum")]
    assert ClearRoadsFramer().feed(string("EI", "ACM|M|1|F|2")) == [Damaged("checksum")]


@pytest.mark.parametrize(
    ("lines", "text"),
    [
        (layout(2, (1, "A"), "X", (2, "B")), "1|2"),
        (layout(3, (1, "A"), "X", (2, "B")), "1|2"),
        (layout(2, (0, "A"), (1, "B")), "1|2"),
        (layout(2, (2, "B"), (1, "A")), "1|2"),
        (layout(3, (1, "A"), "X", (3, "B")), "1|2"),
        (layout(3, (1, "A"), "X", (3, "B")), "1||2"),
        (layout(3, "X", (1, "A"), (2, "B")), "|1|2"),
        (layout(3, "X", (2, "A"), (3, "B")), "|1|2"),
        (layout(2, (1, "A"), (2, "B"), "X"), "1|2|"),
        (layout(2, (1, "A"), (1, "A"), (2, "B")), "1|2"),
    ],
)
def test_every_way_to_count_and_number_the_fields_is_read(lines, text):
    assert results(*lines, string("ST", text)) == [{"A": 1, "B": 2}]


def test_values_are_carried_forward_and_one_never_seen_is_null():
    strings = [string("ST", text) for text in ("5|", "|7", "5|8")]
    events = decoded(ClearRoadsDecoder, *layout(2, (1, "A"), (2, "B")), *strings)[-3:]
    assert [(data["values"], data["changed"]) for _, data in events] == [
        ({"A": 5, "B": None}, ["A"]),
        ({"A": 5, "B": 7}, ["B"]),
        ({"A": 5, "B": 8}, ["B"]),
    ]


def test_a_layout_takes_effect_only_when_complete():
    old, new = layout(2, (1, "A"), (2, "B")), layout(2, (1, "C"), (2, "D"))
    assert results(*old, *new[:2], string("ST", "1|2"), new[2], string("ST", "3|4")) == [
        {"A": 1, "B": 2},
        {"C": 3, "D": 4},
    ]


def test_a_controller_that_falls_back_to_its_old_layout_is_followed():
    old, new = layout(1, (1, "A")), layout(2, (1, "C"), (2, "D"))
    assert results(*old, *new, string("ST", "1")) == [{"A": 1}]


def test_a_string_that_fits_no_layout_is_kept_raw():
    lines = layout(3, (1, "A"), "X", (3, "B"))
    strings = [string("ST", text) for text in ("1|2|3|4", "1|9|2")]
    assert results(string("ST", "1|2"), *lines, *strings) == ["raw"] * 3


@pytest.mark.parametrize(
    ("text", "type_name", "value"),
    [
        ("007", "INT", 7),
        ("-1.5", "float", -1.5),
        ("2.5", "INT", 2.5),
        ("NaN", "FLOAT", None),
        ("1e999", "FLOAT", None),
        ("1_0", "INT", "1_0"),
        ("1", "BOOL", True),
        ("maybe", "BOOL", "maybe"),
        ("007", "STRING", "007"),
        ("12", "GIZMO", "12"),
    ],
)
def test_values_are_typed_and_an_unknown_type_is_text(text, type_name, value):
    result = typed(text, type_name)
    assert (result, type(result)) == (value, type(value))
