"""What a spreader's running total says was used, given that it can go back.

A total that falls has rolled over, been reset, or been set to some other value. The controller does
not say which, so the total's own steps decide: it has rolled over only if it was within reach of
its size, and been reset only if it is now near zero. In doubt the smaller amount is counted.
"""

import math
from collections import deque

RECENT = 20  # steps
REACH = 3  # times the largest of those
LEAP = 100  # likewise; more than this at once looks like a value that someone typed
NEAR_THE_TOP = 0.02  # of the size, where steps say nothing: at first, and across an outage
NEAR_ZERO = 0.05  # of the value before a reset


class Counter:
    def __init__(self) -> None:
        self.rollovers = self.resets = self.leaps = 0
        self.doubts = 0
        """Falls after which some use may have gone uncounted."""
        self._value: float | None = None
        self._steps: deque[float] = deque(maxlen=RECENT)
        self._before_reset: float | None = None

    def forget(self) -> None:
        """The next value is another controller's."""
        self._value = self._before_reset = None

    def advance(self, value: float, size: float | None, watched: bool, stored: bool) -> float:
        """The use since the last value. `watched` says that no string between the two is lost."""
        last, self._value = self._value, value
        if last is None or value == last:
            return 0
        before_reset, self._before_reset = self._before_reset, None
        step = max(self._steps, default=0)
        if value < last:
            return self._fall(last, value, size, REACH * step, watched, stored)
        if watched and before_reset and value >= before_reset > REACH * step:
            self.resets -= 1  # a controller that boots may say zero before it has read its memory
            return value - before_reset
        if watched and value - last > LEAP * step and len(self._steps) == RECENT:
            self.leaps += 1
        elif watched:
            self._steps.append(value - last)
        return value - last

    def _fall(
        self,
        last: float,
        value: float,
        size: float | None,
        reach: float,
        watched: bool,
        stored: bool,
    ) -> float:
        steady, far = watched and reach > 0, value <= last / 2
        top = math.floor(size) + 1 if size else 0
        if far and 0 < top - last <= (reach if steady else max(reach, NEAR_THE_TOP * top)):
            self.rollovers += 1
            return top - last + value
        if far and (not steady or value <= max(reach, NEAR_ZERO * last)):
            self.resets += 1
            self.doubts += not watched or not size
            self._before_reset = None if value else last
            return value
        if watched and (stored or last - value <= reach):  # an old string, or a wavering scale
            self._value = last
        else:
            self.doubts += 1
        return 0
