"""Turns one detector's replies into records: timed vehicles, alarms and summaries."""

import secrets
from collections.abc import Callable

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
from gateway.devices.adec.tally import Tally
from gateway.devices.base import Context
from gateway.records import Event

LONGEST_WINDOW = 70.0  # seconds since the last poll, beyond which a passing time would be a guess


def new_incident() -> str:
    return secrets.token_hex(6)


class Detector:
    def __init__(self, settings: DetectorSettings, summary: float | None, context: Context) -> None:
        self.settings = settings
        self.address = settings.address
        self.emptied_at: float | None = None
        """When its buffer was last read out: the vehicles of the next reply came after that."""
        self.on_incident: Callable[[Trigger, str], None] = lambda trigger, incident: None
        self._context = context
        self._key = f"detector {self.address}"
        self._previous: tuple[Vehicle, float] | None = None
        self._queue: tuple[float, str] | None = None
        self._interval = summary
        self._tally = self._new_tally(tasks.now())

    @property
    def ledger(self) -> Ledger:
        return Ledger(*self._context.state.get(self._key, ()))

    @property
    def absent(self) -> bool:
        return bool(self._context.memory.get(f"absent {self.address}"))

    def take(self, reply: Frame, at: float) -> bool:
        """False if the queue had no room, so that the reply must be asked for again."""
        events, after = ledger.enter(self.ledger, reply, self.settings)
        vehicles = [event for event in events if isinstance(event, Vehicle)]
        times = passing_times(vehicles, self._previous, self.emptied_at, at) if vehicles else []
        timed = iter(times)
        watched = self.emptied_at is not None and at - self.emptied_at <= LONGEST_WINDOW
        for index, event in enumerate(events):
            if isinstance(event, Vehicle):
                time, timing = next(timed)
                if watched:
                    update = {"passed_at": self._context.stamp(time).time, "timing": timing}
                    events[index] = event.model_copy(update=update)
            elif isinstance(event, Queue | WrongWay):
                events[index] = self._as_incident(event, at)
        if not self.emit(*events, at=at, after=after):
            return False
        for vehicle, (time, _) in zip(vehicles, times, strict=True):
            self._previous = (vehicle, time) if watched else None
            self.summarise(time)
            if self._tally:
                self._tally.add(vehicle)
                self._tally.occupied += 0 if self._queue else vehicle.occupancy_s
        for event in events:
            self._follow_up(event, at)
        return True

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
        if self._tally:
            self._tally.incomplete = True

    def summarise(self, until: float) -> None:
        """Record each interval that had ended by a time up to which the traffic is known."""
        while self._tally and until >= self._tally.ends:
            ended = self._tally.ends
            self.close_interval(ended)
            self._tally = self._new_tally(ended)

    def close_interval(self, at: float) -> None:
        if tally := self._tally:
            tally.incomplete |= self.absent or self.emptied_at is None
            self._count_queue_time(at)
            self.emit(tally.summary(self.settings, at))

    def _new_tally(self, at: float) -> Tally | None:
        return Tally(at, self._context.stamp(at).time, self._interval) if self._interval else None

    def _count_queue_time(self, until: float) -> None:
        if self._tally and self._queue:
            self._tally.occupied += max(0, until - max(self._queue[0], self._tally.began))

    def _as_incident(self, event: Queue | WrongWay, at: float) -> Event:
        if isinstance(event, WrongWay) or event.state == "start":
            return event.model_copy(update={"incident": new_incident()})
        if self._queue is None:  # it began before this connection
            return event
        began, incident = self._queue
        return event.model_copy(update={"incident": incident, "duration_s": round(at - began, 2)})

    def _follow_up(self, event: Event, at: float) -> None:
        match event:
            case Missed() if self._tally:
                self._tally.missed += event.count
            case Restart():
                self.mark_incomplete()
            case WrongWay(incident=str(incident)):
                self.on_incident("wrong_way", incident)
            case Queue(state="start", incident=str(incident)):
                self._queue = at, incident
                self.on_incident("queue", incident)
            case Queue():
                self._count_queue_time(at)
                self._queue = None
