"""Lays the spreaders and the road along the track."""

import bisect
import math
from collections import deque
from collections.abc import Iterator, Mapping
from typing import NamedTuple

from gateway.facts import Meaning, RoadCondition
from gateway.position.settings import TrackSettings
from gateway.timeline import Row
from gateway.work.spreading import Amount, Spreading
from gateway.work.surface import Surface
from gateway.work.track import Leg, Track

LEG_LIMIT = 5000  # that wait for their amounts; the oldest then goes without


class Stint(NamedTuple):
    """A leg, and the work done on it."""

    leg: Leg
    spread: float
    """The share of it with a rate above zero, on the busiest spreader."""
    unknown: float
    """The share with no data from the spreader."""
    surfaces: dict[str | None, float]
    """The share in each state of the road."""
    grip: float | None
    """The lowest."""
    amounts: list[Amount]


class Work:
    """Each amount is given out once: in a stint, or alone if it is on no leg that was driven."""

    def __init__(self, track: TrackSettings, roles: Mapping[str, Mapping[str, Meaning]]) -> None:
        """`roles` are those of the configuration, by device."""
        self.spreaders = {name: Spreading(name, meanings) for name, meanings in roles.items()}
        self.surface = Surface()
        self._track = Track(track)
        self._stints: deque[Stint] = deque()
        """Those that wait for their amounts."""

    def take(self, row: Row) -> Iterator[Stint | Amount]:
        """What is decided with this row, which may lie a few minutes back."""
        if road := row.fact(RoadCondition):
            self.surface.take(row, road)
            if len(row.facts) == 1:
                return
        if row.resumes:
            yield from self.finish()
            for each in self.spreaders.values():
                each.interrupt(row.at)
        for leg in self._track.take(row):
            self._stints.append(self._stint(leg))
        yield from self._decided(row.at)
        if row.facts and row.device not in self.spreaders:
            self.spreaders[row.device] = Spreading(row.device, {})
        if spreader := self.spreaders.get(row.device):
            spreader.take(row, self.surface.states.current(row.at))

    def finish(self) -> Iterator[Stint | Amount]:
        self._stints.extend(map(self._stint, self._track.finish()))
        yield from self._decided(math.inf)

    def _stint(self, leg: Leg) -> Stint:
        surface = self.surface.states.current(leg.end.at)
        driven = leg.metres and not leg.broken
        each = [one.travel(leg, surface) for one in self.spreaders.values()] if driven else []
        spread, unknown = max((shares[:2] for shares in each), default=(0, 1))
        estimates = [estimate for _, _, some in each for estimate in some]
        for one in self.spreaders.values():
            one.rates.forget(before=leg.end.at)
        return Stint(leg, spread, unknown, *self.surface.travel(leg), estimates)

    def _decided(self, at: float) -> Iterator[Stint | Amount]:
        stints, alone, done = self._stints, list[Amount](), list[Stint]()
        for amount in (one for each in self.spreaders.values() for one in each.amounts(at)):
            index = bisect.bisect(stints, amount.row.seq, key=_seq)
            leg = stints[index].leg if index < len(stints) else None
            driven = leg and not leg.broken and leg.start.seq < amount.row.seq
            (stints[index].amounts if driven and amount.placed else alone).append(amount)
        held_from = min((each.held_from for each in self.spreaders.values()), default=math.inf)
        while stints and (_seq(stints[0]) < held_from or len(stints) > LEG_LIMIT):
            done.append(stints.popleft())
        decided: list[Stint | Amount] = [*done, *alone]
        yield from sorted(decided, key=_seq)


def _seq(item: Stint | Amount) -> int:
    return item.leg.end.seq if isinstance(item, Stint) else item.row.seq
