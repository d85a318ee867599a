"""Cuts the records into runs of the daemon, and each run into spells between steps of its clock.

Release 0.2.0 believed a receiver whose date was 1,024 weeks ahead, and did not notice sleep. Both
are put right here, so that its spools read like any other.
"""

from collections.abc import Iterable
from dataclasses import dataclass
from datetime import datetime, timedelta

from gateway.config import POSITION
from gateway.position.clock import GPS_ERA
from gateway.timeline.rows import Dated, Row

LANDMARKS = (
    *("gateway.clock", "gateway.started"),
    *("gateway.position", "gateway.no_fix", "gateway.link"),
)
SLACK = 120.0  # seconds by which a clock with a good battery may be out
ON_TIME = 5.0  # seconds between a fix's own time and its stamp, while the clock is right


@dataclass
class Spell:
    first_seq: int
    last_seq: int
    first: float
    last: float
    """Unix times, as stamped."""
    trusted: bool
    resumes: bool
    """Whether the gateway was off or asleep before it."""
    stepped: float = 0.0
    """The sum of the run's steps so far, without the time that passed in sleep."""
    explained: bool = True
    """False if the step before it may have been a sleep."""
    agrees: bool = False
    """Whether the system clock says the same."""
    shift: float = 0.0
    """From the stamps to the best time."""
    dated: Dated = "trusted"

    @property
    def begins(self) -> float:
        return self.first + self.shift

    @property
    def ends(self) -> float:
        return self.last + self.shift


Run = list[Spell]


class Survey:
    def __init__(self, landmarks: Iterable[Row], now: datetime) -> None:
        """`landmarks` are rows in order, as they were stamped. More do no harm, but there must be
        those of the LANDMARKS types, the first and last of all, each one just before a start or a
        clock record, and those on both sides of a change between trusted and unverified.

        `now` need only be right to a few years. It tells a date that is 1,024 weeks ahead.
        """
        self.runs: list[Run] = []
        self.steps: dict[int, dict[str, float]] = {}
        """By seq, the true `offset_s` and `slept_s` of clock records that do not have them."""
        self._horizon = now + timedelta(seconds=GPS_ERA / 2)
        self._coasting: tuple[Row, Row] | None = None
        """The rows between which the receiver was last seen to stop confirming the clock."""
        previous = None
        for row in landmarks:
            self._take(row, previous)
            previous = row

    @property
    def coasting(self) -> bool:
        return self._coasting is not None

    def in_this_era(self, row: Row) -> datetime:
        ahead = row.trusted and row.time > self._horizon
        return row.time - timedelta(seconds=GPS_ERA) if ahead else row.time

    def _take(self, row: Row, previous: Row | None) -> None:
        if previous is None or (row.opens_a_run and not _same_start(previous, row)):
            self.runs.append([])
            self._coasting = None
            self._begin(row, 0.0, resumes=row.resumes)
        elif row.type == "gateway.clock":
            self._step(row, previous)
        elif row.trusted != self.runs[-1][-1].trusted:  # the clock's record is not in the spool
            jump = self._stamp(row) - self._stamp(previous)
            self._begin(row, jump if abs(jump) > SLACK else 0.0)
            self._coasting = None
        elif _confirms_the_clock(row):
            self._coasting = None
        elif _shows_no_time(row):
            self._coasting = self._coasting or (previous, row)
        spell = self.runs[-1][-1]
        spell.last_seq, spell.last = row.seq, self._stamp(row)

    def _step(self, row: Row, previous: Row) -> None:
        eras = self._is_ahead(row) - self._is_ahead(previous)
        offset = row.data["offset_s"] - eras * GPS_ERA
        if eras:
            self.steps[row.seq] = {"offset_s": offset}
        unaware = "slept_s" not in row.data and offset > SLACK
        if unaware and self._coasting and row.trusted and previous.trusted:
            self._wake(*self._coasting, slept=offset)
            self.steps[row.seq] = {"offset_s": offset, "slept_s": offset}
            self._begin(row, offset)  # which undoes the step back that `_wake` has counted
        else:
            self._begin(row, offset - row.slept, resumes=row.resumes).explained = not unaware
        self.runs[-1][-1].agrees = abs(row.data["system_offset_s"]) < SLACK
        self._coasting = None

    def _wake(self, before: Row, after: Row, slept: float) -> None:
        """The computer slept at some time since its last fix. It is taken to be the earliest."""
        spell = self.runs[-1][-1]
        last_seq, last = spell.last_seq, spell.last
        spell.last_seq, spell.last = after.seq - 1, self._stamp(before)
        woken = self._begin(after, -slept, resumes=True)
        woken.last_seq, woken.last, woken.shift, woken.dated = last_seq, last, slept, "corrected"

    def _begin(self, row: Row, step: float, resumes: bool = False) -> Spell:
        run, stamp = self.runs[-1], self._stamp(row)
        stepped = (run[-1].stepped if run else 0.0) + step
        run.append(Spell(row.seq, row.seq, stamp, stamp, row.trusted, resumes, stepped))
        run[-1].dated = row.dated
        return run[-1]

    def _stamp(self, row: Row) -> float:
        return self.in_this_era(row).timestamp()

    def _is_ahead(self, row: Row) -> bool:
        return self.in_this_era(row) is not row.time


def _same_start(first: Row, second: Row) -> bool:
    return first.opens_a_run and (first.type, second.type) == ("gateway.clock", "gateway.started")


def _confirms_the_clock(row: Row) -> bool:
    if row.type != "gateway.position":
        return False
    own = row.data["receiver_time"]
    return own is None or (datetime.fromisoformat(own) - row.time).total_seconds() < ON_TIME


def _shows_no_time(row: Row) -> bool:
    if row.type == "gateway.link":
        return row.device == POSITION and row.data["state"] != "up"
    return row.type in ("gateway.position", "gateway.no_fix")
