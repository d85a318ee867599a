"""Holds the time and the place of every record against the bounds in docs/position.md."""

import bisect
import itertools
import math
from typing import NamedTuple

GPS_BOUND, NTP_BOUND = 1.5, 0.1  # seconds
PLACE_BOUND = 20.0  # metres, beyond the distance driven while the fix was on its way or stood
ON_ITS_WAY = 1.0  # seconds from an epoch to its first sentence, at most
PROJECTED, MAX_AGE = 2.0, 5.0  # seconds
SETTLING = 8.0  # seconds of prompt fixes, after which the gateway knows what they can tell it
REMEMBERED = 130.0  # seconds for which a step of the receiver's clock may pass for lateness


class Sample(NamedTuple):
    """What a record made at this moment would have had."""

    time: float
    clock: str
    position: dict | None
    at: float
    type: str = "sample"


class Spans:
    """The times at which all of some switches were on."""

    def __init__(self, *switches):
        edges = sorted({time for each in switches for time in each.changes})
        self.spans = [
            (start, end)
            for start, end in itertools.pairwise([*edges, math.inf])
            if all(each.was_on(start) for each in switches)
        ]

    def cover(self, start, end):
        index = bisect.bisect_right(self.spans, (start, math.inf)) - 1
        return index >= 0 and end < self.spans[index][1]

    def settled(self, after):
        """When they had next been on for long enough."""
        ends = ((max(start, after) + SETTLING, end) for start, end in self.spans)
        return next((time for time, end in ends if time < end), math.inf)


