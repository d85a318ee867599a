"""Tells what an interlock sends again from what is new. No I/O.

Packets have no sequence number. The unit sends one event at a time (4.1.4), so only a repeat of the
very last one can be a resend. An event holds its time to the second, so such a repeat is a resend
however late it comes, unless the unit's clock has stood still or started afresh.
"""

from collections import deque
from collections.abc import Mapping
from typing import Any

from gateway.devices.vbs.codec import Packet
from gateway.devices.vbs.events import POWER_UP, InterlockEvent
from gateway.records import Stamp

RESEND_WINDOW = 600.0  # no unit waits this long for an answer
REMEMBERED = 32  # requests that may still be answered


class LastEvent:
    """Made for each connection, from the driver's state."""

    def __init__(self, state: Mapping[str, Any]) -> None:
        self.heard_at: float | None = None
        """When it last came on this connection."""
        self._state = state

    def repeated_by(self, payload: str, event: InterlockEvent, stamp: Stamp, at: float) -> bool:
        recent = self._state.get("recent", {})
        if payload != next(reversed(recent), None):
            return False
        if self.heard_at is not None:
            return at - self.heard_at <= RESEND_WINDOW
        # A unit whose clock has lost its battery gives each power-up the same time.
        timeless = event.code == POWER_UP or event.device_time is None
        trusted = stamp.clock != "unverified" and self._state.get("recent trusted", True)
        late = stamp.time.timestamp() - recent[payload] > RESEND_WINDOW
        return not (timeless and trusted and late)

    @staticmethod
    def state_after(payload: str, stamp: Stamp) -> dict[str, Any]:
        return {
            "recent": {payload: round(stamp.time.timestamp())},
            "recent trusted": stamp.clock != "unverified",
        }


class Replies:
    """Finds out whether a unit wants its replies acknowledged, which 4.1 leaves open.

    To a unit that does not, the ACK would confirm whatever event it had just sent. So none goes out
    until the unit has sent a reply more often than it was asked for it. Replies come in
    order, so a request may be answered until a later one has been.
    """

    def __init__(self, want_ack: bool | None) -> None:
        self.want_ack = bool(want_ack)
        self._configured = want_ack
        self._asked: deque[tuple[int, str]] = deque(maxlen=REMEMBERED)
        self._last: Packet | None = None

    def asked(self, number: int, variant: str) -> None:
        self._asked.append((number, variant))

    def take(self, reply: Packet) -> bool:
        """False if it is only the last reply again."""
        numbers = (6, 7) if reply.number == 6 else (reply.number,)  # 5.7.3
        for index, (number, variant) in enumerate(self._asked):
            if number in numbers and variant in reply.crcs:
                for _ in range(index + 1):
                    self._asked.popleft()
                self._last = reply
                return True
        resent = reply == self._last
        if resent and self._configured is None:
            self.want_ack = True
        return not resent

    def forget(self) -> None:
        """The unit may be another."""
        self.want_ack = bool(self._configured)
