"""One MD30, after the interface description M212201EN-B."""

import asyncio
import binascii
import math
import struct
from dataclasses import dataclass

from tests.winter.cable import Delivery
from tests.winter.switch import Switch

FIELDS = (  # in the order of their warning and error bits
    *("air_temp_c", "humidity_pct", "dew_point_c", "frost_point_c", "surface_temp_c"),
    *("surface_state", "en15518_state", "grip", "water_mm", "ice_mm", "snow_mm"),
)
STATES = {"dry": 1, "ice": 7, "slippery": 11}
OPTICAL = 0b111111 << 5
ANALYSES = 40  # a second
SURFACE_OFFSET = b"\x40\x00"


@dataclass
class Sent:
    sensor: "Sensor"
    boot: int
    count: int
    values: dict
    """Metric, and None where the sensor had none."""
    warnings: int
    errors: int
    status: int
    error_bits: int
    stretch: int
    icy: bool
    delivery: Delivery


class Sensor:
    def __init__(self, road):
        self.road, self.world, self.rng, choose = road, road.world, road.rng, road.choose
        self.fitted = self.world.now
        self.serial = f"P{self.rng.randrange(10**7):07}"
        self.id = choose("id", *([1] if road.pinned else [1, 1, 7]))
        self.first_reading = choose("first reading", "at once", "after one interval")
        self.answer_time = choose("answers in", 0.004, 0.1, 0.49)
        self.write_time = choose("writes in", 0.1, 2.49)
        self.boot_time = choose("boots in", 0.5, 4, 12)
        self.warm_up = choose("not ready for", 0, 3, 8)
        self.when_cold = choose("grip while not ready", None, 0.09, 0.82)
        self.boot_interval = choose("streams from boot at", 0, 0, 0.25, 1, 5)
        self.version, self.extra = choose("interface", (b"C", b""), (b"D", b"\xab\x01\x00\x20"))
        self.fahrenheit = choose("fahrenheit", False, True)
        self.inches = choose("inches", False, True)
        self.reports_crc = choose("reports CRC errors", True, False)
        self.gap_every = choose("no grip in one of", 0, 10, 2)
        self.failed_as = choose("a failed value is", "NaN", "NaN, flagged", "a number, flagged")
        self.first_count = choose("analyses before a reading", 0, 0, 61_000)
        self.offset = 0.0
        self.writes = []
        self.sees = Switch(self.world)
        self._boots = self._taken = 0
        self._requests = self._stream = None
        self._booted = 0.0

    async def run(self):
        try:
            await asyncio.sleep(self.boot_time)
            self._boots, self._booted = self._boots + 1, self.world.now
            self._requests, self._busy = asyncio.Queue(), False
            if self.boot_interval:
                self._start_stream(self.boot_interval, 0)
            while True:
                request = await self._requests.get()
                self._busy = True
                await asyncio.sleep(self.answer_time)
                await self._answer(request)
                self._busy = False
        finally:
            self._requests = None
            self._stop_stream()

    def receive(self, data):
        """A request must come whole within 20 ms (5.4), so each write stands alone."""
        request = data[max(0, data.find(b"\xab")) :]
        if self._requests and not self._busy and len(request) >= 9 and request[0] == 0xAB:
            size = 9 + int.from_bytes(request[5:7], "little")
            if len(request) >= size:
                self._requests.put_nowait(request[:size])

    async def _answer(self, request):
        receiver, kind, number, data = *request[2:5], request[7:-2]
        if _crc(request[1:-2]) != request[-2:]:
            if self.reports_crc:
                self._send(0, 0, error=1)
        elif receiver not in (self.id, 0xFF):
            pass
        elif kind == 0x10:
            self._send(kind, number, self.serial.encode())
        elif kind == 0x11:
            words = ["Product Name", "MD30", "Serial Number", self.serial, "SW Version", "1.1.0"]
            words += ["MT10 ID", "700572D61114B1C2", "HMP Serial Number", "P2130779"]
            self._send(kind, number, b"\5" + b"".join(bytes([len(w)]) + w.encode() for w in words))
        elif kind == 0x20:
            self._stop_stream()
            if interval := int.from_bytes(data, "little") / 1000:
                self._start_stream(interval, number)
            else:
                self._send_reading(number)
        elif kind == 0x40 and data == SURFACE_OFFSET:
            self._send(kind, number, data + struct.pack("<f", self.offset))
        elif kind == 0x41 and data[:2] == SURFACE_OFFSET:
            (value,) = struct.unpack("<f", data[2:])
            self.writes.append(self.world.now)
            self.offset = value
            await asyncio.sleep(max(0, self.write_time - self.answer_time))
            self._send(kind, number)
        else:
            self._send(kind, number, error=2)

    def _start_stream(self, interval, number):
        def tick(number):
            self._stream = self.world.loop.call_later(interval, tick, (number + 1) % 256)
            self._send_reading(number)

        wait = 0 if self.first_reading == "at once" else interval
        self._stream = self.world.loop.call_later(wait, tick, number)

    def _stop_stream(self):
        if self._stream:
            self._stream.cancel()

    def _send_reading(self, number):
        road, rng, age = self.road, self.rng, self.world.now - self._booted
        self._taken += 1
        grip, cold = road.grip(), age < self.warm_up
        air = round(rng.uniform(-25, 3), 2)
        numbers = [air, rng.randrange(3000, 10_000) / 100, air - 2, air - 1.5, air + 1]
        numbers += ["ice", "slippery"] if road.icy else ["dry", "dry"]
        numbers += [(cold and self.when_cold) or grip, 0.25, 1.5 * road.icy, 0.0]
        lost = OPTICAL if not self.sees or (cold and not self.when_cold) else 0
        if self.gap_every and self._taken % self.gap_every == 0:
            lost |= 1 << FIELDS.index("grip")
        errors = lost if "flagged" in self.failed_as else lost & 0b11 << 5  # a state has no NaN
        warnings = 1 << rng.randrange(11) if rng.random() < 0.02 else 0
        status = cold | self.fahrenheit << 8 | self.inches << 9
        error_bits = (not self.sees) << 6
        values, raw = {}, []
        for bit, (field, value) in enumerate(zip(FIELDS, numbers, strict=True)):
            values[field] = None if lost >> bit & 1 else value
            raw.append(self._on_the_wire(field, values[field]))
        count = (self.first_count + int(age * ANALYSES)) % 65_536
        data = struct.pack("<3H5f2B4f2I", count, warnings, errors, *raw, status, error_bits)
        delivery = self._send(0x20, number, data + self.extra)
        flags = warnings, errors, status, error_bits
        road.sent.append(
            Sent(self, self._boots, count, values, *flags, road.stretch, road.icy, delivery)
        )

    def _on_the_wire(self, field, value):
        if field.endswith("_state"):
            return STATES.get(value, 0)
        if value is None:
            return math.nan if "NaN" in self.failed_as else 0.0
        if field.endswith("_c") and self.fahrenheit:
            return value * 9 / 5 + 32
        return value / 25.4 if field.endswith("_mm") and self.inches else value

    def _send(self, kind, number, data=b"", error=0):
        body = struct.pack("<4BHcB", self.id, 0, kind, number, len(data) + 2, self.version, error)
        return self.road.cable.send(b"\xab" + body + data + _crc(body + data))


def _crc(data):
    return binascii.crc_hqx(data, 0xFFFF).to_bytes(2, "little")
