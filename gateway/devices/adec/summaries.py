"""Cuts one detector's traffic into intervals. No I/O; times are monotonic seconds.

An interval is closed only when a poll has shown that nothing more belongs to it. It counts what is
known to have passed within it, and is complete only if the detector was watched throughout.
"""

import math
from collections.abc import Callable

from gateway.devices.adec.events import Summary, Vehicle
from gateway.devices.adec.settings import DetectorSettings
from gateway.devices.adec.tally import Tally
from gateway.records import Stamp


class Summaries:
    def __init__(
        self,
        detector: DetectorSettings,
        length: float,
        began: float,
        stamp: Callable[[float], Stamp],
    ) -> None:
        self.tally = Tally(began, stamp(began).time, length)
        self._detector = detector
        self._length = length
        self._stamp = stamp
        self._queue = math.inf, math.inf
        """When the last queue began and ended."""

    def holds(self, since: float, until: float) -> bool:
        return self.tally.began <= since and until <= self.tally.ends

    def add(self, vehicle: Vehicle) -> None:
        self.tally.add(vehicle)
        ends_queue = not vehicle.gap_s and self._queue[0] < self._queue[1] == math.inf
        self.tally.occupied += 0 if ends_queue else vehicle.occupancy_s

    def begin_queue(self, at: float) -> None:
        self._count_queue(at)
        self._queue = at, math.inf

    def end_queue(self, at: float) -> None:
        self._queue = self._queue[0], at

    def close(self, at: float) -> Summary:
        """End the interval and begin the next."""
        self._count_queue(at)
        summary = self.tally.summary(self._detector, at)
        start = self._stamp(self.tally.began).time  # the clock may have been stepped since
        self.tally = Tally(at, self._stamp(at).time, self._length)
        return summary.model_copy(update={"start": start})

    def _count_queue(self, until: float) -> None:
        began, ended = self._queue
        overlap = min(ended, until, self.tally.ends) - max(began, self.tally.began)
        self.tally.occupied += max(0, overlap)
