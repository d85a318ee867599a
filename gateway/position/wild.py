"""Picks out the fixes at which the vehicle cannot have been.

A fix is believed if it is within reach of the last one that was. The first fix, and the first after
an outage, has nothing near it in time, so it is only `unconfirmed` until the next agrees. So is one
that is far from where dead reckoning has ended.

Fixes out of reach may be the right ones: the belief may have begun with a wild fix, or dead
reckoning may have drifted. So they take over if they keep agreeing with each other: two of them
against an unconfirmed belief, and PERSISTENCE seconds of them against a confirmed one.
"""

from typing import Literal, NamedTuple

from gateway import geo
from gateway.position.events import Fix

SCATTER = 50.0  # metres by which two honest fixes may differ among buildings
DRIFT = 200.0  # more where dead reckoning ends,
DRIFT_SHARE = 0.1  # and this much of the distance reckoned
TOP_SPEED = 70.0  # m/s
ACCELERATION = 5.0  # m/s², well above any truck's
OUTAGE = 5.0  # seconds between two fixes, beyond which the first cannot confirm the second
PERSISTENCE = 3.5  # seconds; a reflection seldom lasts longer

Verdict = Literal["good", "unconfirmed", "leap", "wild", "disputed", "repeat"]
"""
good         within reach of the fix before it
unconfirmed  nothing speaks for it or against it
leap         out of reach, and believed all the same
wild         left out
disputed     left out, but it casts doubt on the last fix too
repeat       another report of an epoch that was left out
"""


class Dated(NamedTuple):
    fix: Fix
    at: float


class WildFilter:
    def __init__(self) -> None:
        self._believed: Dated | None = None
        self._confirmed = False
        self._reckoned = 0.0
        """Metres since the last fix from satellites."""
        self._rivals: tuple[Dated, Dated] | None = None
        """The first and last of the fixes that have just been left out, and agree."""

    def judge(self, fix: Fix, at: float) -> Verdict:
        new, old = Dated(fix, at), self._believed
        if (fix.speed_mps or 0) > TOP_SPEED:
            return "wild"
        # Of a backlog that comes all at once when a port opens, the newest is the one to go by.
        if old is None or (at == old.at and not self._confirmed):
            return self._believe(new, "unconfirmed")
        drift = DRIFT + DRIFT_SHARE * self._reckoned
        if _within_reach(old, new, drift * (old.fix.estimated and not fix.estimated)):
            vouched = _interval(old, new) <= OUTAGE and (
                not old.fix.estimated or _within_reach(old, new)
            )
            return self._believe(new, "good" if vouched else "unconfirmed")
        weak = not self._confirmed
        first, last = self._rivals or (new, new)
        if last is new or not _within_reach(last, new):
            self._rivals = new, new
            return "disputed" if weak or old.fix.estimated else "wild"
        self._rivals = first, new
        if not _interval(last, new):
            return "repeat"
        if weak or _interval(first, new) >= PERSISTENCE:
            return self._believe(new, "leap")
        return "disputed"

    def _believe(self, new: Dated, verdict: Verdict) -> Verdict:
        if not new.fix.estimated:
            self._reckoned = 0.0
        elif self._believed:
            self._reckoned += geo.distance(self._believed.fix.point, new.fix.point)
        self._believed, self._rivals, self._confirmed = new, None, verdict != "unconfirmed"
        return verdict


def _interval(old: Dated, new: Dated) -> float:
    """Where fixes come in a bunch, only their own times show how far apart they are."""
    before, after = old.fix.receiver_time, new.fix.receiver_time
    return max(new.at - old.at, (after - before).total_seconds() if before and after else 0.0)


def _within_reach(old: Dated, new: Dated, drift: float = 0.0) -> bool:
    seconds, before, after = _interval(old, new), old.fix.speed_mps, new.fix.speed_mps
    speed = TOP_SPEED
    if before is not None and after is not None:
        speed = min(speed, max(before, after) + ACCELERATION * seconds)
    return geo.distance(old.fix.point, new.fix.point) <= SCATTER + drift + speed * seconds
