"""The salt that really leaves the truck: the rate that is set, times the distance driven."""

import bisect
from typing import NamedTuple


class Spell(NamedTuple):
    """A time at one rate, with the winter's sums at its start."""

    start: float
    kg_per_km: float
    kg: float
    metres: float


class Hopper:
    def __init__(self, truck):
        self._truck = truck
        self._spells = [Spell(0.0, 0.0, 0.0, 0.0)]

    def set_rate(self, time, kg_per_km):
        self._spells.append(Spell(time, kg_per_km, *self.sums(time)))

    def sums(self, time):
        """The kilograms spread up to a time, and the metres driven while spreading."""
        spell = self._spells[bisect.bisect_right(self._spells, time, key=lambda s: s.start) - 1]
        driven = self._truck.driven(spell.start, time) if spell.kg_per_km else 0.0
        return spell.kg + driven * spell.kg_per_km / 1000, spell.metres + driven
