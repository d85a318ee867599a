"""The example frames of the MD30 interface description, as (request, reply)."""

H = bytes.fromhex

UNIT_ID = H("ab 00 01 10 05 00 00 16 54"), H("ab 01 00 10 05 0a 00 43 00 5031383330303032 32 8a")
PRODUCT_INFO = (
    H("ab 00 01 11 06 00 00 f2 7b"),
    H("ab 01 00 11 06 71 00 43 00 05")
    + b"\x0cProduct Name\x04MD30\x0dSerial Number\x08P1830002\x0aSW Version\x050.9.0"
    + b"\x07MT10 ID\x10700572D61114B1C2\x11HMP Serial Number\x08P2130779"
    + H("41 80"),
)
STATUS = H("ab 00 01 12 0d 00 00 df 10"), H("ab 01 00 12 0d 0a 00 43 00 00000000 00000000 18 67")
SEND_DATA = (
    H("ab 00 01 20 0e 02 00 00 00 97 9e"),
    H(
        "ab 01 00 20 0e 36 00 43 00 d708 0000 0000 8fc2bf41 295c4542 fb524b41 fb524b41 08d70242"
        "01 01 85eb513f 00000000 00000000 00000000 00000000 00000000 53 e8"
    ),
)
SET_REFERENCES = (
    H("ab 00 01 30 0f 01 00 01 7f 4b"),
    H("ab 01 00 30 0f 0b 00 43 00 01 00000000 00000000 0e 8c"),
)
STOP_REFERENCES = H("ab 00 01 32 10 00 00 a3 26"), H("ab 01 00 32 10 02 00 43 00 8c 63")
COEFFICIENTS = (
    H("ab 00 01 31 11 0c 00 0000803f 00000040 00004040 c9 b2"),
    H("ab 01 00 31 11 03 00 43 00 01 97 f7"),
)
GET_UNIT = H("ab 00 01 40 12 02 00 13 00 de 18"), H("ab 01 00 40 12 05 00 43 00 13 00 01 82 6d")
GET_OFFSET = (
    H("ab 00 01 40 13 02 00 41 00 52 da"),
    H("ab 01 00 40 13 08 00 43 00 41 00 00000000 d2 79"),
)
SET_OFFSET = (
    H("ab 00 01 41 14 06 00 41 00 0000403f f5 eb"),
    H("ab 01 00 41 14 02 00 43 00 f6 61"),
)
RESTART = H("ab 00 01 50 15 00 00 e9 79"), H("ab 01 00 50 15 02 00 43 00 83 94")
CRC_ERROR = H("ab 01 00 00 00 02 00 43 01 3b d3")

READING = {
    "unit": 1,
    "count": 2263,
    "air_temp_c": 23.97,
    "humidity_pct": 49.34,
    "dew_point_c": 12.707759,
    "frost_point_c": 12.707759,
    "surface_temp_c": 32.70999,
    "surface_state": "dry",
    "en15518_state": "dry",
    "grip": 0.82,
    "water_mm": 0,
    "ice_mm": 0,
    "snow_mm": 0,
    "warnings": [],
    "errors": [],
}
