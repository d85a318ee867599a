"""The contents of a traffic reply (5.5) and the tables that differ between models."""

import struct
from collections.abc import Mapping
from typing import Literal, NamedTuple

WRONG_WAY, QUEUE = 0x10, 0x20
FAULTS = 0xFF & ~(WRONG_WAY | QUEUE)
BUFFER = 4  # vehicles
VEHICLE_SIZES = (6, 7, 11)
LONGEST_TIME = 655.35  # a gap or occupancy of this means "at least"
TICK = 0.0025
STAMP_PERIOD = 150.0

Model = Literal[
    "tdc1", "tdc3-2", "tdc3-3", "tdc3-5", "tdc3-8", "tdc4-2", "tdc4-3", "tdc4-5", "tdc4-8"
]
LANE_POSITIONS = {0: "middle", 1: "left", 2: "right"}

_SHARED = {2: "car_with_trailer", 3: "truck", 5: "bus", 6: "unknown"}
_CLASSES: dict[str, Mapping[int, str]] = {
    "1": {1: "short", 3: "medium", 4: "long"},
    "2": {32: "car_like", 33: "truck_like"},
    "3": {32: "car_like", 33: "truck_like", 6: "unknown"},
    "5": _SHARED | {1: "car_van_or_motorcycle", 4: "truck_with_trailer_or_semi_trailer"},
    "8": _SHARED
    | {7: "car", 8: "truck_with_trailer", 9: "semi_trailer", 10: "motorcycle", 11: "van"},
}
_COMMON_FLAGS = {4: "wrong_way", 5: "queue", 7: "hardware_fault"}
_TDC1_FLAGS = _COMMON_FLAGS | {0: "infrared", 1: "thermal", 2: "low_voltage"}
_TDC3_FLAGS = _COMMON_FLAGS | {
    0: "radar", 1: "infrared_1", 2: "infrared_2", 3: "ultrasonic", 6: "sync_fault",
}  # fmt: skip

_BASIC = struct.Struct(">BBHH")


def classes(model: Model) -> Mapping[int, str]:
    return _CLASSES[model[-1]]


def status_flags(model: Model) -> Mapping[int, str]:
    return _TDC1_FLAGS if model == "tdc1" else _TDC3_FLAGS


class Passage(NamedTuple):
    """One vehicle's bytes, read. Zero lengths and stamps are fillers (7.2), and become None."""

    speed_kmh: int
    class_code: int
    occupancy_s: float
    gap_s: float
    length_m: float | None = None
    lane: int | None = None
    stamp_s: float | None = None

    def pack(self, size: int) -> bytes:
        times = (round(min(time, LONGEST_TIME) * 100) for time in (self.occupancy_s, self.gap_s))
        lane = (self.lane or 0) << 6 if size == 11 else 0
        basic = _BASIC.pack(self.speed_kmh, lane | self.class_code, *times)
        stamp = round((self.stamp_s or 0) / TICK)
        return (basic + struct.pack(">BxHx", round((self.length_m or 0) * 10), stamp))[:size]


def read_passage(raw: bytes) -> Passage:
    speed, code, occupancy, gap = _BASIC.unpack_from(raw)
    return Passage(
        speed_kmh=speed,
        class_code=code & 0x3F,
        occupancy_s=occupancy / 100,
        gap_s=gap / 100,
        length_m=int.from_bytes(raw[6:7]) / 10 or None,
        lane=code >> 6 if len(raw) == 11 or code >> 6 else None,
        stamp_s=round(int.from_bytes(raw[8:10]) * TICK, 4) or None,
    )


def split(data: bytes) -> tuple[int | None, list[bytes]]:
    """The lifetime counter and each vehicle's bytes, from a reply's data.

    One to four vehicles of 6, 7 or 11 bytes never make the same total, so the size follows from it.
    """
    if len(data) == 1:
        return None, []
    vehicles = data[5:]
    for size in VEHICLE_SIZES:
        if len(data) >= 5 and len(vehicles) % size == 0 and len(vehicles) <= BUFFER * size:
            pieces = [vehicles[at : at + size] for at in range(0, len(vehicles), size)]
            return int.from_bytes(data[1:5]), pieces
    raise ValueError(f"{len(data)} bytes are no whole number of vehicles")
