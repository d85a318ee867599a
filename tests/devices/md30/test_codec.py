import math
import struct

import pytest
from hypothesis import given
from hypothesis import strategies as st

from gateway.devices.md30 import codec, conditions, parameters
from gateway.devices.md30.codec import Id, Md30Framer, Measurement, Message
from gateway.devices.md30.decoder import Md30Decoder
from gateway.devices.md30.events import Reading
from gateway.links.capture import read_capture
from tests.devices.md30 import examples
from tests.support import needs
from tests.support.frames import decoded, framed

OFFSET = parameters.BY_NAME["air_temp_offset"]
EXAMPLE = Measurement.of(framed(Md30Framer, examples.SEND_DATA[1])[0])


def reading(**changes):
    return Reading.of(1, EXAMPLE._replace(**changes))


def test_the_crc_of_the_worked_example():
    assert codec.crc(bytes(range(10))) == 0xC241


@pytest.mark.parametrize(
    ("example", "message_id", "number", "data"),
    [
        (examples.UNIT_ID, Id.GET_UNIT_ID, 5, b""),
        (examples.PRODUCT_INFO, Id.GET_PRODUCT_INFO, 6, b""),
        (examples.STATUS, Id.GET_STATUS, 13, b""),
        (examples.SEND_DATA, Id.SEND_DATA, 14, codec.U16.pack(0)),
        (examples.SET_REFERENCES, Id.SET_REFERENCES, 15, b"\1"),
        (examples.STOP_REFERENCES, Id.STOP_REFERENCE_SETTING, 16, b""),
        (examples.COEFFICIENTS, Id.SET_ROAD_COEFFICIENTS, 17, codec.COEFFICIENTS.pack(1, 2, 3)),
        (examples.GET_UNIT, Id.GET_PARAMETER, 18, codec.U16.pack(parameters.find("unit_id").id)),
        (examples.GET_OFFSET, Id.GET_PARAMETER, 19, codec.U16.pack(OFFSET.id)),
        (examples.SET_OFFSET, Id.SET_PARAMETER, 20, codec.U16.pack(OFFSET.id) + OFFSET.pack(0.75)),
        (examples.RESTART, Id.RESTART, 21, b""),
    ],
)
def test_each_request_and_reply_is_as_printed(example, message_id, number, data):
    request, reply = example
    assert Message(0, 1, message_id, number, data).encode() == request
    (message,) = framed(Md30Framer, reply)
    assert (message.id, message.number, message.version, message.error) == (
        message_id,
        number,
        "C",
        None,
    )
    assert message.encode() == reply


def test_every_frame_of_the_shared_list_is_read_and_produced():
    frames = [transfer.data for transfer in read_capture(needs.shared("frames/md30.txt"))]
    assert len(frames) == 23
    assert [message.encode() for message in framed(Md30Framer, b"".join(frames))] == frames


@pytest.mark.parametrize(
    ("frame", "expected"),
    [
        (examples.UNIT_ID[1], {"serial": "P1830002", "interface": "C"}),
        (examples.STATUS[1], {"conditions": []}),
        (examples.SEND_DATA[1], examples.READING),
        (examples.SET_REFERENCES[0], {"surface": "road"}),
        (examples.SET_REFERENCES[1], {"started": True}),
        (examples.COEFFICIENTS[0], {"coefficients": [1, 2, 3]}),
        (examples.COEFFICIENTS[1], {"success": True}),
        (examples.GET_UNIT[1], {"parameter": "unit_id", "value": 1}),
        (examples.GET_OFFSET[1], {"parameter": "air_temp_offset", "value": 0}),
        (examples.SET_OFFSET[0], {"parameter": "air_temp_offset", "value": 0.75}),
        (examples.CRC_ERROR, {"message": "crc_error", "error": "CRC error"}),
    ],
)
def test_the_examples_decode_to_their_printed_values(frame, expected):
    ((_, data),) = decoded(Md30Decoder, frame)
    assert {key: data[key] for key in expected} == expected


def test_product_information_is_five_pairs():
    (reply,) = framed(Md30Framer, examples.PRODUCT_INFO[1])
    pairs = codec.read_pairs(reply.body)
    assert (len(pairs), pairs["SW Version"], pairs["HMP Serial Number"]) == (5, "0.9.0", "P2130779")
    assert codec.pack_pairs(pairs) == reply.body


@pytest.mark.parametrize("length", [0xFFFF, 2000, 55])
def test_a_damaged_length_does_not_stall_the_stream(length):
    frame = examples.SEND_DATA[1]
    damaged = frame[:5] + struct.pack("<H", length) + frame[7:]
    assert [message.encode() for message in framed(Md30Framer, damaged + frame)] == [frame]


