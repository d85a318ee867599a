"""Holds a total's readings back for a while, to judge each in the light of those that follow.

Three things show only afterwards: a lone value out of line with its neighbours, a backlog of stored
strings that is older than what is already known, and that a spare was speaking before it said who
it was. Nothing is held across a restart or a sleep.
"""

import itertools
import math
from collections import deque
from collections.abc import Iterator

from gateway.work.totals import Reading, Step, Total

LOOK_AHEAD = 180.0  # seconds
HELD_LIMIT = 10_000  # readings: twice a controller's whole memory
OUT_OF_LINE = 10  # times further than the total went without it


class Sieve:
    def __init__(self, total: Total) -> None:
        self.total = total
        self._held: deque[Reading] = deque()
        self._live_spell = -1
        """That of the last live reading which was passed on."""
        self._left_out: float | None = None
        self._backlog_judged = False

    @property
    def held_from(self) -> float:
        """The seq of the oldest reading that is held."""
        return self._held[0].row.seq if self._held else math.inf

    def add(self, reading: Reading) -> None:
        self._held.append(reading)

    def release(self, at: float) -> Iterator[Step]:
        """The steps of those readings that have waited long enough by now."""
        held = self._held
        while held and (len(held) > HELD_LIMIT or self._waited(at)):
            if held[0].stored and not self._backlog_judged:
                self._backlog_judged = True
                yield from self._judge_backlog()
                continue
            reading = held.popleft()
            self._backlog_judged &= reading.stored and bool(held) and held[0].stored
            yield from self._pass_on(reading)
            if not reading.stored:
                self._live_spell = reading.spell

    def hand_over(self, spell: int, controller: int) -> None:
        """Another controller has named itself, in a spell in which none had yet.

        It may have been speaking since that spell began. It was, if the total jumped there.
        """
        held, last = self._held, self.total.last
        start = next((i for i, each in enumerate(held) if each.spell == spell), None)
        before = held[start - 1] if start else last
        if start is not None and before and before.spell != spell:
            rest = list(itertools.islice(held, start, None))
            if any(each.value != before.value for each in rest):
                for index, each in enumerate(rest, start):
                    held[index] = each._replace(controller=controller)

    def _waited(self, at: float) -> bool:
        if at - self._held[0].row.at <= LOOK_AHEAD:
            return False
        if self._backlog_judged or not self._held[0].stored or at == math.inf:
            return True
        live = next((each for each in self._held if not each.stored), None)
        return live is not None or at - self._held[-1].row.at > LOOK_AHEAD

    def _pass_on(self, reading: Reading) -> Iterator[Step]:
        last = self.total.last
        if reading.value < 0:
            yield self.total.leave_out(reading)
        elif last is None or reading.value == last.value:
            self._left_out = None
            yield from self.total.take(reading)
        elif reading.value != self._left_out:
            following = self._following(reading)
            same = last.controller == reading.controller
            if same and reading.value and self._lone(last, reading, following):
                self._left_out = reading.value
                yield self.total.leave_out(reading)
            else:
                self._left_out = None
                yield from self.total.take(reading, following)

    def _following(self, reading: Reading) -> float | None:
        for each in self._held:
            if each.row.at - reading.row.at > LOOK_AHEAD or each.controller != reading.controller:
                break
            if 0 <= each.value != reading.value and (reading.stored or not each.stored):
                return each.value
        return None

    def _lone(self, last: Reading, reading: Reading, following: float | None) -> bool:
        if following is None or following < last.value or last.value < reading.value < following:
            return False
        without = max(following - last.value, self.total.usual)
        could_be_reset = following < reading.value and following - last.value >= last.value
        far = min(abs(reading.value - last.value), abs(following - reading.value))
        return far > OUT_OF_LINE * without and not (could_be_reset and not self.total.usual)

    def _judge_backlog(self) -> Iterator[Step]:
        """Drop the stored readings at the front that tell of a time which is already counted."""
        held, last = self._held, self.total.last
        backlog = list(itertools.takewhile(lambda each: each.stored, held))
        live = held[len(backlog)] if len(backlog) < len(held) else None
        if last is None or last.controller != backlog[-1].controller:
            return
        if live and (
            live.controller != last.controller or live.row.at - backlog[-1].row.at > LOOK_AHEAD
        ):
            live = None
        low, high, end = last.value, live.value if live else math.inf, backlog[-1].value
        late = backlog[0].spell == self._live_spell
        astray = low <= high and not low <= end <= high and abs(high - end) > high - low
        if not (late or (live and astray)):
            return
        for _ in backlog:
            held.popleft()
        kept = []
        for each in backlog:
            if low <= each.value <= high:
                kept.append(each)
                low = each.value
        held.extendleft(reversed(kept))
        self._backlog_judged = bool(kept)
        if not late and backlog[0].value >= last.value:  # or else the total went round meanwhile
            yield self.total.leave_out(backlog[0], hides_use=True)
