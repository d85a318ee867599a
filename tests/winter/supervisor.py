"""Asks for reports, as a supervisor would, and holds them against what the truck really did."""

import itertools
import json
import time
from datetime import UTC, datetime
from unittest import mock

from click.testing import CliRunner

from gateway.cli.main import main
from tests.winter.device import Finding

# What docs/reports.md allows a figure, beyond its bounds.
DISTANCE_SHARE, DISTANCE_M = 0.03, 60.0
OUTAGE_S = 15.0
BATTERY_CLOCK_S = 25.0  # by which a later run that nothing confirms may be dated early
QUIET_S = 65.0  # a parked truck's records are a minute apart, so a power cut shows that much early


class Supervisor:
    def __init__(self, world):
        self.world, self.rng = world, world.random("supervisor")
        self._overnight = []

    def read_overnight(self):
        """The report of the shift that has just ended, to be read again after later ones."""
        world = self.world
        span = int(world.shifts[-1].start), int(world.now - BATTERY_CLOCK_S)
        runs = world.computer.runs
        last = [record for record in world.records if record.run == len(runs) - 1]
        # A sleeper has records in its queue, and a later fix may date what had no time till then.
        if not world.computer.process and any(each.clock != "unverified" for each in last):
            self._overnight.append((span, self._report(*span)))

    def check(self):
        world, rng = self.world, self.rng
        if not world.records:
            return
        for span, before in self._overnight:
            after = self._report(*span)
            meddled = any("moves the system clock" in text for _, _, text in world.story)
            if meddled and not _dated(after):  # a clock that is set to a likely time is believed
                continue
            for key in [key for key in before if key != "notes"]:
                if before[key] != after[key]:
                    old, new = before[key], after[key]
                    detail = f"{key}: {_only(old, new)} became {_only(new, old)}"
                    yield self._finding("a later boot changes a shift", detail, span)
        cuts = {int(rng.uniform(shift.start, shift.end + 40)) for shift in world.shifts * 2}
        cuts |= {int(shift.start) - 5 for shift in world.shifts[1:]}
        spans = list(itertools.pairwise([None, *sorted(cuts), None]))
        whole, parts = self._report(None, None), [self._report(*span) for span in spans]
        for name, figure in _FIGURES.items():
            total = sum(figure(part) for part in parts)
            if abs(total - figure(whole)) > 0.01:
                detail = (
                    f"{name}: {total:.3f} in parts cut at {sorted(cuts)}, {figure(whole)} whole"
                )
                yield self._finding("ranges do not add up", detail, (None, None))
        for span, report in [((None, None), whole), *zip(spans, parts, strict=True)]:
            yield from self._judge(span, report, calm=False)
        shift = rng.choice(world.shifts)
        span = int(shift.calm) + 61, int(shift.end) - 1
        yield from self._judge(span, self._report(*span), calm=True)

    def _report(self, since, until):
        arguments = ["report", "--spool", str(self.world.spool), "--format", "json"]
        for option, moment in (("--since", since), ("--until", until)):
            arguments += [option, datetime.fromtimestamp(moment, UTC).isoformat()] if moment else []
        if not (self.world.spool / "spool.db").exists():
            return {}
        with mock.patch.object(time, "time", return_value=self.world.now):
            return json.loads(CliRunner().invoke(main, arguments, catch_exceptions=False).stdout)

    def _judge(self, span, report, calm):
        """An open end of a range is the first or the last record."""
        records = self.world.records
        start, end = span[0] or records[0].at, span[1] or records[-1].at
        if not report["totals"]["records"] or start >= end:
            return
        dated = _dated(report)
        checks = [self._salt, self._distance, *[self._outages] * dated]
        for kind, detail in itertools.chain(
            *(c(report, start, end, calm and dated) for c in checks)
        ):
            yield self._finding(kind, detail, span)

    def _salt(self, report, start, end, calm):
        spreader = self.world.device("spreader")
        row = next((row for row in report["material"] if row["material"] == "solid"), None)
        if not (spreader and row and row["basis"] == "total"):
            if calm and spreader and spreader.has_roles:
                yield "no salt in a calm spell", str(report["notes"])
            return
        if spreader.had_a_twin and not calm:  # nothing tells its total from use in an outage
            return
        true, slack = spreader.used_kg(end) - spreader.used_kg(start), 2 * spreader.grain_kg + 5
        used = row["used_kg"]
        least, most = row.get("at_least_kg", used), row.get("at_most_kg", used)
        said = f"{used:.0f} kg, from {least} to {most}; truly {true:.0f}"
        if not _within(true, least, most, slack) or not _within(used, least, most, 0.01):
            yield "wrong salt", said
        elif calm and abs(used - true) > slack + 120:  # the controller may report every 15 s
            yield "vague salt in a calm spell", said
        elif used > true + slack + 120 and not report["notes"]:
            yield "too much salt without a note", said

    def _distance(self, report, start, end, calm):
        totals, true = report["totals"], self.world.truck.driven(start, end)
        if totals["distance_driven_km"] is None:
            return
        driven = totals["distance_driven_km"]
        least, most = (totals.get(f"distance_at_{side}_km", driven) for side in ("least", "most"))
        least, most = (km and 1000 * km for km in (least, most))
        slack = DISTANCE_SHARE * true + DISTANCE_M
        said = f"{1000 * driven:.0f} m, from {least} to {most}; truly {true:.0f}"
        if not _within(true, least, most, slack) or (
            _dated(report) and 1000 * driven > true + slack
        ):
            yield "wrong distance", said
        elif calm and abs(1000 * driven - true) > slack:
            yield "vague distance in a calm spell", said

    def _outages(self, report, start, end, calm):
        if report["left_out"].get("gaps"):
            return
        gaps = [
            (gap["source"], _seconds(gap["from"]), _seconds(gap["to"]) if gap["to"] else end, gap)
            for gap in report["gaps"]
            if gap["cause"] != "clock stepped"
        ]
        recording = self.world.computer.recording
        lost = {"gateway": recording}
        lost |= {each.name: each.cable.plugged for each in self.world.devices if not each.cable.tcp}
        for source, switch in lost.items():
            listed = [gap[1:3] for gap in gaps if gap[0] in (source, "gateway")]
            for first, last in _spells(switch, False, start, end):
                if (missing := last - first - _covered(listed, first, last)) > OUTAGE_S:
                    yield "outage not listed", f"{missing:.0f} s of {source} from {_text(first)}"
        for source, first, last, gap in gaps:
            running = _spells(recording, True, first + QUIET_S, last)
            false = source == "gateway" and sum(b - a for a, b in running) > OUTAGE_S and self._busy
            if (calm or false) and gap["cause"] != "no records":  # which says no more than that
                yield "outage that never was", str(gap)

    @property
    def _busy(self):
        """Only a track promises a record every minute."""
        position = self.world.device("position")
        return position and not any(part == "position" for _, part, _ in self.world.story)

    def _finding(self, kind, detail, span):
        since, until = (_text(each) if each else "-" for each in span)
        return Finding(5, kind, f"from {since} until {until}: {detail}", span[1] or self.world.now)