def test_the_start_marker_may_occur_in_data():
    message = Message(1, 0, Id.SEND_DATA, 0xAB, b"C\0" + b"\xab\1\0\x20\0\2\0" * 8)
    assert framed(Md30Framer, message.encode()) == [message]


def test_a_later_interface_version_with_a_longer_reply_is_read():
    data = b"D\0" + codec.MEASUREMENT.pack(*EXAMPLE) + b"more"
    assert decoded(Md30Decoder, Message(1, 0, 0x20, 1, data).encode())[0][1] == examples.READING


def test_fahrenheit_and_inches_are_converted():
    result = reading(status=0x300, air_temp=14.0, surface_temp=32.0, dew_point=-40.0, snow=0.25)
    assert (result.air_temp_c, result.surface_temp_c, result.dew_point_c) == (-10, 0, -40)
    assert (result.snow_mm, result.humidity_pct, result.grip) == (6.35, 49.34, 0.82)


@pytest.mark.parametrize("value", [math.nan, math.inf, -math.inf])
@pytest.mark.parametrize("status", [0, 0x300])
def test_a_value_that_is_no_number_is_null(value, status):
    result = reading(grip=value, air_temp=value, ice=value, status=status)
    assert (result.grip, result.air_temp_c, result.ice_mm) == (None, None, None)


TABLE_4 = "air_temp_c humidity_pct dew_point_c frost_point_c surface_temp_c surface_state"
TABLE_4 += " en15518_state grip water_mm ice_mm snow_mm"


@pytest.mark.parametrize(("bit", "name"), list(enumerate(TABLE_4.split())))
def test_an_error_bit_nulls_its_value_and_a_warning_bit_names_it(bit, name):
    assert reading(errors=1 << bit).model_dump() == examples.READING | {
        name: None,
        "errors": [name],
    }
    assert reading(warnings=1 << bit).model_dump() == examples.READING | {"warnings": [name]}


def test_surface_states_have_names_and_unknown_ones_keep_their_number():
    codes = (3, 5, 6, 7, 9, 11, 12, 4)
    names = ["wet", "frost", "snow", "ice", "slushy", "slippery", "ice_watch", 4]
    assert [reading(surface_state=code).surface_state for code in codes] == names
    assert [reading(en15518_state=n).en15518_state for n in (4, 10, 7)] == [
        "wet_and_chemical",
        "streaming_water",
        7,
    ]


def test_every_status_and_error_bit_has_a_name_and_advice():
    found = conditions.conditions(status=2**15 - 1, errors=2**17 - 1)
    assert len({each.name for each in found}) == 32
    assert not [each for each in found if each.name.startswith("bit_") or not each.advice]
    assert [(c.name, c.advice) for c in conditions.conditions(1 << 3, 1 << 11)] == [
        ("low_voltage", "Check the supply voltage."),
        ("window_contamination_warning", "Clean the window."),
    ]
    assert [each.name for each in conditions.conditions(1 << 20, 0)] == ["bit_20"]


@given(st.floats(width=32, allow_nan=False, allow_infinity=False))
def test_the_short_form_of_a_float_is_the_same_float(value):
    assert struct.pack("<f", codec.shortest(value)) == struct.pack("<f", value)


def test_the_reference_error_is_read_as_one_byte_or_four():
    parameter = parameters.find("0x56")
    assert (parameter.unpack(b"\x08"), parameter.unpack(b"\0\0\1\0")) == (8, 65536)


@pytest.mark.parametrize(
    ("name", "typed", "packed"),
    [
        ("baud_rate", "57600", "03"),
        ("acknowledge_crc_errors", "No", "00"),
        ("unit_id", "0xFD", "fd"),
        ("boot_interval_ms", "5000", "8813"),
        ("temperature_unit", "Fahrenheit", "01"),
        ("road_coefficient_3", "2", "00000040"),
    ],
)
def test_parameters_are_packed_as_table_25_says(name, typed, packed):
    parameter = parameters.find(name)
    assert parameter.pack(parameter.parse(typed)).hex() == packed


@pytest.mark.parametrize(
    ("name", "typed"),
    [
        ("baud_rate", "4800"),
        ("unit_id", "254"),
        ("boot_interval_ms", "24"),
        ("reference_1", "0"),
        ("air_temp_offset", "nan"),
        ("latest_error", "0"),
    ],
)
def test_a_parameter_out_of_range_is_refused(name, typed):
    with pytest.raises(ValueError, match=name):
        parameters.find(name).parse(typed)
