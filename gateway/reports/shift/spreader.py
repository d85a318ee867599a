"""How much of each material a spreader used in a range, and between which bounds that lies.

An amount counts in the range in which the gateway heard of it, so adjacent ranges add up. One that
may have been used partly outside the range is left out of its least, and one that was heard
afterwards but may have been used within it is added to its most.
"""

import math
from collections import defaultdict
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from datetime import datetime

from gateway.facts import Meaning
from gateway.reports.shift import measures
from gateway.reports.shift.counter import Counter
from gateway.reports.shift.measures import Quantity, Unit
from gateway.reports.shift.series import Series
from gateway.reports.shift.span import Span
from gateway.reports.shift.tables import Cells
from gateway.timeline import Row
from gateway.units import counted
from gateway.work.spreading import WAITING_LIMIT, Amount, Spreading
from gateway.work.totals import FASTEST
from gateway.work.track import Leg

__all__ = ["WAITING_LIMIT", "Meaning", "Spreader", "Use"]

UNHEARD_LIMIT = 60.0  # seconds at an end of the range, beyond which a bound would say nothing
CLOSE = 0.05  # of the amount; bounds within this are not worth a note


@dataclass
class Use:
    """What one parameter says was used."""

    device: str
    parameter: str
    material: str
    unit: Unit
    counter: Counter | None
    """None for an estimate from a rate."""
    amount: float = 0
    unplaced: float = 0
    by_surface: dict[str | None, float] = field(default_factory=lambda: defaultdict(float))
    series: Series = field(default_factory=Series)
    spell: int = -1
    least: float = 0
    most: float = 0
    """Infinite if there is no telling."""
    heard_until: float = -math.inf
    """The Unix time up to which the total is known."""

    @property
    def overstated(self) -> bool:
        """Whether enough of the amount is in doubt to tell a reader."""
        return bool(self.counter) and self.amount - self.least > CLOSE * self.amount

    def add(self, time: datetime, amount: float, surface: str | None, placed: bool = True) -> None:
        self.amount += amount
        self.unplaced += 0 if placed else amount
        self.by_surface[surface if placed else None] += amount
        self.series.add(time, self.amount)

    def allow_for(self, unheard: float) -> None:
        """Some seconds at an end of the range, in which anything may have been spread."""
        bounded = unheard <= UNHEARD_LIMIT and self.unit.suffix
        self.most += FASTEST * max(0.0, unheard) if bounded or unheard <= 0 else math.inf

    def cells(self) -> Cells:
        counter = self.counter
        return {
            "material": self.material,
            "used": Quantity(self.amount, self.unit),
            "at_least": Quantity(self.least if counter else None, self.unit),
            "at_most": Quantity(self.most if counter and self.most < math.inf else None, self.unit),
            "place_unknown": Quantity(self.unplaced, self.unit),
            "basis": "total" if counter else "estimate from rate",
            "device": self.device,
            "parameter": self.parameter,
            "rollovers": counter.rollovers if counter else None,
            "resets": counter.resets if counter else None,
        }


