"""A spreader controller on the simulated truck. Its parameter names are examples."""

import asyncio
import math
from collections import deque
from collections.abc import Callable
from dataclasses import dataclass
from typing import Annotated, Literal, NamedTuple

from gateway import tasks
from gateway.devices.clearroads.codec import BASE_RATE, RATES, ClearRoadsFramer, Kind, Line
from gateway.links import Link
from gateway.settings import AnyCase, Duration, Integer, Settings, duration_between
from gateway.simulation.simulator import Simulator
from gateway.simulation.world import Truck, World
from gateway.wire import Damaged

MEMORY = 5000  # strings; about the 100 kB of section A
ATTEMPTS = 3
RATE_TRIAL = 30.0


class Gauge(NamedTuple):
    type: str
    size: int
    read: Callable[[Truck, float], float | str]
    """From the truck and the controller's running time."""


GAUGES = {
    "RunTime": Gauge("INT", 99_999_999, lambda _, seconds: seconds),
    "SolidRate": Gauge("INT", 9999, lambda truck, _: truck.surface.salt_lb_per_mile),
    "SolidTotal": Gauge("INT", 99_999, lambda truck, _: truck.salt_lb),
    "LiquidTotal": Gauge("FLOAT", 9999, lambda truck, _: truck.brine_gal),
    "PlowDown": Gauge("BOOL", 1, lambda truck, _: truck.surface.snow_mm > 0),
    "Material": Gauge("STRING", 16, lambda truck, _: "SALT" if truck.surface.grip > 0.2 else "MIX"),
}


class ClearRoadsOptions(Settings):
    max_baud: Integer = RATES[-1]
    broken_baud: Integer = 0
    """A rate that the controller agrees to and then cannot use."""
    interval: Annotated[Duration, duration_between(0.001, 3600)] = 1.0
    """How often it looks for something to report."""
    ack_timeout: Duration = 2.0
    counts: Annotated[Literal["all", "available"], AnyCase] = "all"
    """What DP_FIELD_CNT counts."""
    first_field: Integer = 1
    keep_gaps: bool = False
    """Keep a number and an empty field for each unavailable parameter."""
    rollover: Integer = 0
    """A smaller size for SolidTotal."""


@dataclass
class Pending:
    text: str
    values: dict[str, str] | None
    """Every value at the moment it was made; None for the answer to %PH."""
    stored: bool = False


