"""What `gateway send` can ask of an MD30: its ten requests, and guided reference setting."""

import asyncio
import contextlib
from collections.abc import Iterator
from typing import Annotated, Literal

from pydantic import AfterValidator, Field

from gateway import tasks
from gateway.devices.base import Answer, Command, Progress
from gateway.devices.md30 import codec, conditions, parameters
from gateway.devices.md30.codec import Id
from gateway.devices.md30.driver import ATTEMPTS, STREAM_GRACE, Md30Driver
from gateway.devices.md30.settings import UnitId
from gateway.errors import DeviceError, NoAnswerError
from gateway.settings import AnyCase, Duration, Finding, duration_between

ParameterName = Annotated[str, AfterValidator(lambda typed: parameters.find(typed).name)]
Coefficient = Annotated[float, Field(gt=1e-30, lt=1e30)]

PROGRESS_INTERVAL = 1.0
ATTEMPTS_WHILE_WRITING = 7  # the sensor may be deaf for 2.5 s as it stores its references


class _ToSensor(Command[Md30Driver]):
    unit: UnitId | None = None
    """Which sensor, where several share the line."""

    def _unit(self, driver: Md30Driver) -> int:
        units = driver.settings.units
        if self.unit is None and len(units) > 1:
            raise DeviceError(f"say which sensor: unit={' or unit='.join(map(str, units))}")
        return self.unit or driver.found or (units[0] if units else codec.DEFAULT_UNIT)

    async def _status(self, driver: Md30Driver, attempts: int = ATTEMPTS) -> tuple[int, ...]:
        reply = await driver.request(self._unit(driver), Id.GET_STATUS, attempts=attempts)
        return codec.unpack(codec.STATUS, reply.body)


class GetUnitId(_ToSensor):
    """Read the serial number and the interface version."""

    command = "unit-id"

    async def run(self, driver: Md30Driver, progress: Progress) -> Answer:
        reply = await driver.request(self._unit(driver), Id.GET_UNIT_ID)
        serial = codec.text(reply.body[:8])
        return {"unit": reply.sender, "serial": serial, "interface": reply.version}


class GetProductInfo(_ToSensor):
    """Read the product name, the software version and the probes' serial numbers."""

    command = "product-info"

    async def run(self, driver: Md30Driver, progress: Progress) -> Answer:
        reply = await driver.request(self._unit(driver), Id.GET_PRODUCT_INFO)
        return {"product": codec.read_pairs(reply.body)}


class GetStatus(_ToSensor):
    """Read the status and error bits, with what to do about each."""

    command = "status"

    async def run(self, driver: Md30Driver, progress: Progress) -> Answer:
        status, errors = await self._status(driver)
        return {"conditions": conditions.conditions(status, errors)}


class Read(_ToSensor):
    """Take one reading; from a streaming sensor, the next."""

    command = "read"

    async def run(self, driver: Md30Driver, progress: Progress) -> Answer:
        unit = self._unit(driver)
        if driver.settings.streams:  # asking for a single reading would end the stream
            with driver.expecting(lambda m: m.sender == unit and m.id == Id.SEND_DATA) as inbox:
                answered = await inbox.next(3 * driver.settings.interval + 2 * STREAM_GRACE)
        else:
            answered = await driver.request(unit, Id.SEND_DATA, codec.U16.pack(0))
        reading = driver.sensor(unit).latest
        if not answered or reading is None:
            raise NoAnswerError(f"unit {unit} sends no readings")
        return dict(reading)


class GetParameter(_ToSensor):
    """Read one parameter, or all."""

    command = "get-parameter"
    name: ParameterName | None = None
    """Left out, all are read."""

    async def run(self, driver: Md30Driver, progress: Progress) -> Answer:
        wanted = [parameters.BY_NAME[self.name]] if self.name else parameters.PARAMETERS
        return {each.name: await driver.get_parameter(self._unit(driver), each) for each in wanted}


class SetParameter(_ToSensor):
    """Write one parameter, unless it has that value already."""

    command = "set-parameter"
    disturbs = "changes a setting that the sensor keeps"
    name: ParameterName = Field(
        description="; ".join(f"{p.name}: {p.range}" for p in parameters.PARAMETERS if p.writable)
    )
    value: str

    def mistakes(self) -> Iterator[Finding]:
        try:
            parameters.BY_NAME[self.name].parse(self.value)
        except ValueError as error:
            yield Finding(("value",), str(error))

    async def run(self, driver: Md30Driver, progress: Progress) -> Answer:
        unit, parameter = self._unit(driver), parameters.BY_NAME[self.name]
        value = parameter.parse(self.value)
        previous = await driver.get_parameter(unit, parameter)
        differs = previous != parameter.unpack(parameter.pack(value))
        if differs:
            await driver.set_parameter(unit, parameter, value)
        return {
            "name": self.name,
            "previous": previous,
            "value": value,
            "written": differs,
            "needs_restart": differs and parameter.needs_restart,
        }


