"""Accounts for every vehicle by the lifetime counter, and notices changes of status. No I/O.

The counter belongs to the last vehicle of a reply. Against the counter saved with the last stored
vehicle, it tells which vehicles are new, which are repeated, and how many were never seen. A step
that no traffic could have made in the time since then shows another counter, as a spare has.

A detector repeats a reply until it is confirmed, for hours if need be, so the status in a reply may
be older than the one that we hold. Such a reply changes no status, except to raise an alarm that
has not been given.
"""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

from gateway.devices.adec import traffic
from gateway.devices.adec.codec import Frame
from gateway.devices.adec.events import Missed, Queue, Restart, Status, Unknown, Vehicle, WrongWay
from gateway.devices.adec.settings import DetectorSettings
from gateway.devices.adec.traffic import QUEUE, WRONG_WAY
from gateway.devices.adec.watch import Span
from gateway.devices.base import bit_names
from gateway.records import Event

COUNTER_RANGE = 2**32
LONGEST_WRAP = 1_000_000  # vehicles; no step beyond this is traffic, however long the time
FRESH_COUNT = 100_000  # a restarted counter beyond this did not start from zero
DENSEST = 1.5  # vehicles a second, which is twice what a full lane carries
BURST = 20  # vehicles that are believed however short the time
# A step that the time cannot explain is still counted up to these, as uncertain:
DOUBTFUL_STEP = 1_000  # a spare is seldom so near
UNTIMED_STEP = 10_000  # where the time is not known; some hours of a busy lane

_UNKNOWN = Span()


class Ledger(NamedTuple):
    """What is known of a detector. It is saved in the same commit as the events that change it."""

    counter: int | None = None
    last_vehicle: str | None = None
    """Its bytes, to tell a repeat from a restarted counter that has reached the same number."""
    status: int | None = None
    queue: bool = False
    alarmed: bool = False
    """Whether an old reply may still show a wrong-way flag whose alarm has been given."""
    counted: Sequence[Any] | None = None
    """A saved `Moment` at which the counter had not gone beyond `counter`."""
    queue_incident: str | None = None
    queue_began: Sequence[Any] | None = None
    """A saved `Moment`, if the queue's start was seen."""

    @property
    def queue_without_flag(self) -> bool:
        return self.queue and not (self.status or 0) & QUEUE

    def past_old_replies(self) -> "Ledger":
        """After a reply that is surely new."""
        return self._replace(alarmed=bool((self.status or 0) & WRONG_WAY))


def enter(
    ledger: Ledger,
    reply: Frame,
    detector: DetectorSettings,
    span: Span = _UNKNOWN,
    may_be_old: bool = False,
) -> tuple[list[Event], Ledger]:
    """The events in a reply that has a status, and the ledger after them.

    `span` is the time in which the counter can have moved.
    """
    who: dict[str, Any] = {"address": detector.address, "name": detector.name}
    status, events = reply.data[0], list[Event]()
    try:
        counter, entries = traffic.split(reply.data) if reply.is_traffic else (None, [])
    except ValueError:
        counter, entries = None, []
        events.append(Unknown(**who, hex=reply.data.hex()))
    vehicles = _without_queue_reports(ledger, counter, entries, status)
    queue = bool(status & QUEUE) or (bool(entries) and entries[-1] not in vehicles)
    if not reply.is_traffic:
        queue |= ledger.queue_without_flag
    elif may_be_old and ledger.status is not None:
        status, queue = ledger.status | (0 if ledger.alarmed else status & WRONG_WAY), ledger.queue

    if status != ledger.status:
        flags = bit_names(status, traffic.status_flags(detector.model))
        events.append(Status(**who, code=status, flags=flags))
    if queue != ledger.queue:
        events.append(Queue(**who, state="start" if queue else "end"))
    if counter is not None:
        events += _count(ledger, counter, vehicles, detector, span)
        last = ledger.last_vehicle if counter == ledger.counter else None
        ledger = ledger._replace(
            counter=counter, last_vehicle=vehicles[-1].hex() if vehicles else last
        )
    if status & ~(ledger.status or 0) & WRONG_WAY:
        events.append(WrongWay(**who))
    alarmed = ledger.alarmed or bool((status | (ledger.status or 0)) & WRONG_WAY)
    return events, ledger._replace(status=status, queue=queue, alarmed=alarmed)


def _without_queue_reports(
    ledger: Ledger, counter: int | None, entries: list[bytes], status: int
) -> list[bytes]:
    """An entry with speed 0 reports a queue (5.5.4), unless the counter has moved for it."""
    if counter is not None and ledger.counter is not None and not status & QUEUE:
        counted = counter - ledger.counter >= len(entries)
        if counted or (entries and entries[-1].hex() == ledger.last_vehicle):
            return entries
    return [entry for entry in entries if entry[0]]


def _is_another_counter(ledger: Ledger, step: int, vehicles: list[bytes], span: Span) -> bool:
    """`step` is how far the counter has gone forward, round its end if need be."""
    if step < len(vehicles) and ledger.last_vehicle:  # one of them should be the last that we have
        ours, theirs = bytes.fromhex(ledger.last_vehicle), vehicles[-step - 1]
        # The occupancy of a queue's last vehicle runs from a request, so a repeat may alter it.
        return ours[:2] + ours[4:] != theirs[:2] + theirs[4:]
    allowed = DOUBTFUL_STEP if span.certain else UNTIMED_STEP
    return step > min(allowed + DENSEST * span.seconds, LONGEST_WRAP)


def _count(
    ledger: Ledger, counter: int, vehicles: list[bytes], detector: DetectorSettings, span: Span
) -> Iterator[Event]:
    who: dict[str, Any] = {"address": detector.address, "name": detector.name}
    passed, uncertain = len(vehicles), False
    if ledger.counter is not None:
        passed = (counter - ledger.counter) % COUNTER_RANGE
        uncertain = passed > BURST + DENSEST * span.seconds * span.certain
        if _is_another_counter(ledger, passed, vehicles, span):
            yield Restart(**who, previous_counter=ledger.counter, counter=counter)
            from_zero = counter <= min(BURST + DENSEST * span.seconds, FRESH_COUNT)
            passed, uncertain = max(counter * from_zero, len(vehicles)), True
    if passed > len(vehicles):
        yield Missed(**who, count=passed - len(vehicles), uncertain=uncertain)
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