class Checks:
    def __init__(self, receiver, records):
        self.receiver, self.world, self.records = receiver, receiver.world, records
        cable = receiver.cable
        heard = (self.world.computer.recording, cable.open, cable.clean, receiver.fixed)
        self.heard, self.prompt = Spans(*heard), Spans(*heard, receiver.prompt)
        self.timed = Spans(
            *heard, receiver.prompt, receiver.sky, receiver.dated, receiver.tells_time
        )
        self.track = [each for each in records if each.type == "gateway.position"]
        self.steps = [time for time, _, text in self.world.story if "moves the system" in text]
        self.doubts = list(self._doubts())

    def findings(self):
        for record in [*self.world.records, *self.receiver.samples]:
            yield from self._time(record)
            yield from self._place(record)
            yield from self._flow(record)
        yield from self._track()
        yield from self._wild_counts()
        yield from self._jumps()

    def _find(self, rule, kind, record, detail=""):
        return self.receiver.finding(rule, kind, f"{record.type} {detail}", record.at)

    def _firmware(self, time):
        return [firmware for since, firmware in self.receiver.builds if since <= time][-1]

    def _doubts(self):
        """Seconds by which no gateway could date the fixes: (size, from, until, of places too)."""
        for spell in self.receiver.late:
            # Lateness shows only against prompt fixes that came just before it.
            before = self.prompt.cover(spell.start - SETTLING, spell.start - 0.001)
            overlaps = sum(o.start < spell.end and spell.start < o.end for o in self.receiver.late)
            # A correction among late sentences cannot be told from their lateness.
            overlaps += sum(spell.start <= o.end <= spell.end for o in self.receiver.leaps)
            if not (before and overlaps == 1 and self.heard.cover(spell.start, spell.end)):
                yield from self._until_settled(spell.size, spell.start, spell.end)
        for spell in self.receiver.leaps:
            # Nothing tells of a wrong count of leap seconds, until the receiver corrects it.
            yield abs(spell.size), spell.start, self.timed.settled(spell.end), False
            if not self.prompt.cover(spell.end - 3, spell.end + 3):  # and the step was not seen
                yield from self._until_settled(
                    abs(spell.size), spell.end - 1, spell.end + REMEMBERED
                )

    def _until_settled(self, size, start, end):
        """Any prompt fixes put the place right. The time needs ones with a date."""
        placed = self.prompt.settled(end)
        yield size, start, placed, True
        yield size, placed, self.timed.settled(end), False

    def _doubt(self, time, of_place):
        return sum(
            size
            for size, start, end, places in self.doubts
            if start - 3 <= time <= end and (places or not of_place)
        )

    def _time(self, record):
        error = record.time - record.at
        bound = {"gps": GPS_BOUND, "ntp": NTP_BOUND}.get(record.clock, math.inf)
        if abs(error) > bound and abs(error) > bound + self._doubt(record.at, False):
            size = "by years" if abs(error) > 3e7 else "by a sleep" if error < -4 else "by seconds"
            yield self._find(4, f"{record.clock} time wrong {size}", record, f"{error:+.2f} s")

    def _lag(self, time):
        """From an epoch until its first sentence is in, which no gateway can know."""
        if not self.heard.cover(time - SETTLING, time):
            return ON_ITS_WAY + 0.3  # that sentence may have been lost
        cable = self.receiver.cable
        on_the_line = 0.2 if self.receiver.gpsd else 820 / cable.baud
        return self._firmware(time)["seconds until it speaks"] + on_the_line + cable.latency + 0.02

    def _place(self, record):
        place, truck, at = record.position, self.world.truck, record.at
        if not place or place["source"] == "fixed":
            return
        miss, age = truck.miss(at, place["lat"], place["lon"]), place["fix_age_s"]
        if not 0 <= age <= MAX_AGE:
            yield self._find(4, "a stale position", record, f"{age} s")
        if miss <= 8:
            return
        moves = (place["speed_mps"] or 0) >= 1 and place["heading_deg"] is not None
        doubt = self._doubt(at, True)
        unknown = self._lag(at) + max(0, age - PROJECTED * moves) + doubt
        fastest = max(truck.at(at - back).speed for back in (0, age, age + unknown))
        spells = self.receiver.reckoned
        drift = max((s.size for s in spells if s.start <= at <= s.end + age + 2 + doubt), default=0)
        # The bound allows for a wandering receiver, or for projecting into a bend.
        straight = fastest > 10 and age < 1 and not doubt and self._steady(at - 4, at)
        bound = (8 if straight else PLACE_BOUND) + fastest * unknown + drift
        if miss > bound and not self._unknowably_wild(record, age + doubt):
            kind = "a wild position" if miss > 200 else "a position beyond its bound"
            yield self._find(4, kind, record, f"{miss:.0f} m off, not {bound:.0f}; age {age} s")

    def _steady(self, start, end):
        before, after = self.world.truck.at(start), self.world.truck.at(end)
        return abs(before.speed - after.speed) + abs(before.heading - after.heading) < 1

    def _unknowably_wild(self, record, age):
        """With no fixes just before it, a wild one shows only by those that follow."""
        for spell in self.receiver.wild:
            if spell.start <= record.at <= spell.end + age + 3:
                alone = spell.size == 1 and self.prompt.cover(spell.start + 0.9, spell.end + 3)
                if record.type == "gateway.position" and alone:
                    return False
                return not self.heard.cover(spell.start - 4, spell.start + 1)
        return False

    def _flow(self, record):
        """While fixes come, a record has a position, a speed and a trusted time."""
        at = record.at
        if not self.prompt.cover(at - SETTLING, at + 1.5):
            return
        if any(spell.start <= at <= spell.end + SETTLING for spell in self.receiver.wild):
            return
        said = self._firmware(at).get("sentences", "RMC")
        # A step of the system clock may be a sleep, so the next fixes must confirm time and place.
        place, moved = record.position, any(0 <= at - each <= SETTLING for each in self.steps)
        if not place:
            if record.type in ("sample", "gateway.position", "md30.reading") and not moved:
                yield self._find(6, "no position while fixes come", record)
        elif place["source"] != "fixed" and ("RMC" in said or "VTG" in said):
            speed, true = place["speed_mps"], self.world.truck.at(at).speed
            if speed is None or abs(speed - true) > 5 + 2 * self._doubt(at, True):
                yield self._find(2, "speed lost or wrong", record, f"{speed}, not {true:.1f}")
        if record.clock == "unverified" and self.timed.cover(at - SETTLING, at) and not moved:
            yield self._find(6, "no trusted time while fixes come", record)

    def _track(self):
        for before, after in itertools.pairwise(self.track):
            if after.at < before.at - 0.001:
                yield self._find(4, "the track is out of order", after)
        for record in self.track:
            lag = ON_ITS_WAY + 0.3 + self._doubt(record.at, True)
            spells = self.receiver.reckoned
            surely = any(s.start + lag <= record.at < s.end - lag for s in spells)
            perhaps = any(s.start - lag <= record.at < s.end + lag for s in spells)
            if record.data["estimated"] not in (surely, perhaps):
                yield self._find(2, "`estimated` is wrong", record)
        times = [record.at for record in self.track]
        for start, end in self.prompt.spans:
            inside = times[bisect.bisect(times, start) : bisect.bisect(times, end)]
            for before, after in itertools.pairwise([start + 3, *inside, end - 5]):
                if after - before > 70 or self.world.truck.driven(before, after) > 250:
                    yield self.receiver.finding(6, "a hole in the track", "", before)
        for shift in self.world.shifts:
            if not self.heard.cover(shift.calm + 60, shift.end):
                yield self.receiver.finding(6, "the receiver is not heard", "", shift.calm + 60)

    def _wild_counts(self):
        counts = [each for each in self.records if each.type == "gateway.wild_fixes"]
        for spell in self.receiver.wild:
            near = [r.data["count"] for r in counts if spell.start <= r.at <= spell.end + 20]
            others = any(0 < abs(o.start - spell.start) < 40 for o in self.receiver.wild)
            known = self.prompt.cover(spell.start - 30, spell.end + 20) and not others
            if known and sum(near) != spell.size:
                detail = f"{sum(near)} of {spell.size}"
                yield self.receiver.finding(4, "wild fixes miscounted", detail, spell.start)
        for record in counts:
            if not any(-1 <= record.at - spell.start < 40 for spell in self.receiver.wild):
                yield self._find(4, "good fixes left out as wild", record)

    def _jumps(self):
        """Within a run, record times jump only as the clock's records say."""
        for _, records in itertools.groupby(self.world.records, lambda record: record.run):
            error, since = None, 0.0
            for record in records:
                now = record.time - record.at
                if error is not None and record.type == "gateway.clock":
                    error += record.data["offset_s"] - record.data.get("slept_s", 0)
                if error is not None and abs(now - error) > 0.6 + 5e-5 * abs(record.at - since):
                    yield self._find(4, "an unrecorded jump", record, f"{now - error:+.1f} s")
                error, since = now, record.at
