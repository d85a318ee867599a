"""One pass over the records, which hands each to the tallies that it concerns."""

import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta

from gateway.config import Config
from gateway.devices.clearroads.settings import ClearRoadsSettings
from gateway.position.settings import ReceiverSettings, TrackSettings
from gateway.reports.shift.alarms import Alarms
from gateway.reports.shift.gaps import Gaps
from gateway.reports.shift.history import Row
from gateway.reports.shift.measures import SECOND, Quantity, kilometres
from gateway.reports.shift.odometer import Leg, Odometer, point_of
from gateway.reports.shift.road import Road
from gateway.reports.shift.route import Piece, Route
from gateway.reports.shift.series import Series
from gateway.reports.shift.slippery import Slippery
from gateway.reports.shift.spreader import Meaning, Spreader, Use
from gateway.reports.shift.tables import Cells, Table
from gateway.reports.shift.traffic import Traffic
from gateway.units import counted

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


def _configured_spreaders(config: Config | None) -> Iterator[tuple[str, Spreader]]:
    for name, device in config.devices.items() if config else ():
        if isinstance(device, ClearRoadsSettings):
            meanings = {p.name: Meaning(p.role, p.unit) for p in device.parameters if p.role}
            yield name, Spreader(name, meanings)


class Summary:
    def __init__(self, request: Request, earlier: Iterable[Row], rows: Iterable[Row]) -> None:
        """`earlier` says how things stood when the range began."""
        position = request.config and request.config.position
        track = position.track if isinstance(position, ReceiverSettings) else TrackSettings()
        self.request = request
        self.gateway = request.config.id if request.config else None
        self.records = 0
        self.odometer = Odometer(track)
        self.route = Route()
        self.speed = Series()
        self.spreaders = dict(_configured_spreaders(request.config))
        self.road = Road()
        self.slippery = Slippery(request.slippery_below)
        self.traffic = Traffic()
        self.alarms = Alarms(request.breath_tests)
        self.gaps = Gaps(request.since, request.until)
        self._periods: dict[bool, Period] = {}
        self._unverified = 0
        self._spread_m = self._spread_s = self._spreader_unknown_m = 0.0

        for row in earlier:
            self.gaps.recall(row)
            self.odometer.take(row)
            self._tell_spreaders(row)
        for row in rows:
            self._take(row)
        self.slippery.finish()
        self.gaps.finish(datetime.now(UTC))

    @property
    def period(self) -> Period | None:
        """From the first record to the last, without those of a clock that was far out."""
        trusted, doubtful = self._periods.get(True), self._periods.get(False)
        if not (trusted and doubtful):
            return trusted or doubtful
        first, last = trusted
        near = [time for time in doubtful if first - time < PLAUSIBLE > time - last]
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
        driven = bool(odometer.fixes and self.records)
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
            return
        for spreader in self.spreaders.values():
            yield from spreader.notes()
        if self.spreaders and not self.odometer.fixes:
            yield "There is no track, so distances are unknown; check the `position` block."
        yield from self.road.notes()
        if self._unverified:
            yield (
                f"The times of {counted(self._unverified, 'record')} come from a clock that "
                "neither GPS nor NTP had confirmed."
            )
        yield from self.alarms.notes()

    def _take(self, row: Row) -> None:
        self.gateway = row.gateway
        self.records += 1
        self._unverified += not row.trusted
        first, last = self._periods.get(row.trusted, (row.time, row.time))
        self._periods[row.trusted] = min(first, row.time), max(last, row.time)
        self.gaps.take(row)
        if row.type == "md30.reading":
            self.road.take(row)
            self.slippery.take(row)
            return
        if row.type.startswith("adec."):
            self.traffic.take(row)
        self.alarms.take(row)
        self._tell_spreaders(row)
        if leg := self.odometer.take(row):
            self._travel(leg)

    def _tell_spreaders(self, row: Row) -> None:
        if row.type == "gateway.started":
            for each in self.spreaders.values():
                each.interrupt(row.at)
        elif row.type.startswith("clearroads.") and row.device not in self.spreaders:
            self.spreaders[row.device] = Spreader(row.device, {})
        if spreader := self.spreaders.get(row.device):
            spreader.take(row, self.road.surface.current(row.at))

    def _travel(self, leg: Leg) -> None:
        self.gaps.travel(leg)
        if (speed := leg.end.data["speed_mps"]) is not None:
            self.speed.add(leg.end.time, speed * 3.6)
        grip = self.road.travel(leg)
        piece = Piece(point_of(leg.start), point_of(leg.end), leg.metres)
        if leg.broken:
            self.route.add(piece._replace(unseen_m=leg.metres))
        elif leg.metres:
            surface = self.road.surface.current(leg.end.at)
            shares = [spreader.travel(leg, surface) for spreader in self.spreaders.values()]
            spread, unknown = max(shares, default=(0, 1))  # the busiest, where there are several
            piece = piece._replace(
                spread_m=spread * leg.metres, spreader_unknown_m=unknown * leg.metres, grip=grip
            )
            self._spread_m += piece.spread_m
            self._spread_s += spread * leg.moving_s
            self._spreader_unknown_m += piece.spreader_unknown_m
            self.route.add(piece)
