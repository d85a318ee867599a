"""Reads records for a report: those of its range, and what stood when the range began."""

import json
from collections.abc import Iterable, Iterator
from datetime import datetime, timedelta
from typing import Any, NamedTuple

from gateway.geo import Point
from gateway.spool import Selection, SpoolReader

# The newest record of each of these says how things stand.
_STANDING = (
    *("gateway.started", "gateway.stopped", "gateway.link", "gateway.position", "gateway.no_fix"),
    *("clearroads.configuration", "clearroads.layout", "clearroads.event"),
    *("clearroads.power_down", "clearroads.com_lost", "clearroads.hold"),
    *("adec.detector", "sunguide.station"),
)
_LOOK_BACK = tuple(timedelta(hours=hours) for hours in (1, 6, 24, 24 * 7))


class Row(NamedTuple):
    """A record without validation, which would take longer than all the arithmetic."""

    gateway: str
    seq: int
    device: str
    type: str
    alarm: bool
    time: datetime
    trusted: bool
    at: float
    """Seconds on a clock without the recorded steps, for durations."""
    position: dict[str, Any] | None
    data: dict[str, Any]

    @property
    def point(self) -> Point | None:
        return (self.position["lat"], self.position["lon"]) if self.position else None

    @property
    def part(self) -> str:
        """The device, or the detector or station on its line that the record is about."""
        data = self.data
        if "address" in data:
            return f"{self.device}: {data.get('name') or 'detector {address}'.format(**data)}"
        if "plc" in data and "unit" in data:
            return f"{self.device}: {data.get('name') or 'station {plc}/{unit}'.format(**data)}"
        return self.device


def rows(lines: Iterable[bytes]) -> Iterator[Row]:
    stepped = 0.0
    for record in map(json.loads, lines):
        if record["type"] == "gateway.clock":
            stepped += record["data"]["offset_s"]
        time = datetime.fromisoformat(record["time"])
        yield Row(
            gateway=record["gateway"],
            seq=record["seq"],
            device=record["device"],
            type=record["type"],
            alarm=record["priority"] == "alarm",
            time=time,
            trusted=record["clock"] != "unverified",
            at=time.timestamp() - stepped,
            position=record["position"],
            data=record["data"],
        )


def standing(reader: SpoolReader, since: datetime) -> list[Row]:
    """The last roles, totals, fix and link states before `since`, in order.

    Each start records them anew, so the search widens only until it has met one.
    """
    newest: dict[tuple[str, str], Row] = {}
    starts = [since - back for back in _LOOK_BACK]
    for start, end in zip([*starts, None], [since, *starts], strict=True):
        unplaced = not any(kind == "gateway.position" for _, kind in newest)  # the only stream here
        found = rows(reader.lines(Selection(start, end, types=_STANDING), streams=unplaced))
        newest = {(row.part, row.type): row for row in found} | newest
        if any(kind == "gateway.started" for _, kind in newest):
            break
    return sorted(newest.values(), key=lambda row: row.seq)
