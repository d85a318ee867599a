"""One pass over the records, which hands each to the tallies that it concerns."""

import collections
import math
import time
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta

from gateway.config import Config
from gateway.facts import RoadCondition
from gateway.position.settings import ReceiverSettings, TrackSettings
from gateway.reports.shift.alarms import Alarms
from gateway.reports.shift.gaps import Gaps
from gateway.reports.shift.measures import SECOND, Quantity, kilometres
from gateway.reports.shift.odometer import Odometer
from gateway.reports.shift.road import Road
from gateway.reports.shift.route import Piece, Route
from gateway.reports.shift.series import Series
from gateway.reports.shift.slippery import Slippery
from gateway.reports.shift.span import Span
from gateway.reports.shift.spreader import Spreader, Use
from gateway.reports.shift.tables import Cells, Table
from gateway.reports.shift.traffic import Traffic
from gateway.timeline import Row, Undated
from gateway.units import counted
from gateway.work import Amount, Stint, Work
from gateway.work.track import is_fix, point_of

SLIPPERY_BELOW = 0.3  # as the road sensor's alarm has it
PLAUSIBLE = timedelta(days=1)  # an unverified time further than this from the others is wrong

Period = tuple[datetime, datetime]


@dataclass(frozen=True)
class Request:
    since: datetime | None = None
    until: datetime | None = None
    config: Config | None = None
    slippery_below: float = SLIPPERY_BELOW
    breath_tests: bool = False


def present() -> datetime:
    return datetime.fromtimestamp(time.time(), UTC)


