"""An interlock in the simulated truck, with a sober driver."""

import asyncio
import itertools
from collections import deque
from datetime import UTC, timedelta
from typing import Annotated

from gateway import tasks
from gateway.devices.vbs import options as table
from gateway.devices.vbs.codec import (
    TIME_FORMAT,
    CommandFramer,
    Framing,
    Kind,
    Number,
    Packet,
    parse_time,
)
from gateway.links import Link
from gateway.settings import Duration, Integer, Listed, Zone, duration_between
from gateway.simulation.simulator import Simulator
from gateway.simulation.world import World

SERIAL, TAB_SERIAL = "S00017", "T00042"
QUEUE = 3  # events (section 4)
ATTEMPTS = 4

_START_OF_SHIFT = (1, 18, 29, 4, 30)  # power, handset, door, first sample, ignition
_ON_THE_ROAD = (11, 5)  # a sample is asked for, and passed
_FAILED_SAMPLES = (2, 3, 21, 26, 27)
_PRINTED_LENGTHS = {
    Number.INFORMATION: 27,
    Number.SET_CONFIGURATION: 6,
    Number.GET_CONFIGURATION: 6,
}


class VbsOptions(Framing):
    every: Annotated[Duration, duration_between(0.001, 86_400)] = 600.0
    """Between events on the road."""
    events: Annotated[tuple[Integer, ...], Listed] = ()
    """Event numbers to repeat, in place of the sober shift."""
    expect_ack: bool = True
    ack_timeout: Duration = 1.0
    drift_s: Integer = 0
    timezone: Zone = UTC
    override_code: str = "12345"
    misprints: bool = False
    """Reply with the wrong lengths and numbers that the specification prints."""


class VbsSimulator(Simulator[Packet]):
    Options = VbsOptions
    baud = 56_000
    options: VbsOptions

    def __init__(self, link: Link, world: World, options: VbsOptions) -> None:
        super().__init__(link, world, options)
        self.framing: Framing = options
        self.drift = timedelta(seconds=options.drift_s)
        self.configuration = {option.number: _default(option) for option in table.OPTIONS}
        self.queue: deque[str] = deque(maxlen=QUEUE)
        self.acknowledged: deque[str] = deque(maxlen=10_000)
        self._count = 0
        self._queued = asyncio.Event()

    def framer(self) -> CommandFramer:
        return CommandFramer(self.options)

    def power_up(self) -> None:
        self.queue.clear()

    def trigger(self, code: int) -> None:
        self._count += 1
        micrograms = self.random.randint(100, 900) if code in _FAILED_SAMPLES else 0
        stamp = self._clock("%H%M%S%y%m%d")
        self.queue.append(f"{SERIAL}{stamp}{code:02}{micrograms:04}{TAB_SERIAL}")
        self._queued.set()

    async def converse(self) -> None:
        await tasks.race(self._live(), self._send_events())

    async def _live(self) -> None:
        for code in () if self.options.events else _START_OF_SHIFT:
            await asyncio.sleep(min(1.0, self.options.every))
            self.trigger(code)
        for code in itertools.cycle(self.options.events or _ON_THE_ROAD):
            await asyncio.sleep(self.options.every)
            self.trigger(code)

    async def _send_events(self) -> None:
        while True:
            while not self.queue:
                self._queued.clear()
                await self._queued.wait()
            payload = self.queue.popleft()
            packet = self.framing.event(payload, self.options.variants[0])
            if not self.options.expect_ack:
                self.wire.send(packet)
                continue
            for _ in range(ATTEMPTS):
                answer = await self.ask(
                    packet, lambda p: p.kind in (Kind.ACK, Kind.NAK), self.options.ack_timeout
                )
                if answer and answer.kind == Kind.ACK:
                    self.acknowledged.append(payload)
                    break

    async def handle(self, frame: Packet, at: float) -> None:
        variant = self.options.variants[0]
        if frame.kind == Kind.AUTO_CONFIGURE and frame.payload == "1":
            self.framing = Framing()
            await self.wire.link.set_baud(self.baud)
        elif frame.kind == Kind.MESSAGE and variant in frame.crcs:
            number, length = Number(frame.number), None
            reply = self._answer(number, frame.payload)
            if self.options.misprints:
                length = _PRINTED_LENGTHS.get(number)
                number = Number.SET_CONFIGURATION if number == Number.GET_CONFIGURATION else number
            if reply:
                self.wire.send(self.framing.message(number, reply, variant, length))

    def _answer(self, number: Number, payload: str) -> str | None:
        match number:
            case Number.INFORMATION:
                return f"{SERIAL},01,0203,{self._count},2,ON"
            case Number.OVERRIDE if payload[:5] == self.options.override_code:
                self.trigger(7)
                return "PASS"
            case Number.GET_TIME:
                return self._clock(TIME_FORMAT)
            case Number.SET_TIME if time := parse_time(payload, TIME_FORMAT):
                self.drift = time.replace(tzinfo=self.options.timezone) - self.world.time()
                return "PASS"
            case Number.RESET:
                self.queue.clear()
                return "PASS"
            case Number.SET_CONFIGURATION | Number.GET_CONFIGURATION:
                return self._option(payload)
            case Number.CALIBRATION:
                return f"{TAB_SERIAL},26,09,14"
        return "FAIL"

    def _option(self, payload: str) -> str | None:
        selection, comma, value = payload.partition(",")
        try:
            option = table.find(selection)
            if not comma:
                return f"{option.number},{self.configuration[option.number]}"
            taken = int(value) if option.allows(int(value)) else _default(option)
        except ValueError:
            return None
        self.configuration[option.number] = taken
        return f"{option.number:02},{taken:03}"

    def _clock(self, layout: str) -> str:
        return (self.world.time() + self.drift).astimezone(self.options.timezone).strftime(layout)


def _default(option: table.Option) -> int:
    return min(30, option.highest)
