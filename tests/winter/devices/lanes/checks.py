"""Holds one detector's records against what happened under it.

A vehicle has passed if the detector counted it. Of those that it could not see, the records owe
only that no summary of that time is marked complete.
"""

import base64
import bisect
import itertools
import math
from datetime import datetime

from tests.winter.devices.lanes.detector import QUEUE, WRONG_WAY

SETTLING = 30.0  # seconds after a mishap in which a silent detector may not have been tried again
DENSEST = 1.5  # vehicles a second: more than any lane carries
FAR_AHEAD = 200_000  # vehicles that cannot have passed in any outage of a winter


def _true_time(record, key):
    """A time in a record's data, freed of the error of the gateway's clock."""
    return datetime.fromisoformat(record.data[key]).timestamp() - record.time + record.at


class Audit:
    def __init__(self, bus, detector, records):
        self.bus, self.detector, self.records = bus, detector, records
        self.slack = bus.poll + 1.5 + bus.reply_timeout * (len(bus.detectors) + 2)
        """How far off docs/adec.md allows a time to be."""
        self.prompt = bus.delay < 0.2
        """A slower bus may be too slow to give times and complete summaries."""
        self._times = [vehicle.left for vehicle in detector.vehicles]
        self._calm = [(shift.calm + 60, shift.end - 10) for shift in bus.world.shifts]

    def findings(self):
        checks = self._vehicles, self._summaries, self._alarms, self._queues, self._status
        for rule, kind, detail, at in itertools.chain(*(check() for check in checks)):
            yield self.bus.finding(rule, kind, f"detector {self.detector.address}: {detail}", at)

    def _of(self, kind):
        return [record for record in self.records if record.type == f"adec.{kind}"]

    def _passed(self, start, end):
        first, last = (bisect.bisect(self._times, time) for time in (start, end))
        return self.detector.vehicles[first:last]

    def _is_calm(self, start, end):
        return any(first <= start and end <= last for first, last in self._calm)

    def _undisturbed(self, start, end):
        cable, computer = self.bus.cable, self.bus.world.computer
        needed = cable.open, cable.clean, computer.recording, computer.disk_answers
        return all(each.was_on(start - SETTLING, end) for each in (*needed, self.detector.working))

    def _heard(self, deliveries, start=0.0, end=math.inf):
        """Whether one arrived whole at a gateway that then had the time to store it."""
        computer = self.bus.world.computer
        return any(
            each.intact
            and start < each.arrives < end
            and computer.recording.was_on(each.arrives, each.arrives + 2)
            and computer.disk_answers.was_on(each.arrives, each.arrives + 2)
            for each in deliveries
        )

    def _vehicles(self):
        truth = self.detector.vehicles
        known = {(v.counter, v.speed, v.code, v.occupancy, v.gap): n for n, v in enumerate(truth)}
        stored, last, between = set(), None, []
        for record in self.records:
            data = record.data
            if record.type in ("adec.missed", "adec.restart"):
                between.append(record)
            if record.type != "adec.vehicle":
                continue
            times = round(data["occupancy_s"] * 100), round(data["gap_s"] * 100)
            index = known.get((data["counter"], data["speed_kmh"], data["class_code"], *times))
            if index is None or index in stored:
                kind = "no such vehicle" if index is None else "a vehicle twice"
                yield 2, kind, data, record.at
                continue
            stored.add(index)
            yield from self._passing_time(record, truth[index].left)
            if last is not None:
                yield from self._account(last, index, between, record.at)
            last, between = index, []
        for index, vehicle in enumerate(truth):
            # Vehicles may overrun the four places of a detector that a slow bus leaves waiting.
            overrun = len(self._passed(vehicle.left, vehicle.left + 2 * self.slack)) >= 4
            excused = index in stored or (overrun and not self.prompt)
            if not excused and self._is_calm(vehicle.left, vehicle.left):
                yield 6, "a vehicle lost in calm", vehicle, vehicle.left

    def _passing_time(self, record, left):
        if record.data["passed_at"]:
            if abs(error := _true_time(record, "passed_at") - left) > self.slack:
                yield 2, "wrong passed_at", f"{error:+.1f} s", record.at
        elif self.prompt and self._is_calm(left, left):
            yield 6, "no passed_at in calm", record.data, record.at

    def _account(self, first, last, records, at):
        """For the vehicles between two stored ones."""
        before, after = self.detector.vehicles[first], self.detector.vehicles[last]
        counts = [record.data for record in records if record.type == "adec.missed"]
        missed, passed = sum(each["count"] for each in counts), last - first - 1
        restarted = len(counts) < len(records)
        detail = f"{missed} missed of {passed}, between counters {before.counter}, {after.counter}"
        if before.life == after.life:
            if missed != passed or restarted:
                yield 3, "stored plus missed is not passed", detail, at
            return
        sure = sum(each["count"] for each in counts if not each.get("uncertain"))
        # A spare whose counter is ahead by no more than could have passed looks like the old one.
        earlier = self.detector.vehicles[max(0, first - 1)].left
        looks_alike = sure <= 20 + DENSEST * (at - earlier + SETTLING)
        unnoticed = (after.counter - before.counter - 1) % 2**32 == missed
        guessed = any(
            (one.type, other.type, one.at) == ("adec.restart", "adec.missed", other.at)
            and not other.data.get("uncertain")
            and other.data["count"] > passed
            for one, other in itertools.pairwise(records)
        )
        if missed >= FAR_AHEAD or guessed or not looks_alike:
            yield 3, "another counter taken for traffic", detail, at
        elif not (restarted or unnoticed):
            yield 3, "another counter goes unrecorded", detail, at

    def _summaries(self):
        covered = 0.0
        for record in self._of("summary"):
            data, start = record.data, _true_time(record, "start")
            end = start + data["duration_s"]
            most = self._passed(start - self.slack, end + self.slack)
            if (data["flow_per_h"] - 1) * data["duration_s"] / 3600 > len(most) + 0.01:
                yield 3, "a flow that never was", f"{len(most)} passed; {data}", record.at
            if start < covered - 1 or end > record.stored_at + 1:
                yield 3, "a summary of another time", data, record.at
            covered = end
            if not data["incomplete"]:
                if wrong := self._untrue(data, start, end):
                    yield 3, f"a complete summary {wrong}", data, record.at
            elif self.prompt and self._is_calm(start, end):
                whole = abs(data["duration_s"] - self.bus.summary) < 0.1
                if whole and not any(self._faults(start - SETTLING, end + self.slack)):
                    yield 6, "an incomplete summary in calm", data, record.at
        ends = [record.at for record in self._of("summary")]
        for start, end in self._calm:
            if not any(end - self.bus.summary - 10 < each < end + 10 for each in ends):
                yield 6, "no summaries in calm", "", start

    def _untrue(self, data, start, end):
        slack, detector = self.slack, self.detector
        least, most = (
            self._passed(start + slack, end - slack),
            self._passed(start - slack, end + slack),
        )
        if not len(least) <= data["count"] <= len(most) or data["missed"]:
            return "with a wrong count"
        if end - start <= 2 * slack:
            return None
        # An absence that fits between two polls cannot be noticed.
        changes = detector.working.changes
        for off, on in zip(changes[1::2], [*changes[2::2], math.inf], strict=False):
            if min(on, end) - max(off, start) > slack:
                return "of a detector that was off"
        for (began, bits), (ended, _) in itertools.pairwise([*detector.faults, (math.inf, 0)]):
            if bits and min(ended, end) - max(began, start) > slack:
                return "of a faulty detector"
        queues = [min(each.ended, end) - max(each.began, start) for each in detector.queues]
        queues = [max(0, seconds) for seconds in queues if seconds > -slack]
        occupied = data["occupancy_pct"] * data["duration_s"] / 100 - sum(queues)
        doubt = 0.1 + 2 * slack * len(queues)
        low, high = (sum(v.occupancy for v in some if v.gap) / 100 for some in (least, most))
        return None if low - doubt <= occupied <= high + doubt else "with a wrong occupancy"

    def _faults(self, start, end):
        faults = self.detector.faults
        first, last = (bisect.bisect(faults, (time,)) for time in (start, end))
        return [bits for _, bits in faults[first - 1 : last]]

    def _alarms(self):
        flags, alarmed = self.detector.flags, set()
        for record in self._of("wrong_way"):
            shown = [
                index
                for index, flag in enumerate(flags)
                if any(-0.1 < record.at - each.arrives < 1 for each in flag.shown)
            ]
            if fresh := [index for index in shown if index not in alarmed]:
                alarmed.add(fresh[0])
            else:
                yield 3, "a wrong-way alarm too many", record.data, record.at
        for index, flag in enumerate(flags):
            # Unless the flag could be seen down in between, two drivers look like one.
            fell = flags[index - 1].ended if index else 0.0
            apart = (
                not index
                or self._heard(self.detector.shown_down, fell, flag.began + self.bus.delay)
                or (flag.began - fell > 3 * self.slack and self._undisturbed(fell, flag.began))
            )
            # A flag that the detector drops by itself, or with its power, may never be shown.
            lasted = any(flag.began < end - 10 and end < flag.ended for _, end in self._calm)
            watched = flag.ended - flag.began > 2 * self.slack and self._undisturbed(
                flag.began, flag.began + 2 * self.slack
            )
            if index not in alarmed and apart and (lasted or watched or self._heard(flag.shown)):
                yield 3, "a wrong-way driver without an alarm", "", flag.began
            for time in flag.later_drivers if self.bus.clears else ():
                since = time - 4 * self.slack
                if flag.began < since and self._undisturbed(since, time):
                    yield 3, "a wrong-way flag left up hides the next driver", "", time
        for record in self._of("picture"):
            if base64.b64decode(record.data["jpeg_base64"]) not in self.detector.pictures:
                yield 2, "a picture that was never taken", record.data["incident"], record.at

    def _queues(self):
        queues, seen, start, index = self.detector.queues, set(), None, 0
        for record in self._of("queue"):
            data = record.data
            if (data["state"] == "start") == bool(start):
                yield 3, "a queue's records are out of turn", data, record.at
            elif start:
                queue = queues[index]
                if data["incident"] != start.data["incident"]:
                    yield 3, "a queue ends as another incident", data, record.at
                if record.at < queue.ended:
                    yield 3, "a queue ends early", data, record.at
                # One that follows within a poll or two cannot be told from the first.
                ends = [each.ended for each in queues[index:] if each.began < record.at]
                lasted, given = [end - queue.began for end in ends], data["duration_s"]
                # On some machines a step of the clock is all that shows of a sleep.
                stepped = abs(record.time - record.at - start.time + start.at) > 0.5
                timed = self.prompt and not stepped and record.clock == start.clock
                if given is None and timed and self._undisturbed(queue.began, record.at):
                    yield 6, "a queue without its duration", data, record.at
                elif given and all(abs(given - each) > 2 * self.slack for each in lasted):
                    yield 2, "a queue's duration is wrong", f"{lasted}; {data}", record.at
                start = None
            else:
                index = sum(queue.began < record.at - self.bus.delay for queue in queues) - 1
                if index < 0 or index in seen:
                    yield 3, "a queue too many", data, record.at
                    return
                seen.add(index)
                start = record

    def _status(self):
        """At the end of each calm, the last records tell how things stand."""
        for _, end in self._calm:
            since = end - 3 * self.slack
            codes = [each.data["code"] for each in self._of("status") if each.at < end]
            if not codes or codes[-1] & ~(WRONG_WAY | QUEUE) not in self._faults(since, end):
                yield (
                    2,
                    "the status is not recorded",
                    f"{self._faults(end, end)}, {codes[-1:]}",
                    end,
                )
            states = [each.data["state"] for each in self._of("queue") if each.at < end]
            near = [q for q in self.detector.queues if q.began < end and q.ended > since]
            standing = any(queue.began < since and queue.ended > end for queue in near)
            if standing != (states[-1:] == ["start"]) and (standing or not near):
                yield 3, "the queue's state is not recorded", states[-1:], end
