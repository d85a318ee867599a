"""Finds a spreader by its answer to %CR_AVL (K.1.5).

The call is never followed by %CR_CONNECT and no string is acknowledged, so the controller keeps
all that it has stored.
"""

from gateway.devices.clearroads.codec import BASE_RATE, RATES, STRINGS, ClearRoadsFramer, Kind, Line
from gateway.devices.probe import Probe, Sighting

REPLY_TIMEOUT = 0.75  # the specification sets none

_CALL = b"\r\n" + Line(Kind.AVL_READY).encode()  # first end the line that other probes have begun
_SIGNS_OF_LIFE = (Kind.SPREADER_READY, Kind.POWER_DOWN, *STRINGS)


class ClearRoadsProbe(Probe[Line]):
    title = "Clear Roads spreader"
    name = "spreader"
    rates = RATES

    def framer(self) -> ClearRoadsFramer:
        return ClearRoadsFramer()

    async def handle(self, frame: Line, at: float) -> None:
        if frame.kind in _SIGNS_OF_LIFE:
            self.recognised.set()

    async def call(self) -> None:
        await self.send_each([_CALL], 0, REPLY_TIMEOUT)

    async def survey(self) -> Sighting:
        notes = ["It keeps the layout that it has; list `parameters` to choose what it reports."]
        if self.wire.link.baud not in RATES[1:]:
            return Sighting(notes=notes)
        notes.append(
            f"It is still at a rate agreed earlier. It starts at {BASE_RATE} baud, "
            "and the gateway finds it at either."
        )
        return Sighting(settings={"baud": BASE_RATE}, notes=notes)
