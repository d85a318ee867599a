"""MD30s on the simulated truck, reading the road under it."""

import asyncio
import math
from dataclasses import dataclass, field
from typing import Annotated

from gateway import tasks
from gateway.devices.md30 import codec, conditions, parameters
from gateway.devices.md30.codec import U16, Id, Md30Framer, Measurement, Message
from gateway.devices.md30.events import SURFACE_STATES
from gateway.devices.md30.parameters import Value
from gateway.devices.md30.settings import UnitId
from gateway.links import Link
from gateway.settings import Duration, Integer, Listed, Settings
from gateway.simulation.simulator import Simulator
from gateway.simulation.world import World
from gateway.wire import Damaged

_STATE_CODES = {name: code for code, name in SURFACE_STATES.items()}
_EN15518_CODES = {"dry": 1, "wet": 3}  # anything else on this road is slippery
_BLOCKING_ERRORS = 0b1_0111_1111_1111_1000  # bits 3 to 14, and 16
_DATA_SIZES = {
    Id.SEND_DATA: 2,
    Id.SET_REFERENCES: 1,
    Id.SET_ROAD_COEFFICIENTS: 12,
    Id.GET_PARAMETER: 2,
}
_FACTORY: dict[str, Value] = {
    "baud_rate": 115200,
    "acknowledge_crc_errors": True,
    "stream_at_boot": False,
    "temperature_unit": "celsius",
    "thickness_unit": "mm",
    **{each.name: 1.0 for each in parameters.PARAMETERS if 0x50 <= each.id <= 0x55},
}


class Md30Options(Settings):
    units: Annotated[tuple[UnitId, ...], Listed] = (codec.DEFAULT_UNIT,)
    boot_interval: Duration = 0
    """Stream at this interval from boot, unasked."""
    status: Integer = 0
    """Status bits to report, such as 0x08 for a dirty window."""
    errors: Integer = 0
    """Error bits to report."""
    reference_time: Duration = 25.0


class _Refusal(Exception):
    """Carries the error code of the reply."""


@dataclass
class SimulatedUnit:
    flash: dict[str, Value]
    status: int
    errors: int
    id: int = 0
    writes: int = 0
    interval: float = 0
    number: int = 0
    receiver: int = codec.CLIENT
    due: float = math.inf
    calibrating: tuple[str, float] | None = None
    """What is being set, and when that ends."""
    booted: float = field(default_factory=tasks.now)


