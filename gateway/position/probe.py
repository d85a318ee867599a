"""Finds the position sources. Both speak unasked, so nothing is sent to them."""

import contextlib
from typing import Any

from gateway.devices.probe import Probe, Sighting
from gateway.links import Link
from gateway.position import gpsd, nmea
from gateway.position.events import Fix

FIX_WAIT = 1.5  # a receiver reports at least once a second


class NmeaProbe(Probe[str]):
    title = "GPS receiver"
    name = "position"
    rates = (9600, 4800, 38_400, 115_200, 19_200, 57_600, 230_400, 460_800)

    def __init__(self, link: Link, options: Any, patience: float = 1.0) -> None:
        super().__init__(link, options, patience)
        self._reader = nmea.FixReader()
        self._report: object = None

    def framer(self) -> nmea.NmeaFramer:
        return nmea.NmeaFramer()

    async def handle(self, frame: str, at: float) -> None:
        self.recognised.set()
        with contextlib.suppress(ValueError):
            self._report = self._reader.read(frame) or self._report

    async def survey(self) -> Sighting:
        if not isinstance(self._report, Fix):
            await self.pause(FIX_WAIT)
        if isinstance(self._report, Fix):
            return Sighting(["has a fix"])
        if self._report:
            return Sighting(["no fix yet"], notes=["Its antenna needs a view of the sky."])
        return Sighting(notes=["It sent NMEA sentences but no position; switch on RMC or GGA."])


class GpsdProbe(Probe[gpsd.Report]):
    title = "gpsd"
    name = "position"
    rates = ()

    _release = ""

    def framer(self) -> gpsd.GpsdFramer:
        return gpsd.GpsdFramer()

    async def handle(self, frame: gpsd.Report, at: float) -> None:
        if frame.get("class") == "VERSION":
            self._release = f"{frame.get('release')!s:.40}"
            self.recognised.set()

    async def survey(self) -> Sighting:
        return Sighting([f"release {self._release}"])


PROBES: dict[str, type[Probe[Any]]] = {"nmea": NmeaProbe, "gpsd": GpsdProbe}
"""By the name of the source."""
