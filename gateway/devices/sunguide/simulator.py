"""Barrier PLCs beside an icy road, where now and then a car goes through the cable."""

import asyncio
import math
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta
from typing import Annotated

from pydantic import Field

from gateway import tasks
from gateway.devices.sunguide.codec import (
    EVENT,
    FAILED,
    NORMAL,
    TIME_FORMAT,
    Address,
    Dialect,
    Message,
    Qualifier,
    SunGuideFramer,
)
from gateway.devices.sunguide.settings import Id
from gateway.links import Link
from gateway.settings import Duration, Integer, Listed, Zone
from gateway.simulation.simulator import Simulator
from gateway.simulation.world import World

TICK = 0.25

Ids = Annotated[tuple[Id, ...], Listed]


class SunGuideOptions(Dialect):
    plcs: Ids = Field(default=(1,), min_length=1)
    units: Ids = Field(default=(1, 2), min_length=1)
    """The stations of each PLC."""
    crash_every: Duration = 900.0
    """0s for never."""
    first_crash: Duration | None = None
    cleared_after: Duration = 120.0
    """Until a crew resets the station; 0s for never."""
    failed_lamps: Ids = ()
    failed_switches: Ids = ()
    drift_s: Integer = 0
    timezone: Zone = UTC


@dataclass
class SimulatedStation:
    lamp: int = NORMAL
    switch: int = NORMAL
    test_at: datetime | None = None
    cleared_at: float = math.inf


class SunGuideSimulator(Simulator[Message]):
    Options = SunGuideOptions
    baud = 9600
    over_tcp = True
    options: SunGuideOptions

    def __init__(self, link: Link, world: World, options: SunGuideOptions) -> None:
        super().__init__(link, world, options)
        self.stations = {
            (plc, unit): SimulatedStation() for plc in options.plcs for unit in options.units
        }
        self.drift = dict.fromkeys(options.plcs, timedelta(seconds=options.drift_s))
        self._next_crash = tasks.now() + (options.first_crash or options.crash_every or math.inf)

    def framer(self) -> SunGuideFramer:
        return SunGuideFramer(self.options)

    def power_up(self) -> None:
        for station in self.stations.values():
            station.test_at = None

    def crash(self, address: Address) -> None:
        station = self.stations[address]
        station.lamp = station.switch = EVENT
        station.cleared_at = tasks.now() + (self.options.cleared_after or math.inf)
        self._report(address, Qualifier.BARRIER_EVENT, self._clock(address).strftime(TIME_FORMAT))

    async def converse(self) -> None:
        while True:
            await asyncio.sleep(TICK)
            if tasks.now() >= self._next_crash:
                self._next_crash += self.options.crash_every or math.inf
                self.crash(self.random.choice(list(self.stations)))
            for address, station in self.stations.items():
                if tasks.now() >= station.cleared_at:
                    self.stations[address] = SimulatedStation(test_at=station.test_at)
                elif station.test_at and self._clock(address) >= station.test_at:
                    station.test_at, station.lamp, station.switch = None, EVENT, EVENT
                    station.cleared_at = min(station.cleared_at, tasks.now() + 10)
                    stamp = self._clock(address).strftime(TIME_FORMAT)
                    self._report(address, Qualifier.TEST_EVENT, stamp)

    async def handle(self, frame: Message, at: float) -> None:
        address = frame.address
        if (station := self.stations.get(address)) is None:
            return
        match frame.qualifier:
            case Qualifier.STATUS_REQUEST:
                self._report(address, Qualifier.STATUS)
            case Qualifier.ENHANCED_STATUS_REQUEST:
                self._report(
                    address, Qualifier.ENHANCED_STATUS, "SIMULATED, SUPPLY 24.1 V".ljust(64)
                )
            case Qualifier.RESET:
                station.lamp = station.switch = NORMAL
            case Qualifier.CLOCK_SYNC if frame.time:
                self.drift[frame.plc] += frame.time - self._clock(address)
            case Qualifier.POWER_ON_RESET:
                self.restart()
            case Qualifier.SET_SWITCH:
                station.switch = frame.data[0]
            case Qualifier.SET_LAMP:
                station.lamp = frame.data[0]
            case Qualifier.SCHEDULE_TEST:
                station.test_at = frame.time

    def _report(self, address: Address, qualifier: Qualifier, text: str = "") -> None:
        station, options = self.stations[address], self.options
        lamp = FAILED if address[1] in options.failed_lamps else station.lamp
        switch = FAILED if address[1] in options.failed_switches else station.switch
        data = bytes([lamp, switch]) + text.encode()
        self.wire.send(options.encode(Message(*address, qualifier, data)))

    def _clock(self, address: Address) -> datetime:
        local = self.world.time().astimezone(self.options.timezone)
        return local.replace(tzinfo=None) + self.drift[address[0]]
