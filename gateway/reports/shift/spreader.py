"""One spreader: when it was spreading, and how much of each material it used."""

from collections import defaultdict, deque
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, field
from datetime import datetime
from typing import Any, NamedTuple

from gateway.reports.shift import measures
from gateway.reports.shift.counter import Counter
from gateway.reports.shift.history import Row
from gateway.reports.shift.measures import Quantity, Unit
from gateway.reports.shift.odometer import Leg
from gateway.reports.shift.series import Series
from gateway.reports.shift.tables import Cells
from gateway.reports.shift.timeline import Timeline
from gateway.units import counted

WAITING_LIMIT = 5000  # strings that come before their roles: about a controller's whole memory


class Meaning(NamedTuple):
    role: str
    unit: str | None

    @property
    def material(self) -> str:
        return self.role.partition("_")[0]

    @property
    def is_total(self) -> bool:
        return self.role.endswith("_total")


class _String(NamedTuple):
    row: Row
    spell: int
    """Rises at each outage."""
    surface: str | None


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

    def add(self, time: datetime, amount: float, surface: str | None, placed: bool = True) -> None:
        self.amount += amount
        self.unplaced += 0 if placed else amount
        self.by_surface[surface if placed else None] += amount
        self.series.add(time, self.amount)

    def cells(self) -> Cells:
        counter = self.counter
        return {
            "material": self.material,
            "used": Quantity(self.amount, self.unit),
            "place_unknown": Quantity(self.unplaced, self.unit),
            "basis": "total" if counter else "estimate from rate",
            "device": self.device,
            "parameter": self.parameter,
            "rollovers": counter.rollovers if counter else None,
            "resets": counter.resets if counter else None,
        }


class Spreader:
    def __init__(self, device: str, configured: Mapping[str, Meaning]) -> None:
        """What the records say a parameter meant at the time goes before what is `configured`."""
        self.device = device
        self.rates: Timeline[tuple[tuple[str, float], ...]] = Timeline()
        """Each rate that is above zero."""
        self._configured = configured
        self._meanings = dict(configured)
        self._sizes: dict[str, float | None] = {}
        self._serial: str | None = None
        self._uses: dict[tuple[str, Unit], Use] = {}
        self._waiting: deque[_String] = deque(maxlen=WAITING_LIMIT)
        self._overflowed = 0
        self._spell = 0

    @property
    def has_rate(self) -> bool:
        return any(not meaning.is_total for meaning in self._meanings.values())

    @property
    def uses(self) -> list[Use]:
        """An estimate stands in only for a material that has no total."""
        totalled = {use.material for use in self._uses.values() if use.counter}
        return [use for use in self._uses.values() if use.counter or use.material not in totalled]

    def interrupt(self, at: float) -> None:
        self._spell += 1
        self.rates.set(at, None)

    def take(self, row: Row, surface: str | None) -> None:
        data = row.data
        match row.type:
            case "clearroads.event":
                self._note_rates(row)
                self._overflowed += len(self._waiting) == WAITING_LIMIT
                self._waiting.append(_String(row, self._spell, surface))
            case "clearroads.configuration":
                self._learn(data["parameters"])
            case "clearroads.layout":
                self._sizes = {each["name"]: _number(each["size"]) for each in data["fields"]}
                if self._serial not in (None, data["serial"]):
                    for use in self._uses.values():
                        if use.counter:
                            use.counter.forget()
                self._serial = data["serial"]
            case "clearroads.power_down":
                self.interrupt(row.at)
                self.rates.set(row.at, ())
            case "clearroads.raw" | "clearroads.com_lost" | "clearroads.data_corrupt":
                self.interrupt(row.at)
            case "clearroads.hold" if data["holding"]:
                self.interrupt(row.at)
            case "gateway.link" if data["state"] != "up":
                self.interrupt(row.at)
        while self._meanings and self._waiting:
            self._count(self._waiting.popleft())

    def travel(self, leg: Leg, surface: str | None) -> tuple[float, float]:
        """The fractions of a leg on which it was spreading, and on which that is not known."""
        shares = self.rates.shares(*leg.span)
        for rates, share in shares.items():
            for name, rate in rates or ():
                meaning = self._meanings.get(name)
                if meaning and (each := measures.amount_per_metre(meaning.unit)) and each.value:
                    used = rate * each.value * share * leg.metres
                    self._use(name, each.unit).add(leg.end.time, used, surface)
        return sum(share for rates, share in shares.items() if rates), shares.get(None, 0)

    def notes(self) -> Iterator[str]:
        where = f"devices.{self.device}.parameters"
        totals = {name: each for name, each in self._meanings.items() if each.is_total}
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
            if use.counter and use.counter.doubts:
                yield (
                    f"{self.device}: {use.parameter} went back "
                    f"{counted(use.counter.doubts, 'time')} in a way that may hide some use, so "
                    "its amount is the least that was used."
                )
            if use.counter and use.counter.leaps:
                yield (
                    f"{self.device}: {use.parameter} leapt forward "
                    f"{counted(use.counter.leaps, 'time')}. That counts as use, so the amount is "
                    "too high if someone set the total."
                )
        if self._overflowed and totals:
            strings = counted(self._overflowed, "early string")
            yield f"{self.device}: {strings} had no roles and did not count; report with -c."

    def _learn(self, grants: Iterable[Mapping[str, Any]]) -> None:
        self._meanings = dict(self._configured)
        for grant in grants:
            name, unit = grant["name"], grant["unit"]
            self._sizes[name] = _number(grant["size"])
            if grant["role"]:
                configured = self._configured.get(name)
                unit = configured.unit if configured and not unit else unit
                self._meanings[name] = Meaning(grant["role"], unit)

    def _note_rates(self, row: Row) -> None:
        names = [name for name, meaning in self._meanings.items() if not meaning.is_total]
        values = row.data["values"]
        rates = {name: _number(values[name]) for name in names if name in values}
        running = tuple((name, rate) for name, rate in rates.items() if rate and rate > 0)
        known = running or (rates and None not in rates.values())
        self.rates.set(row.at, running if known and not row.data["stored"] else None)

    def _count(self, string: _String) -> None:
        data = string.row.data
        for name, meaning in self._meanings.items():
            value = _number(data["values"].get(name))
            if meaning.is_total and value is not None and value >= 0:
                size, unit = measures.amount(meaning.unit) or (1, Unit(meaning.unit or "", "", 1))
                use = self._use(name, unit)
                assert use.counter
                watched, use.spell = use.spell == string.spell, string.spell
                step = use.counter.advance(value, self._sizes.get(name), watched, data["stored"])
                placed = watched and not data["stored"] and string.row.position is not None
                use.add(string.row.time, step * (size or 0), string.surface, placed)

    def _use(self, name: str, unit: Unit) -> Use:
        meaning, use = self._meanings[name], self._uses.get((name, unit))
        if use is None or meaning.is_total != bool(use.counter):
            counter = Counter() if meaning.is_total else None
            use = self._uses[name, unit] = Use(self.device, name, meaning.material, unit, counter)
        return use


def _number(value: object) -> float | None:
    """A value that is not of its type arrives as text."""
    return value if isinstance(value, int | float) else None
