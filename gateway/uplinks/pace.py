"""How many messages a second a broker takes. No I/O.

There is no limit until it turns one away. The pace then drops to a little under what it took in
the second before, and rises again, slowly at first and then ever faster, until there is none.
"""

import math
from collections import deque

SLOWEST, FASTEST = 0.5, 2000  # messages a second; beyond the latter there is no limit
MARGIN = 0.9  # of what the broker took
DEEPEST_CUT = 0.25  # of the pace so far, since one second's count may be low by chance
FIRST_RISE = 0.01  # after a second's worth of messages; each further rise is twice the last
BOLD_RISE = 0.2  # after the first cut, which may have measured a burst and not the rate
PERIOD = 1.0  # brokers count by the second, so all refusals within one are the same news
BREATHER = 0.1  # after a refusal, so that little is sent into a second that is used up
SLACK = 0.05  # a timer that is this late costs no messages


class Pace:
    def __init__(self) -> None:
        self.rate: float | None = None
        self.due = -math.inf
        """When the next message may go."""
        self._cut_at = -math.inf
        self._rise, self._since_rise = FIRST_RISE, 0
        self._taken = deque[float](maxlen=FASTEST)
        """When the last messages that the broker took were sent."""

    def sent(self, now: float) -> None:
        if self.rate:
            self.due = max(self.due, now - SLACK) + 1 / self.rate

    def taken(self, sent_at: float) -> None:
        self._taken.append(sent_at)
        self._since_rise += 1
        if self.rate and self._since_rise >= self.rate:
            rate = self.rate * (1 + self._rise)
            self.rate = rate if rate < FASTEST else None
            self._rise, self._since_rise = min(1.0, 2 * self._rise), 0

    def turned_away(self, sent_at: float, now: float) -> None:
        self.due = max(self.due, now + BREATHER)
        if sent_at < self._cut_at + PERIOD:
            return
        took = sum(sent_at - PERIOD < each <= sent_at for each in self._taken)
        rate = min(self.rate, max(took, DEEPEST_CUT * self.rate)) if self.rate else took
        self._rise, self._since_rise = FIRST_RISE if self.rate else BOLD_RISE, 0
        self.rate, self._cut_at = max(SLOWEST, MARGIN * rate), now