class ClearRoadsSimulator(Simulator[Line]):
    Options = ClearRoadsOptions
    baud = BASE_RATE
    options: ClearRoadsOptions

    def __init__(self, link: Link, world: World, options: ClearRoadsOptions) -> None:
        super().__init__(link, world, options)
        self.layout = {"SolidRate": 0, "SolidTotal": 5}
        """Each parameter's interval."""
        self.outbox: deque[Pending] = deque(maxlen=MEMORY)
        self.acknowledged: deque[Pending] = deque(maxlen=4 * MEMORY)
        self._started = tasks.now()
        self._wake = asyncio.Event()
        self._reset_at_lb = 0.0

    def framer(self) -> ClearRoadsFramer:
        return ClearRoadsFramer()

    def power_up(self) -> None:
        self.holding = self._connected = self._layout_due = self._off = False
        self._authenticating = True
        self._requested: dict[str, int] | None = None
        self._polls: deque[Line] = deque(maxlen=16)
        self._reported: dict[str, str] = {}
        self._marks: dict[str, str] = {}
        self._trial_ends = math.inf
        self._keep_for_later()

    def switch_off(self) -> None:
        """A controlled shutdown (L.1). `restart` switches it on again."""
        self._say(Kind.POWER_DOWN)
        self._off = True

    def reset_totals(self) -> None:
        """As the operator does after loading."""
        self._reset_at_lb = self.world.truck().salt_lb

    async def handle_damage(self, damage: Damaged, at: float) -> None:
        if damage.reason != "torn":
            self._say(Kind.NAK)

    async def handle(self, frame: Line, at: float) -> None:
        match frame.kind:
            case Kind.AVL_READY:
                self._authenticating = True
                self._say(Kind.SPREADER_READY)
            case Kind.CONNECT if not self._off:
                self._say(Kind.LINK_ACK)
                self._layout_due |= self._authenticating
                self._connected, self._authenticating, self._trial_ends = True, False, math.inf
            case Kind.GET_MAX_RATE:
                self._say(Kind.MAX_RATE, str(self.options.max_baud))
            case Kind.SET_RATE if (rate := int(frame.text)) in RATES:
                self._say(Kind.LINK_ACK)
                self._connected, self._trial_ends = False, at + RATE_TRIAL
                await self.wire.link.set_baud(rate + (rate == self.options.broken_baud))
            case Kind.CONFIGURATION if self._connected:
                self._say(Kind.ACK)
                pairs = zip(frame.fields[::3], frame.fields[2::3], strict=False)
                self._requested = {name: _integer(interval) for name, interval in pairs}
            case Kind.POLL | Kind.POLL_FIELDS | Kind.POLL_CUSTOM if self._connected:
                self._polls.append(frame)
            case Kind.HOLD | Kind.RESUME if self._connected:
                self._say(Kind.HOLD_ACK)
                self.holding = frame.kind == Kind.HOLD
        self._wake.set()

    async def converse(self) -> None:
        await self.wire.link.set_baud(BASE_RATE)
        self._say(Kind.SPREADER_READY)
        due = tasks.now() + self.options.interval
        while not self._off:
            self._wake.clear()
            if tasks.now() >= self._trial_ends:
                self._trial_ends = math.inf
                await self.wire.link.set_baud(BASE_RATE)
            if tasks.now() >= due:
                due = tasks.now() + self.options.interval
                self._report_if_triggered()
            if not (self._connected and not self.holding and await self._send_next()):
                self._keep_for_later()
                await tasks.wait(self._wake, max(1e-4, min(due, self._trial_ends) - tasks.now()))
        await tasks.forever()

    async def _send_next(self) -> bool:
        """The old layout goes first, then the backlog, and only then a new layout (H.1.2)."""
        if self._layout_due:
            self._layout_due = not await self._send_layout(self.layout)
            return not self._layout_due
        if self.outbox:
            first = self.outbox[0]
            delivered = await self._deliver(
                Line(Kind.STORED if first.stored else Kind.LIVE, first.text)
            )
            if delivered:
                self.acknowledged.append(self.outbox.popleft())
            return delivered
        if (requested := self._requested) is not None:
            self._requested = None
            if await self._send_layout(requested):
                self.layout, self._reported = requested, {}
            return True
        if self._polls:
            self._answer(self._polls.popleft())
            return True
        return False

    async def _send_layout(self, layout: dict[str, int]) -> bool:
        count = len(layout if self.options.counts == "all" else layout.keys() & GAUGES)
        lines = [Line(Kind.HEADER, f"SIM|SPREADER|00000017|SIM-01.000|{count}")]
        numbers = {name: n for n, name in enumerate(self._slots(layout), self.options.first_field)}
        for name, interval in layout.items():
            if name in GAUGES:
                text = f"{numbers[name]}|{name}|{GAUGES[name].type}|{self._size(name)}|{interval}"
                lines.append(Line(Kind.FIELD, text))
            else:
                lines.append(Line(Kind.UNAVAILABLE, name))
        for line in lines:
            if not await self._deliver(line):
                return False
        return True

    async def _deliver(self, line: Line) -> bool:
        for _ in range(ATTEMPTS):
            if self._off or self.holding or not self._connected:
                break
            answer = await self.ask(
                line.encode(),
                lambda reply: reply.kind in (Kind.ACK, Kind.NAK),
                self.options.ack_timeout,
            )
            if answer == Line(Kind.ACK):
                return True
        self._wake.clear()  # AVL COM LOST: try again later
        return False

    def _report_if_triggered(self) -> None:
        values = self._values()
        triggered = [name for name, every in self.layout.items() if self._due(name, every, values)]
        if triggered or not self._reported:
            self._marks |= {name: values[name] for name in triggered}
            wanted = {
                name
                for name, interval in self.layout.items()
                if interval < 0 or values.get(name) != self._reported.get(name)
            }
            self._queue(wanted, values)

    def _due(self, name: str, interval: int, values: dict[str, str]) -> bool:
        if name not in values or interval < 0:
            return False
        if interval == 0 or name not in self._marks or GAUGES[name].type == "STRING":
            return values[name] != self._marks.get(name)
        return abs(float(values[name]) - float(self._marks[name])) >= interval

    def _answer(self, poll: Line) -> None:
        values, slots = self._values(), self._slots(self.layout)
        if poll.kind == Kind.POLL_CUSTOM:
            text = "|".join(values.get(name, "") for name in poll.fields[::3])
            self.outbox.append(Pending(text, None))
        else:
            mask = poll.text or "1" * len(slots)
            self._queue(
                {name for name, bit in zip(slots, mask, strict=False) if bit == "1"}, values
            )

    def _queue(self, wanted: set[str], values: dict[str, str]) -> None:
        sent = {name: values[name] for name in wanted if name in values}
        self._reported |= sent
        text = "|".join(sent.get(name, "") for name in self._slots(self.layout))
        self.outbox.append(Pending(text, dict(self._reported)))

    def _keep_for_later(self) -> None:
        for pending in reversed(list(self.outbox)):
            if pending.stored:
                break
            pending.stored = True
            if pending.values is None:
                self.outbox.remove(pending)

    def _slots(self, layout: dict[str, int]) -> list[str]:
        return [name for name in layout if name in GAUGES or self.options.keep_gaps]

    def _size(self, name: str) -> int:
        return (name == "SolidTotal" and self.options.rollover) or GAUGES[name].size

    def _values(self) -> dict[str, str]:
        truck, values = self.world.truck(), {}
        truck.salt_lb -= self._reset_at_lb
        run_time = (tasks.now() - self._started) / min(1, self.options.interval)
        for name, gauge in GAUGES.items():
            value = gauge.read(truck, run_time)
            if not isinstance(value, str):
                value %= self._size(name) + 1
                value = f"{value:.2f}" if gauge.type == "FLOAT" else str(int(value))
            values[name] = value
        return values

    def _say(self, kind: Kind, text: str = "") -> None:
        if not self._off:
            self.wire.send(Line(kind, text).encode())


def _integer(text: str) -> int:
    return int(text) if text.removeprefix("-").isdecimal() else -1
