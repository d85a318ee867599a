"""What `gateway send` can ask of an interlock: commands 01 to 08, and `@PC`."""

import re
from collections.abc import Iterator
from typing import Annotated

from pydantic import AfterValidator, Field, SecretStr

from gateway.devices.base import Answer, Command, Progress
from gateway.devices.vbs import options
from gateway.devices.vbs.codec import Number
from gateway.devices.vbs.driver import VbsDriver
from gateway.errors import DeviceError
from gateway.settings import Finding, Integer

OptionName = Annotated[str, AfterValidator(lambda typed: options.find(typed).name)]


class GetInformation(Command[VbsDriver]):
    """Read the serial number, the versions, the number of stored events and the ignition (01)."""

    command = "information"

    async def run(self, driver: VbsDriver, progress: Progress) -> Answer:
        return dict(await driver.information())


class Override(Command[VbsDriver]):
    """Pass on an override code from an authorised person (02). Sent once, and kept nowhere."""

    command = "override"
    disturbs = "lets the vehicle start without a breath test"
    hours: Integer = Field(ge=1, le=99, examples=[2])
    code: SecretStr
    """Five digits."""

    def mistakes(self) -> Iterator[Finding]:
        if not re.fullmatch(r"[0-9]{5}", self.code.get_secret_value()):
            yield Finding(("code",), "an override code is five digits")

    async def run(self, driver: VbsDriver, progress: Progress) -> Answer:
        payload = f"{self.code.get_secret_value()}{self.hours:02}"
        if await driver.request(Number.OVERRIDE, payload, _is_verdict) != "PASS":
            raise DeviceError("the interlock refused the code")
        return {"accepted": True, "hours": self.hours}


class GetTime(Command[VbsDriver]):
    """Read the unit's clock, and how far it is ahead of the gateway's (03)."""

    command = "get-time"

    async def run(self, driver: VbsDriver, progress: Progress) -> Answer:
        clock = await driver.read_clock()
        return {"device_time": clock.device_time, "drift_s": clock.drift_s}


class SetTime(Command[VbsDriver]):
    """Set the unit's clock from the gateway's, if that is from GPS or NTP (04)."""

    command = "set-time"
    disturbs = "changes the time in the interlock's own log"

    async def run(self, driver: VbsDriver, progress: Progress) -> Answer:
        return {"device_time": await driver.set_clock()}


class Reset(Command[VbsDriver]):
    """Restart the unit's software (05). Only for a unit that has failed."""

    command = "reset"
    disturbs = "restarts the interlock"

    async def run(self, driver: VbsDriver, progress: Progress) -> Answer:
        if await driver.request(Number.RESET, fits=_is_verdict) != "PASS":
            raise DeviceError("the interlock refused to reset")
        return {"reset": True}


class SetConfiguration(Command[VbsDriver]):
    """Change one of the unit's options (06)."""

    command = "set-config"
    disturbs = "changes when the interlock asks for breath tests"
    name: OptionName = Field(description="; ".join(f"{o.name}: {o.range}" for o in options.OPTIONS))
    value: Integer

    def mistakes(self) -> Iterator[Finding]:
        if not (option := options.find(self.name)).allows(self.value):
            yield Finding(("value",), f"{self.value} is out of range; write {option.range}")

    async def run(self, driver: VbsDriver, progress: Progress) -> Answer:
        option = options.find(self.name)
        payload = f"{option.number:02},{self.value:03}"
        echoed = await _option_request(driver, Number.SET_CONFIGURATION, option, payload)
        if echoed != self.value:
            raise DeviceError(f"the interlock did not take {self.value}, and now has {echoed}")
        return {self.name: echoed}


class GetConfiguration(Command[VbsDriver]):
    """Read one of the unit's options, or all (07)."""

    command = "get-config"
    name: OptionName | None = None
    """Left out, all are read."""

    async def run(self, driver: VbsDriver, progress: Progress) -> Answer:
        wanted = [options.find(self.name)] if self.name else options.OPTIONS
        return {
            each.name: await _option_request(
                driver, Number.GET_CONFIGURATION, each, str(each.number)
            )
            for each in wanted
        }


class GetCalibration(Command[VbsDriver]):
    """Read the handset's serial number and calibration date (08)."""

    command = "calibration"

    async def run(self, driver: VbsDriver, progress: Progress) -> Answer:
        return dict(await driver.calibration())


class AutoConfigure(Command[VbsDriver]):
    """Put the unit's port into a stored setup (@PC). The unit does not answer."""

    command = "auto-configure"
    disturbs = "resets the interlock's baud rate, preamble and footer"
    selection: Integer = Field(default=1, ge=1, le=5)
    """1 is 56000 baud with AA AA before and 0A 0D after; the others are not published."""

    async def run(self, driver: VbsDriver, progress: Progress) -> Answer:
        driver.send(b"@PC%d" % self.selection)
        return {"sent": True}


def _is_verdict(reply: str) -> bool:
    return reply in ("PASS", "FAIL")


async def _option_request(
    driver: VbsDriver, number: Number, option: options.Option, payload: str
) -> int:
    about_it = re.compile(rf"0*{option.number},[0-9]+")
    reply = await driver.request(number, payload, lambda text: bool(about_it.fullmatch(text)))
    return int(reply.partition(",")[2])


COMMANDS = (
    GetInformation,
    Override,
    GetTime,
    SetTime,
    Reset,
    SetConfiguration,
    GetConfiguration,
    GetCalibration,
    AutoConfigure,
)