class Spreader:
    def __init__(
        self, device: str, configured: Mapping[str, Meaning] | Spreading, span: Span | None = None
    ) -> None:
        self.device = device
        self._work = (
            configured if isinstance(configured, Spreading) else Spreading(device, configured)
        )
        self.rates = self._work.rates
        self._span = span or Span()
        self._uses: dict[tuple[str, Unit], Use] = {}

    @property
    def has_rate(self) -> bool:
        return any(not meaning.is_total for meaning in self._work.meanings.values())

    @property
    def uses(self) -> list[Use]:
        """An estimate stands in only for a material that has no total."""
        totalled = {use.material for use in self._uses.values() if use.counter}
        return [use for use in self._uses.values() if use.counter or use.material not in totalled]

    def book(self, amount: Amount, share: float = 1) -> None:
        """`share` is that of an estimate's leg which lies within the range."""
        span, row, since = self._span, amount.row, amount.since
        if amount.kind == "estimate":
            if share:
                self._use(amount).add(row.time, share * amount.amount, amount.surface)
            return
        after = row.when >= span.until
        if after and (since is None or since.when >= span.until):
            return
        use, most = self._use(amount), math.inf if amount.most is None else amount.most
        assert use.counter
        if amount.current:
            use.heard_until = max(use.heard_until, row.when)
        if after:
            use.most += most
        elif row.when >= span.since:
            use.add(row.time, amount.amount, amount.surface, amount.placed)
            use.counter.count(amount)
            use.least += amount.least if span.surely_holds(since, row) else 0
            if amount.kind == "first":
                use.allow_for(row.when - span.begins)
            else:
                use.most += most

    def finish(self) -> None:
        span = self._span
        idle = span.until == math.inf and span.last and self.rates.current(span.last.at) == ()
        for use in self._uses.values():
            if span.blurred or (use.counter and use.counter.undecided):
                use.most = math.inf
            elif not idle:
                use.allow_for(span.ends - use.heard_until)

    def notes(self) -> Iterator[str]:
        where = f"devices.{self.device}.parameters"
        totals = {name: each for name, each in self._work.meanings.items() if each.is_total}
        if not totals:
            yield (
                f"{self.device}: material {'is estimated' if self.uses else 'is unknown'}, since "
                f"no parameter is known as a total. Under {where}, give the running total "
                "`role: solid_total` (or liquid_total, prewet_total) and a `unit` such as lb, "
                "and report with -c."
            )
        if not self.has_rate:
            yield (
                f"{self.device}: where it spread is unknown. Under {where}, give the rate "
                "`role: solid_rate` (or liquid_rate, prewet_rate), and report with -c."
            )
        for name, meaning in totals.items():
            if not any(use.parameter == name for use in self.uses):
                yield (
                    f"{self.device}: no number came for {name}, so its material is unknown. "
                    f"Check the link, and the name under {where}."
                )
            elif not measures.amount(meaning.unit):
                yield (
                    f"{self.device}: {name} is not converted. Under {where}, give it a `unit`: "
                    "kg, t, lb, ton, l or gal."
                )
        for use in self.uses:
            yield from (f"{self.device}: {use.parameter} {text}" for text in _remarks(use))
        if self._work.uncounted and totals:
            strings = counted(self._work.uncounted, "early string")
            yield f"{self.device}: {strings} had no roles and did not count; report with -c."

    def _use(self, amount: Amount) -> Use:
        unit = measures.METRIC[amount.unit] if amount.metric else Unit(amount.unit, "", 1)
        use, is_total = self._uses.get((amount.parameter, unit)), amount.kind != "estimate"
        if use is None or is_total != bool(use.counter):
            counter = Counter() if is_total else None
            use = Use(self.device, amount.parameter, amount.material, unit, counter)
            self._uses[amount.parameter, unit] = use
        return use

    # Release 0.2.0 let a caller feed it row by row. Each value is then judged as it comes.

    def interrupt(self, at: float) -> None:
        self._work.interrupt(at)

    def take(self, row: Row, surface: str | None) -> None:
        self._work.take(row, surface)
        for amount in self._work.amounts():
            self.book(amount)

    def travel(self, leg: Leg, surface: str | None) -> tuple[float, float]:
        spread, unknown, estimates = self._work.travel(leg, surface)
        for amount in estimates:
            self.book(amount)
        return spread, unknown


def _remarks(use: Use) -> Iterator[str]:
    counter, least = use.counter, "so its amount is the least that was used."
    if counter is None:
        return
    if counter.doubts:
        times = counted(counter.doubts, "time")
        yield f"went back {times} in a way that may hide some use, {least}"
    if counter.moves:
        yield (
            f"jumped {counted(counter.moves, 'time')}, as when it is set by hand or the controller "
            f"is replaced. A jump does not count, {least}"
        )
    if counter.may_be_resets:
        yield (
            f"fell and came back {counted(counter.may_be_resets, 'time')}, as when its controller "
            "boots. If it was reset instead, more was used."
        )
    if counter.swaps:
        times = counted(counter.swaps, "time")
        yield f"passed to another controller {times}. The difference between two does not count."
    if left_out := counter.left_out + counter.undecided:
        values = counted(left_out, "value")
        yield f"had {values} out of line with the rest, which did not count."
    if counter.leaps:
        yield (
            f"leapt forward {counted(counter.leaps, 'time')}. That counts as use, so the amount is "
            "too high if someone set the total."
        )
    elif use.overstated:
        yield (
            "includes some use that nobody watched, and that may belong to another time or another "
            "controller. Without it, the amount is the one under `At least`."
        )
