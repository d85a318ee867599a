"""Finds what is on each port: listen, ask, and once a device is recognised, survey it."""

import asyncio
import functools
from collections.abc import Callable, Coroutine, Iterable
from typing import Any

from gateway import tasks
from gateway.commissioning.holders import holder_of
from gateway.commissioning.machine import Machine
from gateway.commissioning.results import Device, Port, Result, State
from gateway.commissioning.search import Line, Search
from gateway.commissioning.tap import Opener, Tap
from gateway.devices.probe import Probe
from gateway.errors import LinkError
from gateway.links import open_link
from gateway.links.serial import PortBusyError, PortForbiddenError
from gateway.position.settings import SOURCES

LAST_PATIENCE = 1.5  # times as long a wait in the last round
GLITCH = 4  # bytes that plugging in or opening a port may cause
TELLING_DAMAGE = 3  # bad frames of one protocol; fewer occur by chance in noise

Progress = Callable[[Port, str], None]

_FAILURES = {PortBusyError: State.IN_USE, PortForbiddenError: State.NO_PERMISSION}
_CHECK_WIRING = (
    "Check the device's power and the ignition, the ground wire, and whether transmit and receive "
    "(or A and B) are swapped."
)
_CHECK_RANGE = "Addresses outside those that were asked for stay silent; see `gateway scan --help`."
_CHECK_LINE = (
    "The device may speak another protocol, or at another rate (try --baud), or its signal may be "
    "of another kind than the port's: RS-232, RS-485 or 3 V logic."
)
_CHECK_SERVER = "Check the rate and parity that the terminal server is set to."


async def scan(
    ports: Iterable[Port],
    search: Search,
    machine: Machine,
    progress: Progress,
    opener: Opener = open_link,
) -> list[Result]:
    """All the ports side by side. Whatever goes wrong on one becomes that port's result."""

    async def one(port: Port) -> Result:
        try:
            if holder := await holder_of(port, machine):
                summary = f"left alone: {holder.reason}"
                result = Result(port, State.IN_USE, summary, [holder.remedy], holder=holder.program)
            else:
                result = await _PortScan(port, search, opener, progress).run()
        except LinkError as error:
            state = _FAILURES.get(type(error), State.UNAVAILABLE)
            result = Result(port, state, str(error).removeprefix(f"{port} "))
        except Exception as error:
            result = Result(port, State.FAILED, f"the scan failed: {error!r:.200}")
        progress(port, "done")
        return result

    return await asyncio.gather(*map(one, ports))


class _PortScan:
    def __init__(self, port: Port, search: Search, opener: Opener, progress: Progress) -> None:
        self._port = port
        self._search = search
        self._tell = functools.partial(progress, port)
        self._tap = tap = Tap(port, opener)
        self._probes: dict[str, Probe[Any]] = {
            kind: probe(
                tap.branch({line.baud for line in search.lines(kind)}),
                search.options[kind],
                search.patience,
            )
            for kind, probe in search.probes.items()
        }
        self._result: Result

    async def run(self) -> Result:
        try:
            await tasks.race(self._examine(), *(probe.run() for probe in self._probes.values()))
        finally:
            await self._tap.close()
        return self._result

    @property
    def _found(self) -> str | None:
        return next((kind for kind, each in self._probes.items() if each.recognised.is_set()), None)

    async def _examine(self) -> None:
        first, *others = self._search.lines_to_listen_on() or [Line(9600)]
        self._tell("listening")
        await self._listen([first])
        if talkative := self._tap.received > GLITCH:
            await self._listen_around(others)
        await self._ask()
        if not talkative and self._tap.received > GLITCH:  # it may have been starting up
            await self._listen_around([first, *others])
        kind = self._found
        self._result = await self._survey(kind) if kind else self._explain()

    async def _listen_around(self, lines: list[Line]) -> None:
        if self._tap.serial and lines and not self._found:
            self._tell("bytes but no frames; listening at other rates")
            await self._listen(lines)

    async def _listen(self, lines: Iterable[Line]) -> None:
        for line in lines:
            await self._try(line, lambda: asyncio.sleep(self._search.listen))

    async def _ask(self) -> None:
        for about, calls, last in self._search.rounds(self._tap.serial):
            for number, (kind, line) in enumerate(calls):
                if self._found:
                    return
                probe = self._probes[kind]
                if number == 0 or (last and probe.sweeps):  # each of those takes a while
                    self._tell(f"{about} for the {probe.title}" if number else about)
                probe.patience = self._search.patience * (LAST_PATIENCE if last else 1)
                await self._try(line, probe.call_again if last else probe.call)

    async def _try(self, line: Line, job: Callable[[], Coroutine[Any, Any, None]]) -> None:
        """Do a job on a line, but send nothing more once any device has been recognised."""
        if self._found:
            return
        await self._tap.tune(line)
        if self._found:  # in the last bytes from before
            return
        signs = (probe.recognised.wait() for probe in self._probes.values())
        await tasks.race(job(), self._tap.relay(), *signs)

    async def _survey(self, kind: str) -> Result:
        probe = self._probes[kind]
        probe.patience = self._search.patience
        baud = probe.wire.link.baud
        line = Line(baud, probe.parity) if baud else None
        heading = f"{probe.title} at {line}" if line else probe.title
        self._tell(f"found {heading}; taking a closer look")
        if line:
            await self._tap.tune(line)
        survey = asyncio.create_task(probe.survey())
        try:
            await tasks.race(asyncio.wait([survey]), self._tap.relay())
        finally:
            await tasks.cancel([survey])
        sighting = survey.result()
        settings = {
            "source" if kind in SOURCES else "driver": kind,
            "port": str(self._port),
            **({"baud": baud} if baud else {}),
            **sighting.settings,
        }
        return Result(
            self._port,
            State.FOUND,
            ", ".join([heading, *sighting.details]),
            [*sighting.notes, *self._advice()],
            Device(kind, probe.name, line, settings),
        )

    def _explain(self) -> Result:
        tap = self._tap
        if tap.received > GLITCH:
            state, summary = State.NO_FRAMES, f"bytes but no frames ({tap.received} bytes)"
            notes = [
                f"Some look like those of the {probe.title} but are damaged; check the cable."
                for probe in self._probes.values()
                if probe.wire.framer.counters.bad_frames >= TELLING_DAMAGE and probe.rates
            ]
            notes.append(_CHECK_LINE if tap.serial else _CHECK_SERVER)
        else:
            state, summary = State.SILENT, "silent: no bytes, and no answer to any request"
            if tap.echoed > GLITCH:
                state = State.ECHO
                summary = "only an echo, as from a two-wire adapter or a loopback plug"
            notes = [_CHECK_WIRING, *([] if tap.serial else [_CHECK_SERVER]), _CHECK_RANGE]
        return Result(self._port, state, summary, [*self._advice(), *notes])

    def _advice(self) -> list[str]:
        advice = self._tap.advice
        return [f"{advice[0].upper()}{advice[1:]}."] if advice else []
