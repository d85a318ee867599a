"""Holds the interlock's records against what happened in the cab."""

from collections import defaultdict

from tests.winter.world import RECOVERY

SAMPLES, ALARMS = (3, 4, 5), (3, 13)
SET_WITHIN = 3.0  # seconds: whole seconds are sent, from a clock that is itself a little off
READ_WITHIN = 12.0  # a reply may have waited behind an event that was sent four times


def findings(interlock, records):
    yield from _events(interlock, [record for record in records if record.type == "vbs.event"])
    yield from _clock(interlock, [record for record in records if record.type == "vbs.clock"])
    yield from _recovery(interlock, records)


def _events(interlock, records):
    """Events with one payload are matched to their records in order."""
    stored = defaultdict(list)
    for record in records:
        data = record.data
        stored[data["serial"], (data["device_time"] or "")[:19], data["code"]].append(record)
    previous = None
    for event in interlock.events:
        what = f"event {event.code} of {event.wall}"
        arrivals = [delivery.arrives for delivery in event.deliveries]
        mine = [r for r in stored[event.key] if arrivals and r.at < arrivals[-1] + 0.001]
        del stored[event.key][: len(mine)]
        if len(mine) > 1:
            yield interlock.finding(1, "an event is stored twice", what, mine[1].at)
        if mine:
            previous, record = event, mine[0]
            alcohol = event.micrograms / 1000 if event.code in SAMPLES else None
            held = alcohol, event.unit.handset, "alarm" if event.code in ALARMS else "routine"
            if (record.data["alcohol_mg_l"], record.data["tab_serial"], record.priority) != held:
                yield interlock.finding(2, "wrong value", str(record.data), record.at)
            if event.acknowledged and record.stored_at > event.acknowledged:
                yield interlock.finding(1, "acknowledged before it was stored", what, record.at)
        elif previous and previous.key == event.key:
            pass  # with all between them lost, nothing tells it from a resend
        elif event.acknowledged:
            yield interlock.finding(1, "acknowledged and not stored", what, event.acknowledged)
        elif any(map(interlock.must_be_stored, event.deliveries)):
            yield interlock.finding(1, "an event came whole and is lost", what, arrivals[-1])
    for record in (record for left in stored.values() for record in left):
        yield interlock.finding(2, "an event that was not sent", str(record.data), record.at)


def _clock(interlock, records):
    for at, error in interlock.clock_settings:
        if abs(error) > SET_WITHIN:
            yield interlock.finding(2, "its clock is set wrong", f"by {error:.0f} s", at)
    for record in records if interlock.world.zone and not interlock.listen_only else ():
        drifts = [drift for at, drift in _unit_at(interlock, record.at).drifts if at <= record.at]
        error = min(abs(record.data["drift_s"] - drift) for drift in drifts[-2:])
        if record.clock != "unverified" and error > READ_WITHIN:
            yield interlock.finding(2, "wrong drift", f"{record.data}, not {drifts[-1]}", record.at)


def _recovery(interlock, records):
    for shift in interlock.world.shifts:
        start, end = shift.calm + RECOVERY, shift.end - 15
        unit = _unit_at(interlock, start)
        for event in interlock.events:
            sent = start <= event.at and event.deliveries and event.deliveries[0].arrives < end
            heard = sent and any(delivery.intact for delivery in event.deliveries)
            if sent and not (heard if interlock.listen_only else event.acknowledged):
                yield interlock.finding(6, "an event is not taken", str(event.code), event.at)
        serials = [r.data["serial"] for r in records if r.type == "vbs.information" and r.at < end]
        if not interlock.listen_only and serials[-1:] != [unit.serial]:
            yield interlock.finding(6, "the unit is not identified", unit.serial, end)


def _unit_at(interlock, time):
    return [unit for unit in interlock.units if unit.fitted <= time][-1]