class SetRoadCoefficients(_ToSensor):
    """Put known road coefficients into use at once."""

    command = "set-road-coefficients"
    disturbs = "changes the sensor's calibration"
    laser1: Coefficient
    laser2: Coefficient
    laser3: Coefficient

    async def run(self, driver: Md30Driver, progress: Progress) -> Answer:
        values = codec.COEFFICIENTS.pack(self.laser1, self.laser2, self.laser3)
        reply = await driver.request(self._unit(driver), Id.SET_ROAD_COEFFICIENTS, values)
        if reply.body[:1] != b"\x01":
            raise DeviceError("the sensor did not take the coefficients")
        return {"success": True}


class SetReferences(_ToSensor):
    """Calibrate on the reference plate or a dry road. Takes 25 s or more; Ctrl-C stops it."""

    command = "set-references"
    disturbs = "replaces the sensor's calibration"
    surface: Annotated[Literal["plate", "road"], AnyCase] = Field(examples=["road"])
    timeout: Annotated[Duration, duration_between(1, 3600)] = 300.0

    async def run(self, driver: Md30Driver, progress: Progress) -> Answer:
        unit = self._unit(driver)
        restarts = driver.sensor(unit).restarts
        try:
            await self._start(driver)
            status = await self._follow(driver, progress)
        except (asyncio.CancelledError, NoAnswerError):
            with contextlib.suppress(DeviceError):
                await driver.request(unit, Id.STOP_REFERENCE_SETTING)
            raise
        if failures := status & conditions.REFERENCE_FAILURES:
            cause = None
            if failures & conditions.REFERENCE_HARDWARE_ERROR:
                cause = await driver.get_parameter(unit, parameters.BY_NAME["reference_error"])
            reasons = conditions.conditions(failures, int(cause or 0))
            raise DeviceError(f"the references are unchanged. {conditions.explain(reasons)}")
        with contextlib.suppress(NoAnswerError):  # only a reading shows a restart for certain
            await Read(unit=unit).run(driver, progress)
        if status & conditions.NOT_READY or driver.sensor(unit).restarts != restarts:
            raise DeviceError("the sensor restarted, and the references are unchanged")
        prefix = "road_coefficient" if self.surface == "road" else "reference"
        updated = [parameters.BY_NAME[f"{prefix}_{laser}"] for laser in (1, 2, 3)]
        return {each.name: await driver.get_parameter(unit, each) for each in updated}

    async def _start(self, driver: Md30Driver) -> None:
        # One attempt: a second would be refused as "already under way" if the first was heard.
        surface = bytes([self.surface == "road"])
        reply = await driver.request(self._unit(driver), Id.SET_REFERENCES, surface, attempts=1)
        started, status, errors = codec.unpack(codec.REFERENCE_START, reply.body)
        if not started:
            reasons = conditions.conditions(status & 0b111, errors)
            raise DeviceError(f"the sensor will not start. {conditions.explain(reasons)}")

    async def _follow(self, driver: Md30Driver, progress: Progress) -> int:
        began = tasks.now()
        while (elapsed := tasks.now() - began) < self.timeout:
            progress(f"collecting samples: {elapsed:.0f} s of at least 25 s")
            await asyncio.sleep(PROGRESS_INTERVAL)
            status, _ = await self._status(driver, ATTEMPTS_WHILE_WRITING)
            if not status & conditions.SETTING_REFERENCES:
                return status
        raise NoAnswerError(f"stopped after {self.timeout:g} s without enough good samples")


class StopReferences(_ToSensor):
    """Stop reference setting, and keep the old references."""

    command = "stop-references"

    async def run(self, driver: Md30Driver, progress: Progress) -> Answer:
        await driver.request(self._unit(driver), Id.STOP_REFERENCE_SETTING)
        return {"stopped": True}


class Restart(_ToSensor):
    """Restart the sensor."""

    command = "restart"
    disturbs = "stops the readings until the sensor has started again"

    async def run(self, driver: Md30Driver, progress: Progress) -> Answer:
        await driver.request(self._unit(driver), Id.RESTART, attempts=1)
        return {"restarting": True}


COMMANDS = (
    GetUnitId,
    GetProductInfo,
    GetStatus,
    Read,
    GetParameter,
    SetParameter,
    SetRoadCoefficients,
    SetReferences,
    StopReferences,
    Restart,
)
