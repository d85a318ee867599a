"""Reads from a spool all that the timeline and the work need for one range of time.

The spool's index goes by the stamps, which may be wrong. So the range is found by seq: from a
trusted record a little before it to one a little after, and whatever is stamped within it. Those
records are read twice, once to date them and once to hand them on. From further back come only the
few that say how things stood, and enough of each spreader's strings for its totals.
"""

import itertools
import math
from collections.abc import Callable, Iterable, Iterator
from datetime import datetime, timedelta

from gateway.config.record_types import event_of
from gateway.facts import Controller, Roles, Values
from gateway.position.clock import GPS_ERA
from gateway.spool import SpoolReader
from gateway.spool.blocks import Header
from gateway.timeline import Dating, Row, in_order, parse
from gateway.timeline.dating import APART
from gateway.timeline.rows import reader_of_facts
from gateway.timeline.spells import LANDMARKS
from gateway.work.sieve import LOOK_AHEAD
from gateway.work.totals import MEMORY
from gateway.work.track import is_fix

STANDING = (
    *("gateway.started", "gateway.stopped", "gateway.link", "gateway.position", "gateway.no_fix"),
    *("clearroads.configuration", "clearroads.layout", "clearroads.event"),
    *("clearroads.power_down", "clearroads.com_lost", "clearroads.hold"),
    *("adec.detector", "sunguide.station"),
)
"""The newest record of each of these says how things stand."""

MARGIN = timedelta(seconds=LOOK_AHEAD)
SEARCH_LIMIT = 20_000  # blocks in which a trusted time is looked for; some sites never have one
EARLIER_LIMIT = 20_000  # records from before the range, beyond which only the standing ones count
BEYOND = 100_000  # records after the range, among which a clock with no fix may be put right
FIXES = 3  # before the range: the last may be a jump

_UNVERIFIED = b'"clock":"unverified"'


class Excerpt:
    def __init__(
        self, reader: SpoolReader, since: datetime | None, until: datetime | None, now: datetime
    ) -> None:
        self._reader, self._now = reader, now
        stamped = reader.stamped_within(since, until) or (reader.last_seq + 1, 0)
        first, last = stamped if since or until else (1, reader.last_seq)
        first = min(first, self._trusted_near(since - MARGIN, False) or first) if since else 1
        self.last = max(last, (until and self._trusted_near(until, True)) or reader.last_seq)
        beyond = 0
        while True:
            self.first, survey = first, _Survey()
            landmarks = list(survey.landmarks(reader.between(first, self.last + beyond)))
            self._earlier = survey.look_back(reader, first) if first > 1 else []
            self.dating = Dating(itertools.chain(self._earlier, map(parse, landmarks)), now)
            first = self.dating.shifted_from(first) if landmarks else first
            if self.dating.coasting and not beyond and self.last < reader.last_seq:
                beyond = BEYOND
            elif first >= self.first:
                break
        self._end, self._end_time = self.dating.resumed_after(
            until.timestamp() if until else math.inf
        )
        reader.damaged.clear()  # what lies before the range is not missing from it

    def earlier(self) -> Iterator[Row]:
        """Some of the rows before the first of `rows`."""
        return map(self.dating.date, self._earlier)

    def rows(self, watch: Callable[[Iterator[bytes]], Iterable[bytes]] = iter) -> Iterator[Row]:
        """Every row of the range, among all those of a few minutes on either side.

        None comes from a start or a waking after the range. `watch` may follow the reading.
        """
        horizon = math.inf
        lines = watch(self._reader.between(self.first, self._reader.last_seq))
        for row in in_order(map(self.dating.date, map(parse, lines))):
            if row.seq >= self._end and (row.resumes or row.when > self._end_time - APART):
                return
            if row.seq > self.last and (row.resumes or row.at > horizon):
                return
            values = row.fact(Values)
            if row.seq <= self.last or (values and values.stored):  # a backlog is judged whole
                horizon = row.at + LOOK_AHEAD
            yield row

    def _trusted_near(self, time: datetime, later: bool) -> int | None:
        """The seq of a trusted record on one side of a time. With none before it, the first."""
        ahead = self._now + timedelta(seconds=GPS_ERA / 2)
        lines = itertools.islice(self._reader.outwards(time, later), SEARCH_LIMIT)
        nearest, count = None, 0
        for count, line in enumerate(lines, 1):  # noqa: B007
            nearest = nearest or Header.of(line).seq
            if _UNVERIFIED not in line:
                row = parse(line)
                return row.seq if row.time < ahead else None
        return nearest if count == SEARCH_LIMIT else None if later else 1


