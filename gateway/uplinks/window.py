"""The messages that a broker has yet to take, and which of them may go when. No I/O.

A broker over its rate limit refuses a message, or drops it without a word. Either way the message
goes again, ahead of new ones and at a slower pace. Silence alone proves nothing, since a link may
stall: a message counts as dropped only once a later one has been answered. If nothing is answered
at all, one message is repeated to bring that about.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import NamedTuple

from paho.mqtt.packettypes import PacketTypes
from paho.mqtt.reasoncodes import ReasonCode

from gateway.uplinks.base import SLOWEST_LINK, KeptError
from gateway.uplinks.pace import Pace

PATIENCE = 2.0  # for an answer, beyond two round trips; MQTT's order of answers is not always kept
DROPPING_PATIENCE = 0.5  # once the broker is known to limit the rate
ROUND_TRIP_DECAY = 0.9  # at each answer, of the slowest so far
TRIES = 15  # of one message, after which, and after the timeout, the rate is not the cause
PACKET_IDS = 65_535

QUOTA_EXCEEDED = ReasonCode(PacketTypes.PUBACK, identifier=0x97)

Confirmation = Callable[[ReasonCode], None]


@dataclass(eq=False, slots=True)
class Message:
    topic: str
    payload: bytes
    confirm: Confirmation
    retain: bool = False
    urgent: bool = False
    once: bool = False
    """Its sender repeats it if need be. If it gets no answer, it is told QUOTA_EXCEEDED."""
    alone: bool = False
    number: int = 0
    first_sent: float = 0.0
    packet_ids: list[int] = field(default_factory=list)
    settled: bool = False


class _Flight(NamedTuple):
    message: Message
    sent_at: float
    number: int


class Window:
    def __init__(
        self, size: int, timeout: float, pace: Pace, forget: Callable[[int], None]
    ) -> None:
        """`forget` is told each packet id whose answer is no longer awaited."""
        self.size = size
        self.broker_limit = PACKET_IDS
        """The most that the broker allows to be unanswered."""
        self.round_trip = 0.0
        self.urgent_waiting = 0
        self._timeout, self._pace, self._forget = timeout, pace, forget
        self._flights: dict[int, _Flight] = {}
        """By packet id, the oldest first."""
        self._dropped: dict[int, _Flight] = {}
        """An answer to one of these still counts."""
        self._again: list[Message] = []
        self._unsettled = self._alone = self._sent = self._newest_answered = self._repeats = 0
        self._last_heard = self._last_repeat = -math.inf

    @property
    def unanswered(self) -> list[Message]:
        messages = dict.fromkeys(flight.message for flight in self._flights.values())
        return [message for message in messages if not message.settled]

    @property
    def busy(self) -> bool:
        return bool(self._flights or self._again)

    def admits(self, message: Message, now: float) -> bool:
        """Whether a new message may go."""
        if not message.urgent:
            if self.urgent_waiting or self._again:
                return False
        elif any(each.urgent for each in self._again):
            return False
        has_place = message.once or self._unsettled - len(self._again) < self.size
        return has_place and self._has_room(message, now)

    def sent(self, message: Message, packet_id: int, now: float) -> None:
        if not message.packet_ids:
            message.number, message.first_sent = self._sent, now
            if not (self._unsettled or message.once):
                self._last_heard = now
            self._unsettled += not message.once
        message.packet_ids.append(packet_id)
        self._sent += 1
        self._alone += message.alone
        self._flights[packet_id] = _Flight(message, now, self._sent)
        self._pace.sent(now)

    def answered(self, packet_id: int, reason: ReasonCode, now: float) -> Message | None:
        late = self._dropped.pop(packet_id, None)
        if not (flight := late or self._land(packet_id)):
            return None
        message = flight.message
        self._last_heard, self._repeats = now, 0
        self._newest_answered = max(self._newest_answered, flight.number)
        self.round_trip = max(now - flight.sent_at, ROUND_TRIP_DECAY * self.round_trip)
        if reason.value == QUOTA_EXCEEDED.value and not message.once:
            self._turned_away(flight, now)
            return message
        if not reason.is_failure:
            self._pace.taken(flight.sent_at)
        self._settle(message, reason)
        return message

    def expire(self, now: float) -> list[Message]:
        """Note what was dropped. Returns the messages that are given up for that."""
        given_up, ahead = [], 0
        for packet_id, flight in list(self._flights.items()):
            message, overtaken = flight.message, flight.number < self._newest_answered
            ahead += 0 if overtaken else len(message.payload)
            waited = now - flight.sent_at - ahead / SLOWEST_LINK
            if waited > self._patience() and (overtaken or message.once or message.settled):
                self._land(packet_id)
                if message.once or message.settled:
                    self._forget(packet_id)
                else:
                    self._dropped[packet_id] = flight
                if message.once:
                    self._settle(message, QUOTA_EXCEEDED)
                    given_up.append(message)
                elif overtaken:
                    self._turned_away(flight, now)
        return given_up

    def repeat(self, now: float) -> Message | None:
        """A message that must go again at once."""
        if self._again:
            message = min(self._again, key=lambda each: (not each.urgent, each.number))
            has_place = self._unsettled - len(self._again) < self.size
            first = message.urgent or not self.urgent_waiting
            if first and has_place and self._has_room(message, now):
                self._again.remove(message)
                return message
        return self._probe(now)

    def failure(self, now: float) -> KeptError | None:
        size = sum(len(message.payload) for message in self.unanswered)
        if self._unsettled and now - self._last_heard > self._timeout + size / SLOWEST_LINK:
            return KeptError("the broker is connected and confirms nothing", answered=True)
        for message in self._again + self.unanswered:
            if len(message.packet_ids) > TRIES and now - message.first_sent > self._timeout:
                text = f"the broker keeps turning away {message.topic}; check its quotas"
                return KeptError(text, answered=True)
        return None

    def _probe(self, now: float) -> Message | None:
        """After a silence, the least of the unanswered. An alarm only if there is nothing else."""
        oldest = next((each for each in self._flights.values() if not each.message.once), None)
        if not oldest or len(self._flights) >= self.broker_limit:
            return None
        since = max(oldest.sent_at, self._last_heard, self._last_repeat)
        wait = self._patience() * 2**self._repeats + len(oldest.message.payload) / SLOWEST_LINK
        if now - since <= wait:
            return None
        self._repeats, self._last_repeat = self._repeats + 1, now
        waiting = (each for each in self.unanswered if not each.once)
        return min(waiting, key=lambda each: (each.urgent, len(each.payload)), default=None)

    def _patience(self) -> float:
        patience = DROPPING_PATIENCE if self._pace.rate else PATIENCE
        return min(patience, self._timeout / 3) + 2 * self.round_trip

    def _has_room(self, message: Message, now: float) -> bool:
        if self._alone or (message.alone and self._flights) or now < self._pace.due:
            return False
        return len(self._flights) < max(1, self.broker_limit - 1)  # the last is for a probe

    def _land(self, packet_id: int) -> _Flight | None:
        if flight := self._flights.pop(packet_id, None):
            self._alone -= flight.message.alone
        return flight

    def _turned_away(self, flight: _Flight, now: float) -> None:
        message = flight.message
        self._pace.turned_away(flight.sent_at, now)
        if not (message.settled or message in self._again or message in self.unanswered):
            self._again.append(message)

    def _settle(self, message: Message, reason: ReasonCode) -> None:
        if message.settled:
            return
        message.settled = True
        self._unsettled -= not message.once
        if message in self._again:
            self._again.remove(message)
        for packet_id in message.packet_ids if self._dropped else ():
            if packet_id in self._dropped and self._dropped[packet_id].message is message:
                del self._dropped[packet_id]
                self._forget(packet_id)
        message.confirm(reason)
