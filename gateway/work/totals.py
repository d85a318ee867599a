"""Follows one running total of a spreader, and names each step that it takes.

A total mostly rises by what was used. But it also rolls over, is reset or set by hand, reads zero
while its controller boots, comes out wild, or is suddenly another controller's, and nothing says
which. So a value that does not follow from the last is a *stray*, and counts for nothing until the
next change shows what it was: a total that goes on from the stray has really moved, and one that
goes on from where it was has not. Even after it has moved, a leap back to where it was undoes that.

Each step has the likeliest amount, and the least and the most that it can have been. In doubt the
smaller amount is the likeliest. Nothing is remembered for more than MEMORY readings, so a total
that is followed from twice that far back takes the same steps as one followed from its start.
"""

import math
from collections import deque
from typing import Literal, NamedTuple

from gateway.timeline import Row

MEMORY = 500  # readings
RECENT = 20  # steps, of which the largest is the usual one
REACH = 3  # times that is within reach
LEAP = 20  # times that is a leap, if it is also more than can flow
NEAR_THE_TOP = 0.02  # of the size, where steps say nothing: at first, and across an outage
NEAR_ZERO = 0.05  # of the value before a reset
STANDS = 60.0  # seconds after which a stray is real; a controller boots in less

# In kilograms or litres.
FASTEST = 15.0  # a second, from any spreader
STEADIEST = 2.0  # a second, for hours on end
LOAD = 20_000.0  # on the largest truck
DUMP = 1000.0  # what a total that lags may make up at once
LAG = 20.0  # seconds by which a total may lag
LONGEST = 4 * 3600.0  # seconds of spreading that an outage of unknown length may hide
COARSE = 100.0  # in the total's own units; from zero, never too much for a load

Kind = Literal[
    "first", "use", "rollover", "reset", "leap", "zero", "stray", "wild", "set", "other controller"
]
"""
first              the first value, which is no use
leap               a rise too sudden for spreading; it counts, but may have been typed in
zero, stray        a value that is not believed yet
wild               a value that was left out
set                the total has moved by something other than use
"""


class Reading(NamedTuple):
    value: float
    row: Row
    spell: int = 0
    """Rises at each outage."""
    stored: bool = False
    size: float | None = None
    controller: int = 0
    """Rises when another controller takes over."""
    serial: str | None = None
    """Blank if the controller has none, so that a spare could not be told from it."""
    surface: str | None = None
    idle: bool | None = None
    """Whether every rate is zero, if the rates are known."""


class Step(NamedTuple):
    kind: Kind
    reading: Reading
    since: Row | None
    """The use took place between this row and the reading's. None means any time before."""
    amount: float = 0.0
    least: float = 0.0
    most: float | None = 0.0
    """None if there is no telling."""
    watched: bool = False
    """Whether no string was lost on the way."""
    after_zero: bool = False
    may_be_reset: bool = False
    """Whether a total that is taken to have come back could as well have been used up to there."""