class Md30Simulator(Simulator[Message]):
    Options = Md30Options
    baud = 115_200
    options: Md30Options

    def __init__(self, link: Link, world: World, options: Md30Options) -> None:
        super().__init__(link, world, options)
        blank: dict[str, Value] = dict.fromkeys(parameters.BY_NAME, 0)
        boot = round(options.boot_interval * 1000)
        flash = blank | _FACTORY | {"boot_interval_ms": boot, "stream_at_boot": bool(boot)}
        self.units = [
            SimulatedUnit(flash | {"unit_id": unit}, options.status, options.errors)
            for unit in options.units
        ]
        self.readings_sent = 0
        self._rescheduled = asyncio.Event()

    def framer(self) -> Md30Framer:
        return Md30Framer()

    def power_up(self) -> None:
        for unit in self.units:
            flash = unit.flash
            unit.id, unit.receiver = int(flash["unit_id"]), int(flash["receiver_id"])
            unit.calibrating, unit.booted = None, tasks.now()
            unit.status &= ~(conditions.SETTING_REFERENCES | conditions.REFERENCE_FAILURES)
            self._schedule(unit, int(flash["boot_interval_ms"]) * bool(flash["stream_at_boot"]), 0)

    async def converse(self) -> None:
        await self.wire.link.set_baud(int(self.units[0].flash["baud_rate"]))
        while True:
            self._rescheduled.clear()
            unit = min(self.units, key=lambda each: each.due)
            pause = None if unit.due == math.inf else max(0, unit.due - tasks.now())
            if not await tasks.wait(self._rescheduled, pause):
                self._send(unit, unit.receiver, Id.SEND_DATA, unit.number, self.measure(unit))
                unit.number, unit.due = (unit.number + 1) % 256, unit.due + unit.interval

    async def handle_damage(self, damage: Damaged, at: float) -> None:
        for unit in self.units:
            if unit.flash["acknowledge_crc_errors"] and len(self.units) == 1:
                self._send(unit, codec.CLIENT, Id.CRC_ERROR, 0, error=1)

    async def handle(self, frame: Message, at: float) -> None:
        for unit in self.units:
            if frame.receiver in (unit.id, codec.ANY_UNIT):
                try:
                    body, error = self._answer(unit, frame), 0
                except _Refusal as refusal:
                    body, error = b"", refusal.args[0]
                    unit.flash["latest_error"] = error
                self._send(unit, frame.sender, frame.id, frame.number, body, error)

    def _send(
        self,
        unit: SimulatedUnit,
        to: int,
        what: int,
        number: int,
        body: bytes = b"",
        error: int = 0,
    ) -> None:
        self.wire.send(Message(unit.id, to, what, number, b"C" + bytes([error]) + body).encode())

    def _answer(self, unit: SimulatedUnit, request: Message) -> bytes:
        data, serial = request.data, f"S{1900000 + unit.id}"
        if request.id == Id.CRC_ERROR or isinstance(request.name, int):
            raise _Refusal(2)
        if request.id != Id.SET_PARAMETER and len(data) != _DATA_SIZES.get(Id(request.id), 0):
            raise _Refusal(3)
        match request.id:
            case Id.GET_UNIT_ID:
                return serial.encode()
            case Id.GET_PRODUCT_INFO:
                return codec.pack_pairs(
                    {"Product Name": "MD30", "Serial Number": serial, "SW Version": "simulated"}
                )
            case Id.GET_STATUS:
                return codec.STATUS.pack(self._status(unit), unit.errors)
            case Id.SEND_DATA:
                return self._start_stream(unit, request)
            case Id.SET_REFERENCES:
                return self._start_references(unit, "road_coefficient" if data[0] else "reference")
            case Id.STOP_REFERENCE_SETTING if unit.calibrating:
                unit.calibrating = None
                unit.status |= conditions.REFERENCE_STOPPED
            case Id.SET_ROAD_COEFFICIENTS:
                values = codec.COEFFICIENTS.unpack(data)
                if accepted := all(value > 0 for value in values):
                    unit.flash |= {f"road_coefficient_{n}": v for n, v in enumerate(values, 1)}
                return bytes([accepted])
            case Id.GET_PARAMETER | Id.SET_PARAMETER:
                return self._parameter(unit, request)
            case Id.RESTART:
                self.restart()
        return b""

    def _parameter(self, unit: SimulatedUnit, request: Message) -> bytes:
        parameter = parameters.BY_ID.get(int.from_bytes(request.data[:2], "little"))
        if parameter is None:
            raise _Refusal(4)
        if request.id == Id.GET_PARAMETER:
            return request.data + parameter.pack(unit.flash[parameter.name])
        try:
            unit.flash[parameter.name] = parameter.parse(str(parameter.unpack(request.data[2:])))
        except ValueError:
            raise _Refusal(4) from None
        unit.writes += 1
        return b""

    def _start_stream(self, unit: SimulatedUnit, request: Message) -> bytes:
        (interval_ms,) = U16.unpack(request.data)
        if interval_ms and not 25 <= interval_ms <= 5000:
            raise _Refusal(4)
        unit.receiver = request.sender
        self._schedule(unit, interval_ms, (request.number + 1) % 256)
        return self.measure(unit)

    def _schedule(self, unit: SimulatedUnit, interval_ms: int, number: int) -> None:
        unit.interval, unit.number = interval_ms / 1000, number
        unit.due = tasks.now() + unit.interval if interval_ms else math.inf
        self._rescheduled.set()

    def _start_references(self, unit: SimulatedUnit, target: str) -> bytes:
        unit.status &= ~conditions.REFERENCE_FAILURES
        unit.flash["reference_error"] = 0
        status = self._status(unit)
        if started := not (status & 0b111 or unit.errors & _BLOCKING_ERRORS):
            unit.calibrating = target, tasks.now() + self.options.reference_time
        return codec.REFERENCE_START.pack(started, status, unit.errors)

    def _status(self, unit: SimulatedUnit) -> int:
        if unit.calibrating and unit.errors & _BLOCKING_ERRORS:
            unit.calibrating, unit.flash["reference_error"] = None, unit.errors
            unit.status |= conditions.REFERENCE_HARDWARE_ERROR
        if unit.calibrating and tasks.now() >= unit.calibrating[1]:
            (target, _), unit.calibrating = unit.calibrating, None
            unit.flash |= {f"{target}_{n}": self.random.uniform(0.9, 1.1) for n in (1, 2, 3)}
        return (
            unit.status
            | conditions.SETTING_REFERENCES * bool(unit.calibrating)
            | conditions.FAHRENHEIT * (unit.flash["temperature_unit"] == "fahrenheit")
            | conditions.INCHES * (unit.flash["thickness_unit"] == "inch")
        )

    def measure(self, unit: SimulatedUnit) -> bytes:
        truck, status, noisy = self.world.truck(), self._status(unit), self.random.gauss
        road = truck.surface

        def degrees(celsius: float, offset: Value = 0) -> float:
            return (celsius * 1.8 + 32 if status & conditions.FAHRENHEIT else celsius) + float(
                offset
            )

        def layer(mm: float) -> float:
            return abs(noisy(mm, mm / 15)) / (25.4 if status & conditions.INCHES else 1)

        air, humidity = round(noisy(truck.air_temp_c, 0.03), 2), round(noisy(86, 0.2), 2)
        dew_point = air - (100 - humidity) / 7.1
        self.readings_sent += 1
        measurement = Measurement(
            analysis_count=round((tasks.now() - unit.booted) * 40) % 65536,
            warnings=0,
            errors=0,
            air_temp=degrees(air, unit.flash["air_temp_offset"]),
            humidity=humidity,
            dew_point=degrees(dew_point),
            frost_point=degrees(dew_point * 0.886),
            surface_temp=degrees(noisy(road.temp_c, 0.15), unit.flash["surface_temp_offset"]),
            surface_state=_STATE_CODES[road.state],
            en15518_state=_EN15518_CODES.get(road.state, 11),
            grip=min(0.82, max(0.09, noisy(road.grip, 0.012))),
            water=layer(road.water_mm),
            ice=layer(road.ice_mm),
            snow=layer(road.snow_mm),
            status=status,
            error_bits=unit.errors,
        )
        return codec.MEASUREMENT.pack(*measurement)