class _Survey:
    """The first reading of a range, and the look back from it."""

    def __init__(self) -> None:
        self._fixes_wanted = 0
        self._spreaders: dict[str, _Wants] = {}
        self._types: set[tuple[str, str]] = set()

    def landmarks(self, lines: Iterable[bytes]) -> Iterator[bytes]:
        """What `Dating` asks for."""
        previous, given, doubtful = None, None, False
        for line in lines:
            _, device, kind, _, _ = Header.of(line)
            if (device, kind) not in self._types:
                self._types.add((device, kind))
                self._note(parse(line))
            was_doubtful, doubtful = doubtful, _UNVERIFIED in line
            parts = kind in ("gateway.clock", "gateway.started") or doubtful != was_doubtful
            if parts and previous and previous is not given:
                yield previous
            if parts or previous is None or kind in LANDMARKS:
                yield (given := line)
            previous = line
        if previous and previous is not given:
            yield previous

    def look_back(self, reader: SpoolReader, before: int) -> list[Row]:
        """Goes at least to the gateway's last start, since each records the standing anew."""
        kept: list[Row] = []
        standing: set[tuple[str, str]] = set()
        started = False

        def streams() -> bool:
            return self._fixes_wanted > 0 or any(w.streams for w in self._spreaders.values())

        for line in reader.backwards(before, streams):
            _, device, kind, _, _ = Header.of(line)
            wants = self._spreaders.get(device)
            wanting = self._fixes_wanted > 0 or any(self._spreaders.values())
            if started and not wanting and kind != "gateway.clock":
                break
            if not (kind in STANDING or kind in LANDMARKS or (wants is not None and _tells(kind))):
                continue
            if (device, kind) in standing and wants is not None and not wants.may_need(kind):
                continue
            row = parse(line)
            needed = wants is not None and wants.take(row)
            if kind == "gateway.position":
                needed, self._fixes_wanted = self._fixes_wanted > 0, self._fixes_wanted - 1
            elif kind.startswith("gateway."):
                needed = wanting or kind in ("gateway.clock", "gateway.started")
            if (needed and len(kept) < EARLIER_LIMIT) or (row.part, kind) not in standing:
                kept.append(row)
            standing.add((row.part, kind))
            if kind == "gateway.started":
                started = True
                for each in self._spreaders.values():
                    each.pass_a_start()
        return kept[::-1]

    def _note(self, row: Row) -> None:
        if is_fix(row):
            self._fixes_wanted = FIXES
        if row.fact(Values) or row.fact(Roles) or row.fact(Controller):
            self._spreaders.setdefault(row.device, _Wants()).note(row)


class _Wants:
    """What is still to be found of a spreader: strings, and before them its roles and name."""

    def __init__(self) -> None:
        self._strings = 2 * MEMORY
        self._string_types: set[str] = set()
        self._stream = self._named = False
        self._roles = self._name = True

    def __bool__(self) -> bool:
        return self._strings > 0 or self._roles or (self._name and self._named)

    @property
    def streams(self) -> bool:
        return self._stream and self._strings > 0

    def note(self, row: Row) -> None:
        self._named |= row.fact(Controller) is not None
        if row.fact(Values):
            event = event_of(row.type)
            self._string_types.add(row.type)
            self._stream |= bool(event and event.stream)

    def may_need(self, record_type: str) -> bool:
        return self._strings > 0 or record_type not in self._string_types

    def take(self, row: Row) -> bool:
        """True if the row is needed."""
        needed = bool(self) and bool(row.facts)
        self.note(row)
        if self._strings <= 0:
            self._roles &= row.fact(Roles) is None
            self._name &= row.fact(Controller) is None
        if values := row.fact(Values):
            self._strings -= not values.stored
        return needed

    def pass_a_start(self) -> None:
        self._roles &= self._strings > 0


def _tells(record_type: str) -> bool:
    return reader_of_facts(record_type) is not None
