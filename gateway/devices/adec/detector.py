"""Turns one detector's replies into records: timed vehicles, alarms and summaries.

The ledger says what is new in a reply, and the watch says whether its time is known.
"""

import secrets
from collections.abc import Callable
from types import UnionType

from gateway import tasks
from gateway.devices.adec import ledger
from gateway.devices.adec.codec import Frame
from gateway.devices.adec.events import (
    Missed,
    Presence,
    Queue,
    Restart,
    Trigger,
    Vehicle,
    WrongWay,
)
from gateway.devices.adec.ledger import Ledger
from gateway.devices.adec.passing import passing_times
from gateway.devices.adec.settings import DetectorSettings
from gateway.devices.adec.summaries import Summaries
from gateway.devices.adec.traffic import BUFFER, FAULTS
from gateway.devices.adec.watch import Moment, Watch
from gateway.devices.base import Context
from gateway.records import Event

LONGEST_WINDOW = 70.0  # seconds between polls that are no lapse, where no bus's settings say


def new_incident() -> str:
    return secrets.token_hex(6)


class Detector:
    def __init__(
        self,
        settings: DetectorSettings,
        summary: float | None,
        context: Context,
        longest_wait: float = LONGEST_WINDOW,
    ) -> None:
        self.settings = settings
        self.address = settings.address
        self.watch = Watch(longest_wait)
        self.on_incident: Callable[[Trigger, str], None] = lambda trigger, incident: None
        self._context = context
        self._key = f"detector {self.address}"
        self._previous: tuple[Vehicle, float] | None = None
        self._counted = Moment.restored(self.ledger.counted)
        self._queue_began = Moment.restored(self.ledger.queue_began)
        now = tasks.now()
        self._summaries = Summaries(settings, summary, now, context.stamp) if summary else None
        if self._summaries and self.ledger.queue:
            self._summaries.begin_queue(now)

    @property
    def ledger(self) -> Ledger:
        return Ledger(*self._context.state.get(self._key, ()))

    @property
    def absent(self) -> bool:
        return bool(self._context.memory.get(f"absent {self.address}"))

    @property
    def emptied_at(self) -> float | None:
        return self.watch.emptied.at if self.watch.emptied else None

    def moment(self, at: float) -> Moment:
        return Moment.of(self._context.stamp(at), at)

    def take(self, reply: Frame, at: float, may_be_old: bool = False) -> bool:
        """False if the queue had no room, so that the reply must be asked for again."""
        before, watch, now = self.ledger, self.watch, self.moment(at)
        span = now.since(self._counted)
        events, after = ledger.enter(before, reply, self.settings, span, may_be_old)
        watched = watch.sees_traffic(now)
        times = self._time_vehicles(events, at) if watched else []
        if not watched and _any(events, Vehicle | Missed | Restart):
            after = after._replace(queue_began=None)  # one queue may have given way to another
        after = self._name_incidents(events, after, now)
        has_counter = reply.is_traffic and len(reply.data) > 1 and after.counter is not None
        if has_counter and watch.emptied and after.counter != before.counter:
            after = after._replace(counted=watch.emptied.saved)
        if not self.emit(*events, at=at, after=after):
            return False

        # A counter that restarts with no lapse before it shows an absence too short to notice.
        if (reply.is_traffic and not watched) or (
            _any(events, Restart) and watch.lost_since is None
        ):
            watch.note_lapse(now)
        if ((before.status or 0) | reply.data[0]) & FAULTS:
            watch.blind_until = at
        if not may_be_old:
            watch.note_status(now)
        elif reply.data[0] != after.status:
            watch.doubts_status = True
        self._count(events, times, now, at)
        self._follow_incidents(events, now, at)
        if has_counter:
            # An old reply has an old counter, so this is the last moment known to be before it.
            self._counted = watch.emptied or self._counted
            watch.lost_since = None if watched else watch.lost_since
        return True

    def note_poll(self, asked: Moment, now: Moment, fresh: bool) -> None:
        """A poll has been answered, and its reply taken."""
        self.watch.note_poll(asked, now, fresh)
        if fresh:
            self.emit(after=self.ledger.past_old_replies())
            self.summarise(asked.at or 0.0)

    def note_quiet(self, at: float) -> None:
        """A fresh E5. A queue that never raised its flag has no other way to end unseen."""
        if self.ledger.queue_without_flag:
            events: list[Event] = [
                Queue(address=self.address, name=self.settings.name, state="end")
            ]
            now = self.moment(at)
            after = self._name_incidents(events, self.ledger._replace(queue=False), now)
            if self.emit(*events, at=at, after=after):
                self._follow_incidents(events, now, at)

    def note_reset(self) -> None:
        """Its buffer may have been emptied."""
        self.watch.note_lapse(self.moment(tasks.now()))
        self.watch.doubts_status = True

    def emit(self, *events: Event, at: float | None = None, after: Ledger | None = None) -> bool:
        state = {self._key: after} if after and after != self.ledger else None
        return self._context.emit(*events, at=at, where=self.settings.where, state=state)

    def set_absent(self, absent: bool) -> None:
        if absent != self.absent:
            self._context.memory[f"absent {self.address}"] = absent
            presence = Presence(address=self.address, name=self.settings.name, answering=not absent)
            if absent:
                self._context.log.warning("a detector does not answer", detector=presence.detector)
            self.emit(presence)
            self.mark_incomplete()

    def mark_incomplete(self) -> None:
        if self._summaries:
            self._summaries.tally.incomplete = True

    def summarise(self, until: float) -> None:
        """Record each interval that had ended by a time up to which the traffic is known."""
        while self._summaries and until >= self._summaries.tally.ends:
            self.close_interval(self._summaries.tally.ends)

    def close_interval(self, at: float) -> None:
        if summaries := self._summaries:
            now, watch = self.moment(tasks.now()), self.watch
            watched = watch.sees_traffic(now) and watch.knows_status(now)
            faulty = bool((self.ledger.status or 0) & FAULTS)
            if self.absent or faulty or not watched or summaries.tally.began <= watch.blind_until:
                self.mark_incomplete()
            self.emit(summaries.close(at))

    def _time_vehicles(self, events: list[Event], at: float) -> list[float]:
        places = {n: event for n, event in enumerate(events) if isinstance(event, Vehicle)}
        if not places:
            return []
        times = passing_times(list(places.values()), self._previous, self.emptied_at, at)
        for (place, vehicle), (time, timing) in zip(places.items(), times, strict=True):
            update = {"passed_at": self._context.stamp(time).time, "timing": timing}
            events[place] = vehicle.model_copy(update=update)
        return [time for time, _ in times]

    def _name_incidents(self, events: list[Event], after: Ledger, now: Moment) -> Ledger:
        for place, event in enumerate(events):
            if not isinstance(event, Queue | WrongWay):
                continue
            late = not self.watch.knows_status(now)
            if isinstance(event, Queue) and event.state == "end":
                span = now.since(self._queue_began if after.queue_began else None)
                duration = round(span.seconds, 2) if span.certain and not late else None
                update = {"incident": after.queue_incident, "duration_s": duration}
                after = after._replace(queue_incident=None, queue_began=None)
            else:
                update = {"incident": (incident := new_incident())}
                if isinstance(event, Queue):
                    began = None if late else now.saved
                    after = after._replace(queue_incident=incident, queue_began=began)
            events[place] = event.model_copy(update=update | {"late": late})
        return after

    def _count(self, events: list[Event], times: list[float], now: Moment, at: float) -> None:
        """`times` are the vehicles' own, if those are known."""
        vehicles = [event for event in events if isinstance(event, Vehicle)]
        if vehicles:
            self._previous = (vehicles[-1], times[-1]) if times else None
        if not (summaries := self._summaries):
            return
        lost_since = self.watch.lost_since
        for missed in (event for event in events if isinstance(event, Missed)):
            if lost_since is None or len(vehicles) == BUFFER:  # perhaps since the last poll
                self.watch.blind_until = at
            if not missed.uncertain and (lost_since is None or summaries.holds(lost_since, at)):
                summaries.tally.missed += missed.count
        for vehicle, time in zip(vehicles, times, strict=False):
            self.summarise(time)
            summaries.add(vehicle)
        if not times and summaries.holds(self.watch.unread_since(now), at):
            for vehicle in vehicles:
                summaries.add(vehicle)

    def _follow_incidents(self, events: list[Event], now: Moment, at: float) -> None:
        for event in events:
            match event:
                case WrongWay(incident=str(incident)):
                    self.on_incident("wrong_way", incident)
                case Queue(state="start", incident=str(incident)):
                    self._queue_began = now
                    if self._summaries:
                        self._summaries.begin_queue(at)
                    self.on_incident("queue", incident)
                case Queue() if self._summaries:
                    self._summaries.end_queue(at)


def _any(events: list[Event], kind: type | UnionType) -> bool:
    return any(isinstance(event, kind) for event in events)
