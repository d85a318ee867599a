"""One spreader: when it was spreading, and how much of each material it used."""

import math
from collections import deque
from collections.abc import Iterator, Mapping
from typing import Literal, NamedTuple

from gateway.facts import Controller, Interruption, Meaning, Roles, Sizes, Values, number
from gateway.timeline import Row
from gateway.work import materials
from gateway.work.sieve import Sieve
from gateway.work.states import States
from gateway.work.totals import Kind, Reading, Step, Total
from gateway.work.track import Leg

WAITING_LIMIT = 5000  # strings that come before their roles: about a controller's whole memory


class Amount(NamedTuple):
    """Some material that was used, or a reading of a total that shows none."""

    device: str
    parameter: str
    material: str
    unit: str
    """`kg` or `l` if `metric`, or else the spreader's own."""
    metric: bool
    kind: Kind | Literal["estimate"]
    """A step of a total, or an estimate from a rate."""
    row: Row
    """At which the gateway heard of it."""
    since: Row | None
    """It was used between this row and that. None means any time before."""
    amount: float
    least: float = 0.0
    most: float | None = None
    placed: bool = True
    """Whether it was used where the truck was when the gateway heard of it."""
    surface: str | None = None
    after_zero: bool = False
    """Whether it settles what a total of zero was."""
    may_be_reset: bool = False
    current: bool = False
    """Whether all use up to `row` is now known."""


class _String(NamedTuple):
    row: Row
    values: Values
    spell: int
    controller: int
    surface: str | None


class Spreading:
    def __init__(self, device: str, configured: Mapping[str, Meaning]) -> None:
        """What the records say a parameter meant at the time goes before what is `configured`."""
        self.device = device
        self.meanings = dict(configured)
        self.rates: States[tuple[tuple[str, float], ...]] = States()
        """Each rate that is above zero."""
        self.uncounted = 0
        """Strings that waited for their roles in vain."""
        self._configured = configured
        self._sizes: dict[str, float | None] = {}
        self._sieves: dict[tuple[str, Meaning], Sieve] = {}
        self._waiting: deque[_String] = deque(maxlen=WAITING_LIMIT)
        self._spell = self._controllers = 0
        self._controller: Controller | None = None
        self._named_in = 0
        """The spell in which a controller last said who it was."""

    @property
    def held_from(self) -> float:
        """The seq of the oldest string whose amounts are still to come."""
        return min((sieve.held_from for sieve in self._sieves.values()), default=math.inf)

    def interrupt(self, at: float, switched_off: bool = False) -> None:
        self._spell += 1
        self.rates.set(at, () if switched_off else None)

    def take(self, row: Row, surface: str | None) -> None:
        if row.type == "gateway.link" and row.data["state"] != "up":
            self.interrupt(row.at)
        for fact in row.facts:
            match fact:
                case Values():
                    self.rates.set(row.at, None if fact.stored else self._rates(fact.values))
                    self.uncounted += len(self._waiting) == WAITING_LIMIT
                    string = _String(row, fact, self._spell, self._controllers, surface)
                    self._waiting.append(string)
                case Roles():
                    self._learn(fact)
                case Sizes():
                    self._sizes |= fact.largest
                case Controller():
                    self._meet(fact)
                case Interruption():
                    self.interrupt(row.at, fact.switched_off)
        while self.meanings and self._waiting:
            self._read_totals(self._waiting.popleft())

    def amounts(self, at: float = math.inf) -> Iterator[Amount]:
        """Those that are decided by a time in the present run. By default, all."""
        for (name, meaning), sieve in self._sieves.items():
            for step in sieve.release(at):
                yield self._amount(name, meaning, step)

    def travel(self, leg: Leg, surface: str | None) -> tuple[float, float, list[Amount]]:
        """The shares of a leg with spreading and with no data, and what the rates say was used."""
        shares, estimates = self.rates.shares(*leg.span), []
        for rates, share in shares.items():
            for name, rate in rates or ():
                meaning = self.meanings.get(name)
                if meaning and (each := materials.per_metre(meaning.unit)):
                    what = self.device, name, meaning.material, each.unit, True
                    used = rate * each.size * share * leg.metres
                    estimates.append(
                        Amount(*what, "estimate", leg.end, leg.start, used, surface=surface)
                    )
        spread = sum(share for rates, share in shares.items() if rates)
        return spread, shares.get(None, 0), estimates

    def _learn(self, roles: Roles) -> None:
        self.meanings = dict(self._configured)
        for name, (role, unit) in roles.meanings.items():
            configured = self._configured.get(name)
            self.meanings[name] = Meaning(
                role, configured.unit if configured and not unit else unit
            )

    def _meet(self, controller: Controller) -> None:
        if self._controller not in (None, controller):
            self._controllers += 1
            for sieve in self._sieves.values() if self._named_in != self._spell else ():
                sieve.hand_over(self._spell, self._controllers)
        self._controller, self._named_in = controller, self._spell

    def _rates(self, values: Mapping[str, object]) -> tuple[tuple[str, float], ...] | None:
        """Each that is above zero, or None if it is not known whether any is."""
        names = [name for name, meaning in self.meanings.items() if not meaning.is_total]
        rates = {name: number(values[name]) for name in names if name in values}
        running = tuple((name, rate) for name, rate in rates.items() if rate and rate > 0)
        return running if running or (rates and None not in rates.values()) else None

    def _read_totals(self, string: _String) -> None:
        row, (values, stored), spell, controller, surface = string
        serial = self._controller.serial.strip("0") if self._controller else None
        idle = None if (rates := self._rates(values)) is None else not rates
        for name, meaning in self.meanings.items():
            value = number(values.get(name))
            if meaning.is_total and value is not None:
                if (name, meaning) not in self._sieves:
                    metric = materials.in_metric(meaning.unit)
                    self._sieves[name, meaning] = Sieve(Total(metric and metric.size))
                size = self._sizes.get(name)
                self._sieves[name, meaning].add(
                    Reading(value, row, spell, stored, size, controller, serial, surface, idle)
                )

    def _amount(self, name: str, meaning: Meaning, step: Step) -> Amount:
        metric, reading = materials.in_metric(meaning.unit), step.reading
        size, unit = metric or (1, meaning.unit or "")
        return Amount(
            *(self.device, name, meaning.material, unit, bool(metric), step.kind),
            *(reading.row, step.since, step.amount * size, step.least * size),
            most=None if step.most is None else step.most * size,
            placed=step.watched and not reading.stored and reading.row.position is not None,
            surface=reading.surface,
            after_zero=step.after_zero,
            may_be_reset=step.may_be_reset,
            current=not reading.stored and step.kind not in ("zero", "stray", "wild"),
        )
