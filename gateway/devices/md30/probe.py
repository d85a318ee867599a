"""Finds MD30s by their readings, or by GET UNIT ID, which leaves a running stream as it is."""

import math
from collections.abc import Iterable
from typing import Annotated, Any

from gateway.devices.md30 import codec
from gateway.devices.md30.codec import Id, Md30Framer, Message
from gateway.devices.md30.settings import POLL_BYTES, READING_BYTES
from gateway.devices.probe import Probe, Sighting, numbers_between, spans
from gateway.links import Link
from gateway.settings import Settings

REPLY_TIMEOUT = 0.55  # 500 ms, and the time on the wire
NUMBER = 1  # of every request: with this one, the call's CRC holds no byte that others heed


class Md30Search(Settings):
    units: Annotated[tuple[int, ...], numbers_between(1, 253)] = tuple(range(1, 9))
    """The ids to ask for on a shared line. A lone sensor is found whatever its id."""


class Md30Probe(Probe[Message]):
    Options = Md30Search
    title = "MD30 road sensor"
    name = "road"
    rates = (115_200, 9600, 19_200, 38_400, 57_600)
    options: Md30Search

    def __init__(self, link: Link, options: Md30Search, patience: float = 1.0) -> None:
        super().__init__(link, options, patience)
        self._serials: dict[int, str] = {}

    def framer(self) -> Md30Framer:
        return Md30Framer()

    async def handle(self, frame: Message, at: float) -> None:
        if not frame.is_reply or frame.sender > 253:
            return
        self._serials.setdefault(frame.sender, "")
        if frame.id == Id.GET_UNIT_ID and not frame.error:
            self._serials[frame.sender] = codec.text(frame.body[:8])
        self.recognised.set()

    async def call(self) -> None:
        counters = self.wire.framer.counters
        noise = counters.skipped_bytes
        await self._ask_for([codec.ANY_UNIT])
        self.wire.abandon_partial_frame()
        if counters.skipped_bytes != noise:  # several may have answered at once (5.5)
            await self._ask_for(self.options.units)

    async def survey(self) -> Sighting:
        wanted = sorted({*self.options.units, *self._serials})
        await self._ask_for(unit for unit in wanted if not self._serials.get(unit))
        units = sorted(self._serials)
        details = [
            f"unit {unit}" + (f" (serial {serial})" if serial else "")
            for unit, serial in sorted(self._serials.items())
        ]
        notes = []
        if not any(self._serials.values()):
            notes.append("It sends but does not answer; check the wire to its input.")
        if len(units) == 1:  # the driver finds a lone sensor, and so its replacement too
            return Sighting(details, notes=notes)
        notes.append(
            f"Asked for units {spans(self.options.units)}. On a shared line, each sensor's "
            "`acknowledge_crc_errors` must be false."
        )
        return Sighting(details, self._shared_line(units), notes)

    def _shared_line(self, units: list[int]) -> dict[str, Any]:
        bits = 10 * (READING_BYTES + POLL_BYTES) * len(units)
        seconds = math.ceil(bits / (self.wire.link.baud or self.rates[0]))
        return {"units": units, "interval": f"{seconds}s"}

    async def _ask_for(self, units: Iterable[int]) -> None:
        requests = (Message(codec.CLIENT, unit, Id.GET_UNIT_ID, NUMBER).encode() for unit in units)
        await self.send_each(requests, REPLY_TIMEOUT, 0)