_FIGURES = {
    "records": lambda report: report["totals"]["records"],
    "alarms": lambda report: report["totals"]["alarms"],
    "vehicles": lambda report: report["totals"]["vehicles"] or 0,
    "distance": lambda report: report["totals"]["distance_driven_km"] or 0,
    "distance spread": lambda report: report["totals"]["distance_spread_km"] or 0,
    "distance in gaps": lambda report: report["totals"]["distance_in_gaps_km"] or 0,
    "salt": lambda report: sum(
        row["used_kg"]
        for row in report["material"]
        if row["basis"] == "total" and row["material"] == "solid"
    ),
}


def _dated(report):
    """False where the report says that some of its times cannot be relied on."""
    doubts = ("had confirmed.", "are unknown")
    return not any(doubt in note for note in report["notes"] for doubt in doubts if "time" in note)


def _only(these, others):
    """What differs in a part of a report."""
    if isinstance(these, dict):
        return {key: value for key, value in these.items() if others.get(key) != value}
    return [row for row in these if row not in others] if isinstance(these, list) else these


def _within(value, least, most, slack):
    return least - slack <= value and (most is None or value <= most + slack)


def _spells(switch, on, start, end):
    edges = [start, *(time for time in switch.changes if start < time < end), end]
    pairs = itertools.pairwise(edges)
    return [(a, b) for a, b in pairs if a < b and switch.was_on((a + b) / 2) == on]


def _covered(spans, first, last):
    covered = 0.0
    for start, end in sorted(spans):
        covered += max(0.0, min(end, last) - max(start, first))
        first = max(first, end)
    return covered


def _seconds(text):
    return datetime.fromisoformat(text).timestamp()


def _text(moment):
    return datetime.fromtimestamp(moment, UTC).strftime("%Y-%m-%dT%H:%M:%S")
