"""Gives each record its best time, although a stored record never changes.

A run of the daemon is cut into spells, in each of which the clock ticks evenly. A step between two
spells is recorded with its size, so all spells of a run hang together, and one trusted spell dates
the rest: an unverified spell takes its time from the next trusted one, or else from the last.

A run with no trusted spell has only its place among the others. Its stamps are believed if they fit
there. A computer without a battery starts its clock where it stopped, which fits too well, so after
a confirmed run they must also begin clearly later. A run that is not believed is placed as late as
it can have been, so that it never falls into an earlier shift, and is marked as having no time.
"""

import bisect
import math
from collections.abc import Iterable
from datetime import UTC, datetime, timedelta
from typing import NamedTuple

from gateway.position.clock import YEAR
from gateway.timeline.rows import NEVER, Row
from gateway.timeline.spells import SLACK, Run, Spell, Survey

EARLIEST = datetime(2026, 1, 1, tzinfo=UTC).timestamp()  # no gateway had run before
TICKED = 900.0  # seconds since the last run, which show that a clock went on while it was off
WRONG_DATE = 43_200.0  # seconds; a receiver that steps so far to the system clock was wrong
APART = 0.001  # seconds between two runs that are placed side by side


class Undated(NamedTuple):
    """A run that has no time of its own, and the Unix times between which it lies."""

    records: int
    after: float
    before: float


class Dating:
    def __init__(self, landmarks: Iterable[Row], now: datetime) -> None:
        """The arguments are those of a `Survey`."""
        self.undated: list[Undated] = []
        self._survey = Survey(landmarks, now)
        self._spells = [spell for run in self._survey.runs for spell in run]
        self._starts = [spell.first_seq for spell in self._spells]
        for run in self._survey.runs:
            _join(run)
        self._place(self._survey.runs)

    @property
    def coasting(self) -> bool:
        """Whether the last rows had no fix to confirm their times, so that later ones may."""
        return self._survey.coasting

    def date(self, row: Row) -> Row:
        """Takes a row as it was stamped."""
        spell = self._spell_of(row.seq)
        time = self._survey.in_this_era(row)
        if row.type == "gateway.clock" and row.seq in self._survey.steps:
            row = row._replace(data=row.data | self._survey.steps[row.seq])
        if time is row.time and spell.dated == row.dated and not (spell.shift or spell.stepped):
            return row
        return row._replace(
            time=time + timedelta(seconds=spell.shift),
            at=time.timestamp() - spell.stepped,
            trusted=_has_time(spell),
            dated=spell.dated,
        )

    def shifted_from(self, seq: int) -> int:
        """Where a record's spell begins if its times were changed, or else the record itself."""
        spell = self._spell_of(seq)
        return spell.first_seq if spell.shift else seq

    def resumed_after(self, until: float) -> tuple[float, float]:
        """The seq and the time from which all comes from starts and wakings at or after a time."""
        found = math.inf, math.inf
        for spell in reversed(self._spells):
            if (begins := spell.begins + NEVER * (spell.dated == "after")) < until:
                break
            if spell.resumes:
                found = spell.first_seq, begins
        return found

    def _spell_of(self, seq: int) -> Spell:
        return self._spells[max(0, bisect.bisect_right(self._starts, seq) - 1)]

    def _place(self, runs: list[Run]) -> None:
        """Find a time for each run that no trusted clock has dated."""
        ceilings, ceiling = [], math.inf
        for run in reversed(runs):
            ceilings.append(ceiling)
            ceiling = run[0].begins if _is_dated(run) else ceiling
        floor = earliest = -math.inf
        waiting, confirmed = list[Run](), False
        for run, ceiling in zip(runs, reversed(ceilings), strict=True):
            begins, ends = run[0].begins, run[-1].ends
            if _is_dated(run):
                confirmed, ends = True, max(each.ends for each in run if _has_time(each))
            elif not confirmed and EARLIEST <= begins < floor - YEAR:
                pass  # of two clocks that nothing confirmed, the one that is years ahead is wrong
            elif _fits(run, earliest, ceiling):
                _move(run, max(0.0, floor - begins) + min(0.0, ceiling - ends))
                ends = run[-1].ends
            else:
                waiting.append(run)
                earliest = max(floor + TICKED, ends + TICKED)
                continue
            self._stack(waiting, floor, run[0].begins)
            floor, waiting = ends, []
            earliest = floor + (TICKED if _is_dated(run) else -SLACK)
        self._stack(waiting, floor, math.inf)

    def _stack(self, runs: list[Run], floor: float, ceiling: float) -> None:
        lengths = [run[-1].ends - run[0].begins + APART for run in runs]
        begins = max(floor + APART, -math.inf if ceiling == math.inf else ceiling - sum(lengths))
        for run, length in zip(runs, lengths, strict=True):
            _move(run, begins - run[0].begins)
            begins += length
            for spell in run:
                spell.dated = "after" if ceiling == math.inf else "between"
            self.undated.append(Undated(run[-1].last_seq - run[0].first_seq + 1, floor, ceiling))


def _join(run: Run) -> None:
    """Shift each unverified spell into line with the trusted one that dates it."""
    anchor = None
    for spell in reversed(run):
        if anchor and anchor.agrees and spell.trusted and not spell.shift:
            step = anchor.stepped - spell.stepped
            spell.trusted = not (step < -WRONG_DATE or (step > WRONG_DATE and _all_explained(run)))
        anchor = spell if spell.trusted else anchor
        if anchor and not spell.trusted:
            spell.shift, spell.dated = anchor.shift + anchor.stepped - spell.stepped, "corrected"
    anchor = None
    for spell in run:
        anchor = spell if spell.trusted else anchor if spell.explained else None
        if spell.dated == "unverified" and anchor:
            spell.shift, spell.dated = anchor.shift + anchor.stepped - spell.stepped, "corrected"
    if not _is_dated(run):  # whoever stepped the clock last probably set it right
        for spell in run:
            spell.shift = run[-1].stepped - spell.stepped


def _all_explained(run: Run) -> bool:
    return all(spell.explained for spell in run)


def _is_dated(run: Run) -> bool:
    return _has_time(run[0])


def _has_time(spell: Spell) -> bool:
    return spell.dated in ("trusted", "corrected")


def _fits(run: Run, earliest: float, ceiling: float) -> bool:
    never_set = run[0].begins < EARLIEST and ceiling < math.inf
    return run[0].begins >= earliest and run[-1].ends <= ceiling + SLACK and not never_set


def _move(run: Run, seconds: float) -> None:
    for spell in run:
        spell.shift += seconds
