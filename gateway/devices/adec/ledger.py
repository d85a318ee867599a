"""Accounts for every vehicle by the lifetime counter, and notices changes of status. No I/O.

The counter belongs to the last vehicle of a reply. Against the counter saved with the last stored
vehicle, it tells which vehicles are new, which are repeated, and how many were never seen.
"""

from collections.abc import Iterator
from typing import Any, NamedTuple

from gateway.devices.adec import traffic
from gateway.devices.adec.codec import Frame
from gateway.devices.adec.events import Missed, Queue, Restart, Status, Unknown, Vehicle, WrongWay
from gateway.devices.adec.settings import DetectorSettings
from gateway.devices.adec.traffic import QUEUE, WRONG_WAY
from gateway.devices.base import bit_names
from gateway.records import Event

COUNTER_RANGE = 2**32
LONGEST_WRAP = 1_000_000  # vehicles; a counter further back than this has restarted, not wrapped
FRESH_COUNT = 100_000  # a restarted counter beyond this did not start from zero


class Ledger(NamedTuple):
    """What is known of a detector. It is saved in the same commit as the events that change it."""

    counter: int | None = None
    last_vehicle: str | None = None
    """Its bytes, to tell a repeat from a restarted counter that has reached the same number."""
    status: int | None = None
    queue: bool = False


def enter(ledger: Ledger, reply: Frame, detector: DetectorSettings) -> tuple[list[Event], Ledger]:
    """The events in a reply that has a status, and the ledger after them."""
    who: dict[str, Any] = {"address": detector.address, "name": detector.name}
    status, events = reply.data[0], list[Event]()
    try:
        counter, entries = traffic.split(reply.data) if reply.is_traffic else (None, [])
    except ValueError:
        counter, entries = None, []
        events.append(Unknown(**who, hex=reply.data.hex()))
    vehicles = _without_queue_reports(ledger, counter, entries, status)
    queue = bool(status & QUEUE) or (bool(entries) and entries[-1] not in vehicles)

    if status != ledger.status:
        flags = bit_names(status, traffic.status_flags(detector.model))
        events.append(Status(**who, code=status, flags=flags))
    if queue != ledger.queue:
        events.append(Queue(**who, state="start" if queue else "end"))
    if counter is not None:
        events += _count(ledger, counter, vehicles, detector)
        last = ledger.last_vehicle if counter == ledger.counter else None
        ledger = ledger._replace(
            counter=counter, last_vehicle=vehicles[-1].hex() if vehicles else last
        )
    if status & ~(ledger.status or 0) & WRONG_WAY:
        events.append(WrongWay(**who))
    return events, ledger._replace(status=status, queue=queue)


def _without_queue_reports(
    ledger: Ledger, counter: int | None, entries: list[bytes], status: int
) -> list[bytes]:
    """An entry with speed 0 reports a queue (5.5.4), unless the counter has moved for it."""
    if counter is not None and ledger.counter is not None and not status & QUEUE:
        counted = counter - ledger.counter >= len(entries)
        if counted or (entries and entries[-1].hex() == ledger.last_vehicle):
            return entries
    return [entry for entry in entries if entry[0]]


def _count(
    ledger: Ledger, counter: int, vehicles: list[bytes], detector: DetectorSettings
) -> Iterator[Event]:
    who: dict[str, Any] = {"address": detector.address, "name": detector.name}
    passed = len(vehicles)
    if ledger.counter is not None:
        passed = (counter - ledger.counter) % COUNTER_RANGE
        went_back = counter < ledger.counter and passed > LONGEST_WRAP
        known = vehicles[-passed - 1].hex() if passed < len(vehicles) else None
        # Only so few can be a count that has started again and caught up with the old one.
        replaced = known and ledger.last_vehicle not in (None, known) and counter <= traffic.BUFFER
        if went_back or replaced:
            yield Restart(**who, previous_counter=ledger.counter, counter=counter)
            passed = max(counter if counter <= FRESH_COUNT else 0, len(vehicles))
    if passed > len(vehicles):
        yield Missed(**who, count=passed - len(vehicles))
    for behind in reversed(range(min(passed, len(vehicles)))):
        passage = traffic.read_passage(vehicles[-behind - 1])
        lane = passage.lane
        yield Vehicle(
            **who,
            counter=(counter - behind) % COUNTER_RANGE,
            speed_kmh=passage.speed_kmh,
            class_code=passage.class_code,
            class_name=traffic.classes(detector.model).get(passage.class_code),
            occupancy_s=passage.occupancy_s,
            gap_s=passage.gap_s,
            length_m=passage.length_m,
            lane_position=None if lane is None else traffic.LANE_POSITIONS.get(lane, lane),
            stamp_s=passage.stamp_s,
        )
