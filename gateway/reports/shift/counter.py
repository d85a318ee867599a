"""How often a total did something other than rise."""

from datetime import UTC, datetime

from gateway.timeline import Row
from gateway.work.spreading import Amount
from gateway.work.totals import LEAP, NEAR_THE_TOP, NEAR_ZERO, REACH, RECENT, Reading, Step, Total

__all__ = ["LEAP", "NEAR_THE_TOP", "NEAR_ZERO", "REACH", "RECENT", "Counter"]

_UNDATED = Row("", 0, "", "", False, datetime.fromtimestamp(0, UTC), True, 0, None, {})


class Counter:
    def __init__(self) -> None:
        self.rollovers = self.resets = self.leaps = self.moves = self.swaps = self.left_out = 0
        self.doubts = 0
        """Falls after which some use may have gone uncounted."""
        self.may_be_resets = 0
        self.undecided = False
        """Whether its last value is one that is not believed yet."""
        self._total = Total(1)
        self._spell = self._controller = 0

    def count(self, step: Step | Amount) -> None:
        if step.after_zero:  # which counted as a reset while nothing else was known
            self.resets = max(0, self.resets - 1)
        self.rollovers += step.kind == "rollover"
        self.resets += step.kind in ("reset", "zero")
        self.doubts += step.kind == "reset" and step.most is None
        self.may_be_resets += step.may_be_reset
        self.leaps += step.kind == "leap"
        self.moves += step.kind == "set"
        self.swaps += step.kind == "other controller"
        self.left_out += step.kind == "wild"
        self.undecided = step.kind == "stray"

    def forget(self) -> None:
        """The next value given to `advance` is another controller's."""
        self._controller += 1

    def advance(self, value: float, size: float | None, watched: bool, stored: bool) -> float:
        """The use since the last value, for a caller that has only values, as in release 0.2.0."""
        self._spell += not watched
        steps = self._total.take(
            Reading(value, _UNDATED, self._spell, stored, size, self._controller)
        )
        for step in steps:
            self.count(step)
        return sum(step.amount for step in steps)
