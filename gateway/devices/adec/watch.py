"""Knows for which stretches of time a detector was watched. No I/O.

A detector gives no time of day. That a vehicle passed, or a flag went up, between two moments is
known only because a poll at the first found nothing. While such polls follow each other closely the
detector is watched. A longer wait between them is a lapse, whatever its cause: a lost port, a
silent detector, a stalled disk or a sleep. What a lapse hides has no time.
"""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple, Self

from gateway.records import Stamp

LONGEST_UNVERIFIED = 86_400.0  # seconds; if an unverified clock shows more, it has probably jumped
CLOCKS_AGREE = 1.0  # seconds; more, and the clock was stepped or the computer slept


class Span(NamedTuple):
    """The time between two moments."""

    seconds: float = 0.0
    certain: bool = False


class Moment(NamedTuple):
    time: float
    """Unix seconds, as the gateway's clock showed them."""
    verified: bool
    at: float | None = None
    """Monotonic seconds. A moment from the spool has none."""

    @classmethod
    def of(cls, stamp: Stamp, at: float) -> Self:
        return cls(stamp.time.timestamp(), stamp.clock != "unverified", at)

    @classmethod
    def restored(cls, saved: Sequence[Any] | None) -> Self | None:
        return cls(*saved) if saved else None

    @property
    def saved(self) -> tuple[float, bool]:
        return round(self.time, 2), self.verified

    def since(self, earlier: "Moment | None") -> Span:
        if earlier is None:
            return Span()
        shown = self.time - earlier.time
        counted = None if self.at is None or earlier.at is None else self.at - earlier.at
        corrected = self.verified and not earlier.verified
        if counted is not None and (corrected or shown < counted + CLOCKS_AGREE):
            # A clock that was lost on the way may have stood still through a sleep.
            return Span(counted, self.verified or not earlier.verified)
        if self.verified and earlier.verified and shown >= 0:
            return Span(shown, True)
        return Span(min(max(shown, 0.0), LONGEST_UNVERIFIED), False)


class Watch:
    def __init__(self, longest_wait: float) -> None:
        self.emptied: Moment | None = None
        """When the buffer was last read out: the vehicles of the next reply came after that."""
        self.blind_until = -math.inf
        """No interval that began before this monotonic time is known in full."""
        self.lost_since: float | None = -math.inf
        """When the first lapse since the last counter began. Vehicles may have been lost in it."""
        self.doubts_status = False
        """Set when a change of status may have been missed, until the status is heard."""
        self._longest_wait = longest_wait
        self._status_known: Moment | None = None

    def sees_traffic(self, now: Moment) -> bool:
        return self._is_recent(self.emptied, now)

    def knows_status(self, now: Moment) -> bool:
        return self._is_recent(self._status_known, now)

    def note_status(self, now: Moment) -> None:
        self._status_known, self.doubts_status = now, False

    def note_poll(self, asked: Moment, now: Moment, fresh: bool) -> None:
        """A reply that is not `fresh` may be the repeat of an old one, and proves nothing."""
        if not self.sees_traffic(now):
            self.note_lapse(now)
        if fresh:
            self.emptied = asked
            if self.knows_status(now) and not self.doubts_status:  # a change would be told
                self._status_known = now

    def note_lapse(self, now: Moment) -> None:
        self.blind_until = now.at or 0.0
        since = self.unread_since(now)
        self.lost_since = since if self.lost_since is None else min(since, self.lost_since)

    def unread_since(self, now: Moment) -> float:
        """The monotonic time of `emptied`, unless that clock may have missed some time since."""
        if self.emptied is None or self.emptied.at is None or now.at is None:
            return -math.inf
        counted = now.since(self.emptied) == Span(now.at - self.emptied.at, True)
        return self.emptied.at if counted else -math.inf

    def _is_recent(self, then: Moment | None, now: Moment) -> bool:
        span = now.since(then)
        return span.certain and span.seconds <= self._longest_wait
