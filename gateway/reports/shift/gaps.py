"""The times for which the report has no data, and the records that it lacks."""

from collections import Counter
from datetime import datetime, timedelta
from typing import NamedTuple

from gateway.config import POSITION, SELF
from gateway.reports.shift.measures import SECOND, Quantity, duration
from gateway.reports.shift.tables import Cells, Table
from gateway.timeline import Row
from gateway.work.track import Leg

LISTED = 50  # the longest
FIRST_FIX = timedelta(seconds=5)  # a receiver that has a fix by then has lost nothing
QUIET_EDGE = timedelta(minutes=5)  # without any record, at either end of the range
MOMENT = timedelta(seconds=10)  # for which a part may be starting, or a range outlast a run
OUT_OF_ORDER = timedelta(seconds=10)  # near the range's ends, a record's neighbour may lie outside

_STEADY = ("md30.reading", "clearroads.event")  # their last one shows when a silence really began
_ABSENT = "records not in the spool, or dated outside the range"
_LOSSES = {
    "gateway.unreadable": "damaged frames",
    "gateway.wild_fixes": "wild fixes left out",
    "md30.missed": "readings missed",
    "adec.missed": "vehicles counted without their data",
}


class Gap(NamedTuple):
    start: datetime
    source: str
    cause: str
    detail: str | None = None
    end: datetime | None = None
    """None if it outlasts the records."""

    @property
    def seconds(self) -> float | None:
        """None also if the clock went back."""
        seconds = (self.end - self.start).total_seconds() if self.end else -1
        return seconds if seconds >= 0 else None


