"""Holds the barrier's records against the hits that there were."""

from collections import defaultdict

from tests.winter.world import RECOVERY

STATES = ("normal", "event", "failed")
SET_WITHIN = 3.0  # seconds: whole seconds are sent, from a clock that is itself a little off
SAME_MOMENT = 0.005


def findings(barrier, records):
    by_station = defaultdict(list)
    for record in records:
        if "unit" in record.data:
            by_station[record.data["plc"], record.data["unit"]].append(record)
    for address in barrier.stations:
        yield from _alarms(barrier, address, by_station[address])
        yield from _statuses(barrier, address, by_station.pop(address))
    for record in (record for left in by_station.values() for record in left):
        yield barrier.finding(2, "a station that is not there", str(record.data), record.at)
    for at, error in barrier.clock_settings:
        if abs(error) > SET_WITHIN:
            yield barrier.finding(2, "its clock is set wrong", f"by {error:.0f} s", at)


def _alarms(barrier, address, records):
    trips = [trip for trip in barrier.trips if trip.address == address]
    replies = barrier.stations[address].replies
    alarms = defaultdict(list)
    for record in (record for record in records if record.type == "sunguide.event"):
        if record.data["found_by"] == "poll":
            causes = [trip for delivery, _, trip in replies if _brought(delivery, record)]
        else:
            causes = [t for t in trips if any(_brought(each, record) for each in t.messages)]
            held = [(trip.wall.isoformat(), trip.test) for trip in causes]
            if held != [((record.data["device_time"] or "")[:19], record.data["test"])]:
                yield barrier.finding(2, "wrong value", str(record.data), record.at)
        if record.priority == "alarm":
            alarms[causes[0] if causes else None].append(record)
    for record in alarms[None]:
        yield barrier.finding(3, "a false alarm", str(record.data), record.at)
    for before, trip in zip([None, *trips], trips, strict=False):
        raised, told = alarms[trip], any(map(barrier.must_be_stored, trip.messages))
        heard = [(d, cause) for d, _, cause in replies if barrier.must_be_stored(d)]
        found = [delivery.arrives for delivery, cause in heard if cause is trip]
        # A poll cannot tell one trip from the last, unless another has seen the reset between them.
        parted = not before or any(
            not cause and before.at + 10 < d.arrives < trip.at for d, cause in heard
        )
        if len(raised) > 1:
            yield barrier.finding(3, "two alarms for one hit", str(address), raised[1].at)
        elif trip.test:  # nor can it tell a test from a hit, if the test's message has not come
            if raised and any(map(barrier.must_be_stored, trip.messages[:1])):
                yield barrier.finding(3, "an alarm for a test", str(address), raised[0].at)
        elif not raised and (told or (found and parted)):
            yield barrier.finding(3, "no alarm for a hit", str(address), (found or [trip.at])[0])


def _statuses(barrier, address, records):
    replies = barrier.stations[address].replies
    statuses = [record for record in records if record.type == "sunguide.status"]
    for record in statuses:
        if _state(record) not in [state for d, state, _ in replies if _brought(d, record)]:
            yield barrier.finding(2, "wrong status", str(record.data), record.at)
    for shift in barrier.world.shifts:
        start, end = shift.calm + RECOVERY, shift.end - 3
        polls = [(d.arrives, state) for d, state, _ in replies if start <= d.arrives < end]
        turn = max(barrier.poll, 1.5 * len(barrier.stations))
        if len(polls) < (end - start) // (2 * turn):
            yield barrier.finding(6, "a station is not polled", f"{address}: {len(polls)}", start)
        for at, state in polls:
            if [_state(r) for r in statuses if r.at < at + SAME_MOMENT][-1:] != [state]:
                yield barrier.finding(6, "a status is not recorded", str(address), at)
                break


def _state(record):
    return bytes(STATES.index(record.data[part]) for part in ("lamp", "switch"))


def _brought(delivery, record):
    return abs(delivery.arrives - record.at) < SAME_MOMENT
