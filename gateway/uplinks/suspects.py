"""Finds the messages at which a broker hangs up, so that the others can flow. No I/O.

Whatever was unconfirmed when a connection ended is suspect. A message on such a topic then travels
alone, until one is answered. If the connection keeps ending at it, the topic is barred for a while.
Where the message was larger than any that the broker has taken, only those as large are barred.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

from gateway.tasks import Backoff

HANG_UPS = 3  # in a row at one topic, since a weak link also ends a connection at any message
STATED_HANG_UPS = 2  # if the broker says "not authorised", which an expired token also brings
SMALL = 1000  # bytes, which no broker finds too many
BARRED_DELAYS = 15.0, 240.0  # each try costs a connection; the feeder's retries are 300 s apart


class Sent(NamedTuple):
    """A message, or with no size a subscription."""

    topic: str
    size: int = 0


class Bar(NamedTuple):
    reason: str
    for_size: bool


@dataclass
class _Case:
    hang_ups: int = 0
    size: int | None = None
    """Of the smallest message that was alone when the connection ended."""
    reason: str | None = None
    """The broker's own, if it gave one."""
    barred_until: float = -math.inf
    delays: Backoff = field(default_factory=lambda: Backoff(*BARRED_DELAYS))


class Suspects:
    def __init__(self) -> None:
        self._cases: dict[str, _Case] = {}
        """At most one for each of the gateway's topics."""
        self._longest_taken = SMALL

    def holds(self, topic: str, size: int) -> bool:
        return topic in self._cases and size >= self._floor(self._cases[topic])

    def barred(self, topic: str, size: int, now: float) -> Bar | None:
        if not self.holds(topic, size) or now >= (case := self._cases[topic]).barred_until:
            return None
        if case.reason:
            return Bar(f"the broker refused {topic}: {case.reason}", False)
        if self._floor(case):
            return Bar(f"the connection keeps ending at a message of {size} bytes on {topic}", True)
        return Bar(f"the broker keeps hanging up at {topic}; check its access list", False)

    def taken(self, topic: str, size: int) -> None:
        self.clear(topic, size)
        self._longest_taken = max(self._longest_taken, size)

    def clear(self, topic: str, size: int) -> None:
        if self.holds(topic, size):
            del self._cases[topic]

    def hung_up(self, unanswered: Sequence[Sent], reason: str | None, now: float) -> Bar | None:
        """Returns the bar, if this was the last straw."""
        for topic in {each.topic for each in unanswered}:
            self._cases.setdefault(topic, _Case()).hang_ups += 1
        if len(unanswered) != 1:
            return None
        topic, size = unanswered[0]
        case = self._cases[topic]
        case.size, case.reason = size if case.size is None else min(size, case.size), reason
        if case.hang_ups < (STATED_HANG_UPS if reason else HANG_UPS):
            return None
        case.barred_until = now + case.delays.next()
        return self.barred(topic, size, now)

    def _floor(self, case: _Case) -> int:
        """The size from which a message on its topic is suspect."""
        size = case.size or 0
        return size if size > self._longest_taken and not case.reason else 0
