"""Finds barrier stations by their events, or by the status request (2.2)."""

import itertools
from collections.abc import Iterable
from typing import Annotated, get_args

from gateway.devices.probe import Probe, Sighting, numbers_between, spans
from gateway.devices.sunguide.codec import (
    EVENT,
    HIGHEST_ID,
    Address,
    Checksum,
    Dialect,
    Message,
    Qualifier,
    SunGuideFramer,
)
from gateway.links import Link
from gateway.settings import Settings

SPACING = 0.08  # a request and its reply take 20 ms at 9600 baud
LATE_REPLY = 0.6

Ids = Annotated[tuple[int, ...], numbers_between(0, HIGHEST_ID)]


class SunGuideSearch(Settings):
    plcs: Ids = (1, 2, 3, 4)
    units: Ids = tuple(range(1, 9))
    """The stations to ask each PLC for."""


class SunGuideProbe(Probe[Message]):
    Options = SunGuideSearch
    title = "SunGuide safety barrier"
    name = "barrier"
    rates = (9600, 19_200)  # the specification names none
    sweeps = True
    options: SunGuideSearch

    def __init__(self, link: Link, options: SunGuideSearch, patience: float = 1.0) -> None:
        self._dialect = Dialect()
        self._switches: dict[Address, int] = {}
        super().__init__(link, options, patience)

    def framer(self) -> SunGuideFramer:
        return SunGuideFramer(self._dialect)

    async def handle(self, frame: Message, at: float) -> None:
        if not frame.is_reply or max(frame.address) > HIGHEST_ID:
            return
        plc, unit = frame.address
        unasked = not self._switches and plc not in self.options.plcs
        if unasked and self._dialect == Dialect() and plc and plc % 256 == unit % 256 == 0:
            self._speak(Dialect(byte_order="little"))  # 256/512 is far likelier to be 1/2
            plc, unit = plc // 256, unit // 256
        self._switches[plc, unit] = frame.data[1]
        self.recognised.set()

    async def call(self) -> None:
        await self._ask_for(itertools.product(self.options.plcs, self.options.units))

    async def call_again(self) -> None:
        """Then try each dialect, on the first station of each PLC."""
        await self.call()
        for order, checksum in itertools.product(("big", "little"), get_args(Checksum)):
            self._speak(Dialect(byte_order=order, checksum=checksum))
            await self._ask_for(itertools.product(self.options.plcs, self.options.units[:1]))
        self._speak(Dialect())

    async def survey(self) -> Sighting:
        units = self.options.units
        await self._ask_for(itertools.product(sorted({*self.options.plcs, *self._plcs}), units))
        await self._ask_for(itertools.product(self._plcs, units))  # in case a reply was damaged
        stations = sorted(self._switches)
        notes = [f"Asked PLCs {spans(self.options.plcs)} for units {spans(units)}."]
        notes += [
            f"Station {plc}/{unit} reports a barrier event."
            for plc, unit in stations
            if self._switches[plc, unit] == EVENT
        ]
        return Sighting(
            [
                f"PLC {each} with units {spans(unit for plc, unit in stations if plc == each)}"
                for each in self._plcs
            ],
            self._dialect.model_dump(exclude_defaults=True)
            | {"stations": [{"plc": plc, "unit": unit} for plc, unit in stations]},
            notes,
        )

    @property
    def _plcs(self) -> list[int]:
        return sorted({plc for plc, _ in self._switches})

    def _speak(self, dialect: Dialect) -> None:
        self._dialect = dialect
        self.wire.framer = self.framer()

    async def _ask_for(self, stations: Iterable[Address]) -> None:
        requests = (
            self._dialect.encode(Message(*address, Qualifier.STATUS_REQUEST))
            for address in stations
            if address not in self._switches
        )
        await self.send_each(requests, SPACING, LATE_REPLY)
