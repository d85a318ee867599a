"""What `gateway send` can ask of a barrier PLC: its eight requests, and a self-test."""

import asyncio
from datetime import datetime, timedelta
from typing import Annotated, ClassVar, Literal

from pydantic import Field

from gateway import tasks
from gateway.devices.base import Answer, Command, Progress
from gateway.devices.sunguide import codec
from gateway.devices.sunguide.codec import Address, Qualifier
from gateway.devices.sunguide.driver import SunGuideDriver
from gateway.devices.sunguide.events import BarrierEvent
from gateway.devices.sunguide.settings import Id
from gateway.errors import DeviceError
from gateway.settings import AnyCase, Duration, duration_between

SETTLE = 0.3  # for a lamp or switch to move before it is read back


class _ToStation(Command[SunGuideDriver]):
    plc: Id | None = None
    unit: Id | None = None
    station: str | None = None
    """A station's name, in place of plc and unit. None is needed where there is only one."""

    def _address(self, driver: SunGuideDriver) -> Address:
        if self.plc is not None and self.unit is not None and not self.station:
            return self.plc, self.unit
        stations = driver.stations.values()
        matching = [
            each.address
            for each in stations
            if self.plc in (None, each.plc)
            and self.unit in (None, each.unit)
            and self.station in (None, each.name)
        ]
        if len(matching) != 1:
            choices = "; ".join(f"plc={each.plc} unit={each.unit}" for each in stations)
            raise DeviceError(f"say which station: {choices or 'plc=1 unit=1'}")
        return matching[0]

    async def _tell(self, driver: SunGuideDriver, what: Qualifier, data: bytes = b"") -> Answer:
        """The PLC confirms nothing, so the answer is the station's status afterwards."""
        address = self._address(driver)
        await driver.tell(address, what, data)
        await asyncio.sleep(SETTLE)
        return dict(await driver.status(address))


class GetStatus(_ToStation):
    """Read a station's lamp and switch (81)."""

    command = "status"

    async def run(self, driver: SunGuideDriver, progress: Progress) -> Answer:
        return dict(await driver.status(self._address(driver)))


class GetEnhancedStatus(_ToStation):
    """Read them with the PLC's diagnostic text (82)."""

    command = "enhanced-status"

    async def run(self, driver: SunGuideDriver, progress: Progress) -> Answer:
        return dict(await driver.status(self._address(driver), Qualifier.ENHANCED_STATUS_REQUEST))


class Reset(_ToStation):
    """Put a station's lamp and switch back to normal (83)."""

    command = "reset"
    disturbs = "turns off the warning lamp at the barrier"

    async def run(self, driver: SunGuideDriver, progress: Progress) -> Answer:
        return await self._tell(driver, Qualifier.RESET)


class SyncClock(_ToStation):
    """Set a PLC's clock from the gateway's, if that is from GPS or NTP (84)."""

    command = "sync-clock"

    async def run(self, driver: SunGuideDriver, progress: Progress) -> Answer:
        return {"device_time": await driver.sync_clock(self._address(driver))}


class PowerOnReset(_ToStation):
    """Restart a whole PLC (85)."""

    command = "power-on-reset"
    disturbs = "leaves all stations of this PLC unwatched while it restarts"

    async def run(self, driver: SunGuideDriver, progress: Progress) -> Answer:
        await driver.tell(self._address(driver), Qualifier.POWER_ON_RESET)
        return {"sent": True}


class SetSwitch(_ToStation):
    """Set a station's switch, as a test (86). This raises no alarm."""

    command = "set-switch"
    disturbs = "overrides the barrier's switch"
    qualifier: ClassVar[Qualifier] = Qualifier.SET_SWITCH
    state: Annotated[Literal["normal", "event"], AnyCase] = Field(examples=["normal"])

    async def run(self, driver: SunGuideDriver, progress: Progress) -> Answer:
        return await self._tell(driver, self.qualifier, bytes([self.state == "event"]))


class SetLamp(SetSwitch):
    """Set a station's lamp, as a test (87)."""

    command = "set-lamp"
    disturbs = "switches a strobe that drivers see"
    qualifier = Qualifier.SET_LAMP


class ScheduleTest(_ToStation):
    """Have the PLC send a test event later (88)."""

    command = "schedule-test"
    disturbs = "may flash a strobe that drivers see"
    after: Annotated[Duration, duration_between(1, 366 * 86_400)] = 3.0
    at: datetime | None = None
    """A time such as 2027-01-15T06:00, in place of `after`. Without an offset, the PLC's own."""

    async def run(self, driver: SunGuideDriver, progress: Progress) -> Answer:
        moment = self.at or driver.context.stamp().time + timedelta(seconds=self.after)
        local = moment.astimezone(driver.context.zone) if moment.tzinfo else moment
        text = local.strftime(codec.TIME_FORMAT).zfill(14).encode()
        await driver.tell(self._address(driver), Qualifier.SCHEDULE_TEST, text)
        return {"scheduled_for": local.replace(microsecond=0)}


class SelfTest(_ToStation):
    """Schedule a test event a few seconds ahead, and wait for it to come back."""

    command = "self-test"
    disturbs = ScheduleTest.disturbs
    timeout: Annotated[Duration, duration_between(5, 3600)] = 30.0

    async def run(self, driver: SunGuideDriver, progress: Progress) -> Answer:
        address, began = self._address(driver), tasks.now()
        if driver.keeps_clocks and driver.context.stamp().clock != "unverified":
            await driver.sync_clock(address)
        with driver.expecting(
            lambda reply: reply.address == address and reply.qualifier == Qualifier.TEST_EVENT
        ) as inbox:
            await ScheduleTest(plc=address[0], unit=address[1]).run(driver, progress)
            progress("waiting for the test event")
            reply = await inbox.next(self.timeout)
        if reply is None:
            raise DeviceError(
                f"no test event came back within {self.timeout:g} s; "
                "check the link, and that the PLC's clock and the `timezone` agree"
            )
        station = driver.stations.get(address)
        event = BarrierEvent.of(reply, driver.context.zone, name=station.name if station else None)
        return {"came_back": True, "after_s": round(tasks.now() - began, 1), **dict(event)}


COMMANDS = (
    GetStatus,
    GetEnhancedStatus,
    Reset,
    SyncClock,
    PowerOnReset,
    SetSwitch,
    SetLamp,
    ScheduleTest,
    SelfTest,
)
