"""Holds the road sensor's records against what it sent and what the road was."""

import itertools
from collections import defaultdict
from dataclasses import dataclass

from tests.winter.devices.road.firmware import FIELDS, Sent
from tests.winter.process import Stored
from tests.winter.world import RECOVERY

STEP = 1500.0  # of an unverified clock, which no gateway can tell from time that passed unseen
LONG_GAP = 3600.0  # after which ice must give a new alarm, if the gateway can tell the time


@dataclass
class Seen:
    """A stored reading, and the records that came with it."""

    record: Stored
    sent: Sent
    index: int
    missed: dict | None
    conditions: list | None
    change: Stored | None = None

    @property
    def knows_grip(self):
        return self.sent.values["grip"] is not None and not self.sent.status & 1


def findings(road, records):
    places = defaultdict(list)
    for index, sent in enumerate(road.sent):
        places[sent.count, sent.values["humidity_pct"]].append(index)
    seen, missed, conditions = [], None, None
    for record in records:
        data = record.data
        if record.type == "md30.missed":
            missed = data
        elif record.type == "md30.status":
            conditions = data["conditions"]
        elif record.type == "md30.slippery":
            seen[-1].change = record
        elif record.type == "md30.reading":
            alike = places[data["count"], data["humidity_pct"]]
            lags = [(abs(road.sent[i].delivery.arrives - record.at), i) for i in alike]
            if not lags or (seen and min(lags)[1] <= seen[-1].index):
                yield road.finding(2, "a reading that was not sent", str(data), record.at)
                return
            _, index = min(lags)
            seen.append(Seen(record, road.sent[index], index, missed, conditions))
            missed = None
    for check in (_values, _losses, _gaps, _alarms, _recovery):
        yield from itertools.islice(check(road, seen), 3)
    yield from _spares(road, records)


def _values(road, seen):
    for each in seen:
        sent, data = each.sent, each.record.data
        wanted = sent.values | {"unit": sent.sensor.id}
        for key, word in (("warnings", sent.warnings), ("errors", sent.errors)):
            wanted[key] = [field for bit, field in enumerate(FIELDS) if word >> bit & 1]
        for key, value in wanted.items():
            numbers = isinstance(value, float) and data[key] is not None
            if abs(data[key] - value) > 1e-4 if numbers else data[key] != value:
                detail = f"{key} is {data[key]}, not {value}"
                yield road.finding(2, "wrong value", detail, each.record.at)
        names = {condition["name"] for condition in each.conditions or ()}
        if ("not_ready" in names, "ambient_light" in names) != (
            bool(sent.status & 1),
            bool(sent.error_bits),
        ):
            yield road.finding(2, "wrong status", str(sorted(names)), each.record.at)


def _losses(road, seen):
    stored = {each.index for each in seen}
    for index, sent in enumerate(road.sent):
        at = sent.delivery.arrives
        if index not in stored and road.must_be_stored(sent.delivery):
            yield road.finding(2, "a reading is lost", f"count {sent.count}", at)


def _gaps(road, seen):
    """A gap across a restart of the gateway is told by `gateway.started`, and has no count."""
    for before, after in itertools.pairwise(seen):
        if before.record.run != after.record.run:
            continue
        start, end = before.record.at, after.record.at
        lost, due = after.index - before.index - 1, (end - start) / road.interval - 1
        rebooted = (before.sent.sensor, before.sent.boot) != (after.sent.sensor, after.sent.boot)
        count = after.missed["count"] if after.missed else 0
        if after.missed and not after.missed["estimated"]:
            right = count == lost
        elif not road.world.computer.awake.was_on(start, end):
            right = count <= max(lost, due) + 1  # an estimate may leave out the time asleep
        elif after.missed:
            right = abs(count - due) <= 1
        else:
            right = due < 1.5 or not (lost or rebooted)
        if not right:
            detail = f"{after.missed}, where {lost} were lost and {due:.1f} were due"
            yield road.finding(2, "wrong count of missed readings", detail, end)


def _alarms(road, seen):
    """A stretch counts once it was in plain view for the time to hold, and two readings more.

    Two icy stretches are one to any gateway that had no such view of the dry road between them.
    """
    patience = 2 * road.interval + 1.5
    alarmed, raised, last, since = set(), False, None, None
    for each in seen:
        sent, at = each.sent, each.record.at
        if (
            last
            and each.record.clock == "unverified"
            and each.record.time > last.record.time + STEP
        ):
            alarmed.clear()
        if each.change and each.change.data["state"] == "start":
            if not (sent.icy and each.knows_grip):
                yield road.finding(3, "a false slippery alarm", str(each.change.data), at)
            elif sent.stretch in alarmed:
                yield road.finding(3, "two alarms for one icy stretch", str(each.change.data), at)
            alarmed.add(sent.stretch)
            raised = True
        elif each.change:
            if sent.icy or not each.knows_grip:
                yield road.finding(3, "an alarm ends on the ice", str(each.change.data), at)
            raised = False
        if not each.knows_grip:
            continue
        gap = at - last.record.at if last else 0
        if gap > LONG_GAP and "unverified" not in (last.record.clock, each.record.clock):
            raised = False
        same = last and (last.record.run, last.sent.stretch) == (each.record.run, sent.stretch)
        if not same or gap > patience or not road.cable.open.was_on(last.record.at, at):
            since = at
        last = each
        if at - since >= road.hold + 2 * road.interval and sent.icy != raised:
            kind = "no alarm for an icy stretch" if sent.icy else "an alarm outlasts the ice"
            yield road.finding(3, kind, f"in view for {at - since:.1f} s", at)
            raised = sent.icy


def _recovery(road, seen):
    for shift in road.world.shifts:
        start, end = shift.calm + RECOVERY, shift.end - 3
        count = sum(start <= each.record.at < end for each in seen)
        pace = road.interval
        if road.mode == "poll":  # the next poll waits for the answer to the last
            answer = _sensor_at(road, start).answer_time + 2 * road.cable.latency
            pace = max(pace, answer + 780 / road.cable.baud)
        if abs(count - (end - start) / pace) > 1 + 0.03 * count:
            detail = f"{count} in {end - start:.0f} s"
            yield road.finding(6, "readings do not come at the interval", detail, start)


def _spares(road, records):
    for shift in road.world.shifts:
        at = shift.calm + RECOVERY
        sensor = _sensor_at(road, at)
        serials = [r.data["serial"] for r in records if r.type == "md30.identity" and r.at < at]
        if serials[-1:] != [sensor.serial]:
            yield road.finding(2, "wrong identity", f"{serials[-1:]}, not {sensor.serial}", at)
        if road.offset and not any(when < at for when in sensor.writes):
            yield road.finding(2, "a parameter is not set", sensor.serial, at)


def _sensor_at(road, time):
    return [sensor for sensor in road.sensors if sensor.fitted <= time][-1]
