"""Finds detectors by the status request (5.6.1), and tells what it can of their models.

Only status and tick requests are sent. They have no frame count bit and leave the buffer alone.
A poll would show the class codes and a camera request a TDC4, but both move that bit.
"""

from collections.abc import Iterable
from typing import Annotated

from gateway.devices.adec.codec import AdecFramer, Frame, Function
from gateway.devices.adec.traffic import WRONG_WAY
from gateway.devices.probe import Probe, Sighting, numbers_between, spans
from gateway.links import Link
from gateway.settings import Settings

SPACING = 0.05  # a request, the 13 ms that a detector may take, and its reply fill 30 ms
TCP_SPACING = 0.15  # a network may bunch requests, which would then run into the replies
LATE_REPLY = 0.3
FIRST_FEW = 16  # addresses in the first call; installers count from one
EAVESDROPPING = 5.0  # long enough for a round of another logger's polls

# By whether it has a tick counter (5.3): a model under which no class gets a wrong name, and the
# models that it may be.
_MODELS = {
    True: ("tdc3-8", "a TDC3 or TDC4 with 3, 5 or 8 classes"),
    False: ("tdc3-2", "a TDC1, or a TDC3 or TDC4 with 2 classes"),
}


class AdecSearch(Settings):
    addresses: Annotated[tuple[int, ...], numbers_between(0, 255)] = tuple(range(256))


class AdecProbe(Probe[Frame]):
    Options = AdecSearch
    title = "ADEC traffic detectors"
    name = "lanes"
    rates = (9600,)
    parity = "even"
    sweeps = True
    options: AdecSearch

    def __init__(self, link: Link, options: AdecSearch, patience: float = 1.0) -> None:
        super().__init__(link, options, patience)
        self._statuses: dict[int, int] = {}
        self._ticking: set[int] = set()
        self._polled_by_another: set[int] = set()

    def framer(self) -> AdecFramer:
        return AdecFramer()

    async def handle(self, frame: Frame, at: float) -> None:
        if frame.is_request:
            if frame.function == Function.TRAFFIC and frame.count_bit is not None:
                self._polled_by_another.add(frame.address)
                self.recognised.set()
        elif frame.has_status:
            self._statuses[frame.address] = frame.data[0]
            self.recognised.set()
        elif frame.function == Function.TICK and len(frame.data) == 3:
            self._ticking.add(frame.address)

    async def call(self) -> None:
        await self._ask_for(Function.STATUS_REQUEST, self.options.addresses[:FIRST_FEW])

    async def call_again(self) -> None:
        await self._ask_for(Function.STATUS_REQUEST, self.options.addresses)

    async def survey(self) -> Sighting:
        await self.pause(LATE_REPLY)
        if self._polled_by_another:
            return await self._eavesdrop()
        addresses = self.options.addresses
        await self._ask_for(Function.STATUS_REQUEST, self._silent(addresses))
        # One damaged reply must not hide a lane, and a bus's addresses are seldom far apart.
        near = [each for each in addresses if any(abs(each - a) <= 4 for a in self._statuses)]
        for _ in range(2):
            await self._ask_for(Function.STATUS_REQUEST, self._silent(near))
            await self._ask_for(Function.TICK, sorted(self._statuses.keys() - self._ticking))
        notes = [f"Asked for addresses {spans(addresses)}."]
        for ticking, (model, family) in _MODELS.items():
            if alike := [each for each in self._statuses if (each in self._ticking) == ticking]:
                notes.append(
                    f"The model at {spans(alike)} cannot be told exactly: it is {family}. "
                    f"`{model}` is a guess; write what its label says."
                )
        notes += [
            f"Detector {address} reports status 0x{status:02X}"
            + (", with a wrong-way driver." if status & WRONG_WAY else ".")
            for address, status in sorted(self._statuses.items())
            if status
        ]
        return _sighting({each: each in self._ticking for each in self._statuses}, notes)

    async def _eavesdrop(self) -> Sighting:
        await self.pause(EAVESDROPPING)
        note = (
            "Another logger polls these addresses, so they were only listened to and each `model` "
            "is a guess. Disconnect it before the gateway runs: a bus has one master."
        )
        return _sighting(dict.fromkeys(self._polled_by_another, True), [note])

    def _silent(self, addresses: Iterable[int]) -> list[int]:
        return [address for address in addresses if address not in self._statuses]

    async def _ask_for(self, function: Function, addresses: Iterable[int]) -> None:
        if requests := [Frame.request(function, address).encode() for address in addresses]:
            spacing = SPACING if self.wire.link.baud else TCP_SPACING
            await self.send_each(requests, spacing, LATE_REPLY)


def _sighting(ticking: dict[int, bool], notes: list[str]) -> Sighting:
    detectors = [{"address": each, "model": _MODELS[ticking[each]][0]} for each in sorted(ticking)]
    details = [f"address{'es' if len(ticking) > 1 else ''} {spans(ticking)}"]
    return Sighting(details, {"detectors": detectors}, notes)