class Summary:
    def __init__(
        self,
        request: Request,
        earlier: Iterable[Row],
        rows: Iterable[Row],
        undated: Iterable[Undated] = (),
    ) -> None:
        """`earlier` says how things stood before `rows`, which may reach beyond the range."""
        config = request.config
        position = config and config.position
        track = position.track if isinstance(position, ReceiverSettings) else TrackSettings()
        devices = config.devices.items() if config else ()
        work = Work(track, {name: each.roles for name, each in devices if each.roles is not None})
        self.request = request
        self.gateway = config.id if config else None
        self.records = 0
        self._span = span = Span(request.since, request.until)
        self.odometer = Odometer(track, span)
        self.route = Route()
        self.speed = Series()
        self.spreaders: dict[str, Spreader] = {}
        self.road = Road(work.surface)
        self.slippery = Slippery(request.slippery_below)
        self.traffic = Traffic()
        self.alarms = Alarms(request.breath_tests)
        self.gaps = Gaps(request.since, request.until)
        self._periods: dict[bool, Period] = {}
        self._dated = collections.Counter[str]()
        self._undated = [
            run for run in undated if run.after < span.until and run.before > span.since
        ]
        self._spread_m = self._spread_s = self._spreader_unknown_m = 0.0

        for row in earlier:
            self.odometer.fixes += is_fix(row)
            self.gaps.recall(row)
            self._sum(work, work.take(row))
        for row in rows:
            self._sum(work, work.take(row))
            self._sort(row)
        self._sum(work, work.finish())
        for name in work.spreaders:
            self._spreader(work, name).finish()
        self.slippery.finish()
        self.gaps.finish(present())

    @property
    def period(self) -> Period | None:
        """From the first record to the last, without those of a clock that was far out."""
        trusted, doubtful = self._periods.get(True), self._periods.get(False)
        if not (trusted and doubtful):
            return trusted or doubtful
        first, last = trusted
        near = [time for time in doubtful if first - PLAUSIBLE < time < last + PLAUSIBLE]
        return min([first, *near]), max([last, *near])

    @property
    def uses(self) -> list[Use]:
        spreaders = self.spreaders.values() if self.records else ()
        return [use for spreader in spreaders for use in spreader.uses]

    @property
    def knows_spreading(self) -> bool:
        return any(spreader.has_rate for spreader in self.spreaders.values())

    def totals(self) -> Cells:
        odometer = self.odometer
        driven = bool(odometer.metres or (odometer.fixes and self.records))
        rated = driven and self.knows_spreading
        never_heard = odometer.metres and math.isclose(odometer.metres, self._spreader_unknown_m)
        spread = rated and not never_heard
        return {
            "distance_driven": kilometres(odometer.metres if driven else None),
            "time_driven": Quantity(odometer.moving_s if driven else None, SECOND),
            "distance_spread": kilometres(self._spread_m if spread else None),
            "time_spread": Quantity(self._spread_s if spread else None, SECOND),
            "spreading_unknown": kilometres(self._spreader_unknown_m if rated else None),
            "distance_in_gaps": kilometres(odometer.unseen_metres if driven else None),
            "time_without_track": Quantity(odometer.untracked_s if driven else None, SECOND),
            "distance_at_least": kilometres(odometer.least if driven else None),
            "distance_at_most": kilometres(odometer.most if driven else None),
            "vehicles": self.traffic.vehicles,
            "alarms": self.alarms.counts.total(),
            "gaps": self.gaps.count,
            "records": self.records,
        }

    def tables(self) -> list[Table]:
        return [
            Table("material", "Material", [use.cells() for use in self.uses]),
            self.road.table(self.uses),
            self.slippery.table(measured=bool(self.road.grip.buckets)),
            *self.traffic.tables(),
            *self.alarms.tables(),
            *self.gaps.tables(),
        ]

    def notes(self) -> Iterator[str]:
        if not self.records:
            yield "There are no records in this range."
            yield from self._clock_notes()
            return
        for spreader in self.spreaders.values():
            yield from spreader.notes()
        if self.spreaders and not self.odometer.fixes:
            yield "There is no track, so distances are unknown; check the `position` block."
        yield from self.road.notes()
        yield from self.traffic.notes()
        yield from self._clock_notes()
        yield from self.alarms.notes()

    def _clock_notes(self) -> Iterator[str]:
        dated, clock = self._dated, "a clock that neither GPS nor NTP had confirmed"
        if count := dated["corrected"]:
            yield f"The times of {counted(count, 'record')} come from {clock}, and are corrected."
        if count := dated["unverified"]:
            yield f"The times of {counted(count, 'record')} come from {clock}."
        if self._span.stepped:
            yield "A trusted clock leapt, so the records on one side of that have wrong times."
        elif not self.records and self._span.blurred:
            yield f"The records next to it come from {clock}, and may truly lie within it."
        inside = dated["between"] + dated["after"]
        if inside:
            yield (
                f"The times of {counted(inside, 'record')} are unknown: the clock was wrong, "
                "and neither GPS nor NTP put it right. They are shown next to those of another run."
            )
        if (outside := sum(run.records for run in self._undated) - inside) > 0:
            yield (
                f"This range may also hold some of {counted(outside, 'record')} whose times are "
                "unknown. They count in a later range, or in one without --until."
            )

    def _sort(self, row: Row) -> None:
        side = self._span.pass_by(row)
        if side > 0:
            self.gaps.outlasted = True
            return
        self.odometer.fixes += is_fix(row)
        if side < 0:
            self.gaps.recall(row)
        else:
            self._take(row)

    def _take(self, row: Row) -> None:
        self.gateway = row.gateway
        self.records += 1
        self._dated[row.dated] += 1
        first, last = self._periods.get(row.trusted, (row.time, row.time))
        self._periods[row.trusted] = min(first, row.time), max(last, row.time)
        self.gaps.take(row)
        if row.fact(RoadCondition):
            self.road.take(row)
            self.slippery.take(row)
        elif row.type.startswith("adec."):
            self.traffic.take(row)
        self.alarms.take(row)

    def _spreader(self, work: Work, name: str) -> Spreader:
        if name not in self.spreaders:
            self.spreaders[name] = Spreader(name, work.spreaders[name], self._span)
        return self.spreaders[name]

    def _sum(self, work: Work, items: Iterable[Stint | Amount]) -> None:
        for item in items:
            share, amounts = (
                (self._travel(item), item.amounts) if isinstance(item, Stint) else (1, [item])
            )
            for amount in amounts:
                self._spreader(work, amount.device).book(amount, share)

    def _travel(self, stint: Stint) -> float:
        """Returns the share of it that lies within the range."""
        leg = stint.leg
        if not (share := self.odometer.travel(leg)):
            return 0
        self.gaps.travel(leg)
        if (speed := leg.end.data["speed_mps"]) is not None:
            self.speed.add(leg.end.time, speed * 3.6)
        metres = share * leg.metres
        piece = Piece(point_of(leg.start), point_of(leg.end), metres)
        if leg.broken:
            self.route.add(piece._replace(unseen_m=metres))
        elif metres:
            spread, unknown = stint.spread * metres, stint.unknown * metres
            self.road.cover(stint.surfaces, metres)
            self._spread_m += spread
            self._spread_s += stint.spread * share * leg.moving_s
            self._spreader_unknown_m += unknown
            self.route.add(
                piece._replace(spread_m=spread, spreader_unknown_m=unknown, grip=stint.grip)
            )
        return share