class Gaps:
    def __init__(self, since: datetime | None, until: datetime | None) -> None:
        self.listed: list[Gap] = []
        self.count = 0
        self.losses: Counter[tuple[str, str]] = Counter()
        self._since, self._until = since, until
        self._open: dict[tuple[str, str], Gap] = {}
        self._heard: dict[str, datetime] = {}
        self._last: Row | None = None
        """The latest sign that the gateway was running."""
        self._previous: Row | None = None
        """The latest record within the range."""
        self._tracking = False
        self._started: Row | None = None
        self._linked: set[str] = set()
        """The devices whose link has had a state since that start."""
        self.outlasted = False
        """Set if the gateway is known to have run on after the range."""

    def recall(self, row: Row) -> None:
        """Take a record from before the range."""
        self._follow(row)
        if row.type == "gateway.started" or not row.opens_a_run:
            self._last = row

    def take(self, row: Row) -> None:
        last, since = self._last, self._since
        quiet = MOMENT if row.opens_a_run else QUIET_EDGE
        if previous := self._previous:
            if row.seq > previous.seq + 1 and not (self._at_edge(previous) or self._at_edge(row)):
                self.losses[_ABSENT, SELF] += row.seq - previous.seq - 1
        elif since and row.time - since > quiet and not (last and row.resumes):
            self._add(Gap(since, SELF, "no records", end=row.time))
        if not row.opens_a_run and (stop := self._open.pop((SELF, "run"), None)):
            self._close(stop, row.time)  # the start has a wrong time, outside the range
        self.recall(row)
        self._previous = row

    def travel(self, leg: Leg) -> None:
        if leg.broken == "unexplained":
            detail = "fixes are missing, or one jumped"
            self._add(Gap(leg.start.time, POSITION, "track broken", detail, leg.end.time))

    def note_damage(self, records: int) -> None:
        """Unreadable records were seen only as holes in the numbering."""
        self.losses["records damaged in the spool", SELF] += records
        self.losses[_ABSENT, SELF] = max(0, self.losses[_ABSENT, SELF] - records)

    def finish(self, now: datetime) -> None:
        last, end = self._last, self._until and min(self._until, now)
        quiet = QUIET_EDGE if self.outlasted or end != self._until else MOMENT
        if last and end and end - last.time > quiet and (SELF, "run") not in self._open:
            self._add(Gap(last.time, SELF, "no records", end=end))
        for gap in self._open.values():
            if gap.cause != "stopped" or (end and end - gap.start > MOMENT):
                detail = "; ".join(filter(None, ("to the end", gap.detail)))
                self._add(gap._replace(detail=detail))
        self.listed.sort(key=lambda gap: gap.start)

    def tables(self) -> list[Table]:
        gaps: list[Cells] = [
            {
                "from": gap.start,
                "to": gap.end,
                "duration": Quantity(gap.seconds, SECOND),
                "source": gap.source,
                "cause": gap.cause,
                "detail": gap.detail,
            }
            for gap in self.listed
        ]
        losses: list[Cells] = [
            {"loss": what, "device": device, "count": count}
            for (what, device), count in self.losses.most_common()
            if count
        ]
        return [
            Table("gaps", "Gaps in the data", gaps, self.count - len(gaps), if_empty="None."),
            Table("losses", "Lost data", losses),
        ]

    def _follow(self, row: Row) -> None:
        data, last = row.data, self._last
        match row.type:
            case kind if kind in _STEADY:
                self._heard[row.device] = row.time
                if kind == "clearroads.event" and not data["stored"]:
                    self._end(row, "hold")
            case "gateway.started":
                if last and (SELF, "run") not in self._open:
                    self._end_all(last)
                    self._open[SELF, "run"] = Gap(last.time, SELF, "power cut or crash")
                self._end_all(row)
                self._started, self._linked = row, set()
            case "gateway.stopped":
                self._end_all(row)
                self._begin(row, "run", "stopped")
            case "gateway.link":
                self._follow_link(row)
            case "gateway.no_fix":
                self._begin(row, "fix", "no fix")
            case "gateway.position":
                self._tracking = True
                self._end(row, "fix")
            case "gateway.clock" if data["previous"]:
                self._follow_clock(row)
            case "adec.detector" | "sunguide.station" if data["answering"]:
                self._end(row, "answer")
            case "adec.detector" | "sunguide.station":
                self._begin(row, "answer", "not answering")
            case "clearroads.hold" if data["holding"]:
                self._begin(row, "hold", "on hold", "its strings come later, without a place")
            case "clearroads.raw":
                self.losses["strings that fit no layout", row.device] += 1
            case "gateway.dropped":
                reason = data["reason"].replace("_", " ")
                self.losses[f"records dropped: {reason}", row.device] += data["count"]
            case kind if kind in _LOSSES:
                self.losses[_LOSSES[kind], row.device] += data["count"]

    def _follow_clock(self, row: Row) -> None:
        if row.slept:
            fell_asleep = row.time - timedelta(seconds=row.slept)
            self._add(Gap(fell_asleep, SELF, "asleep", end=row.time))
            self._tracking = False
            self._heard.clear()
        if abs(step := row.data["offset_s"] - row.slept) >= 1:
            corrected = "unverified" in (row.data["previous"], row.data["source"])
            result = "times allow for that" if corrected else "earlier times are off by that"
            detail = f"{duration(abs(step))} {'forward' if step > 0 else 'back'}; {result}"
            self._add(Gap(row.time, SELF, "clock stepped", detail, row.time))

    def _follow_link(self, row: Row) -> None:
        state, heard = row.data["state"], self._heard.pop(row.device, row.time)
        if self._started and row.device not in self._linked and state != "down":
            heard = self._started.time
            if state == "up" and row.time - heard > MOMENT:
                self._add(Gap(heard, row.device, "not heard yet", end=row.time))
        self._linked.add(row.device)
        if state == "up":
            self._end(row, "link")
            if row.device == POSITION and not self._tracking:
                self._begin(row, "fix", "no first fix")
        else:
            began = row._replace(time=heard) if state == "silent" else row
            self._begin(began, "link", f"link {state}", row.data["reason"])

    def _begin(self, row: Row, what: str, cause: str, detail: str | None = None) -> None:
        self._open.setdefault((row.part, what), Gap(row.time, row.part, cause, detail))

    def _end(self, row: Row, what: str) -> None:
        if gap := self._open.pop((row.part, what), None):
            self._close(gap, row.time)

    def _end_all(self, row: Row) -> None:
        for gap in self._open.values():
            self._close(gap, row.time)
        self._open.clear()
        self._heard.clear()
        self._tracking = False

    def _close(self, gap: Gap, end: datetime) -> None:
        if gap.cause != "no first fix" or end - gap.start > FIRST_FIX:
            self._add(gap._replace(end=end))

    def _add(self, gap: Gap) -> None:
        if self._since:
            if gap.end and gap.end <= self._since:
                return
            gap = gap._replace(start=max(gap.start, self._since))
        self.count += 1
        self.listed.append(gap)
        if len(self.listed) > LISTED:
            self.listed.remove(min(self.listed, key=_weight))

    def _at_edge(self, row: Row) -> bool:
        edges = (edge for edge in (self._since, self._until) if edge)
        return any(abs(row.time - edge) < OUT_OF_ORDER for edge in edges)


def _weight(gap: Gap) -> float:
    return float("inf") if gap.seconds is None else gap.seconds