class Total:
    def __init__(self, unit: float | None) -> None:
        """`unit` is the size of the total's own in kilograms or litres, if that is known."""
        self._per_kg = 1 / unit if unit else math.inf
        self._count = 0
        self._last: Reading | None = None
        """The reading that the next step starts from."""
        self._last_count = 0
        self._live: Reading | None = None
        """The same, or if that is a stored one, the last before it that was not."""
        self._untried = False
        """Whether the total has not changed since its controller's first value."""
        self._stray: Reading | None = None
        self._stray_since = 0.0
        self._zero_after_outage = False
        self._former: tuple[int, Reading] | None = None
        """The total before it last fell or was set, and the count of readings then."""
        self._steps: deque[tuple[int, float]] = deque(maxlen=RECENT)

    @property
    def last(self) -> Reading | None:
        return self._last

    @property
    def usual(self) -> float:
        """The largest recent step, or 0."""
        return max((step for count, step in self._steps if count > self._count - MEMORY), default=0)

    @property
    def _heard(self) -> Row | None:
        return self._live.row if self._live else None

    def leave_out(self, reading: Reading, hides_use: bool = False) -> Step:
        return Step("wild", reading, self._heard, most=None if hides_use else 0.0)

    def take(self, reading: Reading, following: float | None = None) -> list[Step]:
        """`following` is the next other value, if it comes soon."""
        self._count += 1
        last, stray, value = self._last, self._stray, reading.value
        if last is None:
            return [self._accept(Step("first", reading, None, most=None))]
        if reading.controller != last.controller:
            if value == last.value and value:  # carried forward from the one before
                return []
            self._steps.clear()
            return [self._accept(Step("other controller", reading, self._heard, most=None))]
        if step := self._return(last, reading):
            return [step]
        if stray and not stray.value and reading.size and last.value <= reading.size < value:
            return [self.leave_out(reading)]  # it says nothing of what the zero was
        if stray is None:
            return [self._step(last, reading, following)]
        if value == stray.value:
            return [self._commit(last, stray, reading)] if self._stands(stray, reading) else []
        if self._comes_back(last, stray, value):
            self._stray = None
            from_zero = self._could_be_from_zero(last, reading)
            step = self._step(last, reading, following)
            if stray.value:
                return [self.leave_out(stray), step]
            return [_or_from_zero(step, from_zero)._replace(after_zero=True)]
        moved = self._commit(last, stray, stray)
        step = self._step(stray, reading, following)
        if not stray.value and value >= last.value:  # the zero may have been a boot all the same
            step = step._replace(least=min(step.least, value - last.value))
        return [moved, step]

    def _return(self, last: Reading, reading: Reading) -> Step | None:
        """If the total has leapt back to where it was before it fell, the rest of the way."""
        if not self._former or self._count - self._former[0] > MEMORY:
            return None
        former, value, reach = self._former[1], reading.value, REACH * self.usual
        rise = value - former.value
        if not (0 <= rise <= max(former.value, reach) and rise + reach < abs(value - last.value)):
            return None
        if last.value > former.value or rise > self._flow(self._seconds(reading)):
            return None
        self._former = None
        rest = max(0.0, rise - last.value)  # what it rose by in between has been counted
        step = Step("wild", reading, self._heard, rest, most=None)
        return self._accept(_or_from_zero(step, self._could_be_from_zero(former, reading)))

    def _could_be_from_zero(self, former: Reading, reading: Reading) -> bool:
        possible = min(self._flow(self._seconds(reading)), LOAD * self._per_kg)
        return former.value <= reading.value <= possible

    def _step(self, last: Reading, reading: Reading, following: float | None) -> Step:
        value, watched = reading.value, reading.spell == last.spell
        step = Step("use", reading, self._heard, watched=watched)
        if value == last.value:
            return self._accept(step)
        ahead = following - value if following is not None and following > value else 0
        usual = self.usual
        if self._untried and self._was_booting(last, reading, ahead):
            most = min(value, self._flow(self._seconds(reading))) if watched else None
            return self._accept(step._replace(kind="wild", most=most))
        if value > last.value:
            return self._rise(step, last, value - last.value, usual, ahead)
        reach = REACH * max(usual, ahead if value + ahead < last.value else 0)
        if not value:
            return self._hold(step._replace(kind="zero"))
        if value <= last.value / 2:
            top = math.floor(last.size) + 1 - last.value if last.size else 0
            near = reach if watched and reach else max(reach, NEAR_THE_TOP * (last.size or 0))
            if 0 < top <= near:
                step = self._rise(step._replace(kind="rollover"), last, top + value, usual, ahead)
                return step if watched else step._replace(least=min(step.least, value))
            near_zero = max(reach, 0 if following is None else NEAR_ZERO * last.value)
            if not (watched and reach) or value <= near_zero:
                step = self._rise(step._replace(kind="reset"), last, value, usual, ahead)
                return self._with_hidden_use(step, last) if step.kind == "reset" else step
        wavers = watched and (reading.stored or last.value - value <= reach)
        if wavers and self._count - self._last_count < MEMORY:
            return step  # nothing counts until the total has passed its old value
        return self._hold(step._replace(kind="stray"))

    def _was_booting(self, first: Reading, reading: Reading, ahead: float) -> bool:
        """Whether a controller's first value, which nothing could be held against, was false."""
        if first.value:
            return bool(first.size and reading.value <= first.size < first.value)
        if reading.value <= self._flow(0):
            unspread = bool(first.idle and reading.idle) and first.spell == reading.spell
            return unspread and reading.value > self._flow(self._seconds(reading) - LAG)
        unspread = bool(first.idle and reading.idle) or first.spell != reading.spell
        rated = reading.idle is not None and reading.value > self._lagged(self._seconds(reading))
        return unspread or rated or first.stored or reading.value > LEAP * ahead > 0

    def _rise(self, step: Step, last: Reading, amount: float, usual: float, ahead: float) -> Step:
        """Judge whether a spreader can have used so much."""
        reading, seconds = step.reading, self._seconds(step.reading)
        flow, load = self._flow(seconds), max(LOAD * self._per_kg, 0 if last.value else COARSE)
        same_one = step.kind == "use" and last.value and (step.watched or reading.serial)
        limit = load + STEADIEST * self._per_kg * seconds if same_one and seconds else load
        sudden = amount > flow and amount > LEAP * max(usual, ahead) > 0
        oversize = reading.size and last.value <= reading.size < reading.value
        if (
            amount > limit
            or (sudden and amount > self._lagged(seconds))
            or (oversize and amount > REACH * max(usual, ahead))
        ):
            return self._hold(step._replace(kind="stray"))
        if sudden:
            return self._accept(step._replace(kind="leap", amount=amount, most=amount))
        from_zero = self._untried and not last.value and (last.stored or amount > REACH * ahead > 0)
        elsewhere = not self._live or self._live.controller != reading.controller
        live = step.watched and not (last.stored or reading.stored)
        unwatched = not live and (reading.serial == "" or amount > DUMP * self._per_kg)
        sure = not (from_zero or elsewhere or unwatched or amount > flow)
        if step.watched and not from_zero and amount <= flow:
            self._steps.append((self._count, amount))
        whole_turn = min(reading.value, reading.size or math.inf)
        began_again = step.kind == "use" and whole_turn <= min(flow, load)
        bounded = live or (reading.serial != "" and (step.watched or not began_again))
        return self._accept(
            step._replace(amount=amount, least=amount * sure, most=amount if bounded else None)
        )

    def _with_hidden_use(self, step: Step, last: Reading) -> Step:
        """What was spread between the last string and a reset is never seen."""
        if not (step.watched and last.size) or step.most is None:
            return step._replace(most=None)
        hidden = max(REACH * self.usual, min(self._flow(0), last.size - last.value))
        return step._replace(most=step.most + hidden)

    def _comes_back(self, last: Reading, stray: Reading, value: float) -> bool:
        """Whether a value goes on from the total as it was before the stray."""
        reach = REACH * self.usual
        if stray.value:
            return abs(value - last.value) <= abs(value - stray.value)
        top = math.floor(last.size) + 1 - last.value if last.size else 0
        rolls_over = 0 < top <= reach and stray.spell == last.spell
        if value < last.value:
            return rolls_over or (last.value > reach and value >= max(last.value - reach, reach))
        booting = stray.stored or self._zero_after_outage
        return (booting or last.value > reach) and value - last.value <= max(last.value, reach)

    def _stands(self, stray: Reading, reading: Reading) -> bool:
        if reading.spell != stray.spell or reading.stored:
            self._stray, self._stray_since = stray._replace(spell=reading.spell), reading.row.at
        possible = not stray.size or stray.value <= stray.size
        return possible and reading.row.at - self._stray_since > STANDS

    def _commit(self, last: Reading, stray: Reading, reading: Reading) -> Step:
        step = Step("set", reading, self._heard, most=None, watched=stray.spell == last.spell)
        if not stray.value:
            step = step._replace(kind="reset", most=0.0, after_zero=True)
            step = self._with_hidden_use(step, last)
        return self._accept(step)

    def _hold(self, step: Step) -> Step:
        self._stray, self._stray_since = step.reading, step.reading.row.at
        self._zero_after_outage = not step.watched
        return step

    def _accept(self, step: Step) -> Step:
        reading, last = step.reading, self._last
        unchanged = last is not None and last.value == reading.value
        self._untried = step.kind in ("first", "other controller") or (self._untried and unchanged)
        if last and step.kind in ("reset", "set") and not self._is_within_former(last):
            self._former = self._count, last
        elif step.kind == "other controller":
            self._former = None
        self._last, self._last_count, self._stray = reading, self._count, None
        if not reading.stored:
            self._live = reading
        return step

    def _is_within_former(self, last: Reading) -> bool:
        """Whether the total has stayed near zero since it last fell."""
        return bool(self._former and last.value <= NEAR_ZERO * self._former[1].value)

    def _seconds(self, reading: Reading) -> float:
        """The longest that can have passed since the total was last known."""
        before, after = self._live, reading.row
        if before and before.spell == reading.spell:
            return abs(after.at - before.row.at)
        if before and not {before.row.dated, after.dated} & {"between", "after"}:
            return after.when - before.row.when if after.when >= before.row.when else LONGEST
        return LONGEST

    def _flow(self, seconds: float) -> float:
        return FASTEST * self._per_kg * (seconds + LAG)

    def _lagged(self, seconds: float) -> float:
        """The most by which a total can rise in this time, even if it had fallen behind."""
        return self._flow(seconds) + DUMP * self._per_kg


def _or_from_zero(step: Step, could_be: bool) -> Step:
    most = None if step.most is None else step.reading.value
    return step._replace(most=most, may_be_reset=True) if could_be else step
