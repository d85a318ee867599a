"""Sums up one detector's traffic over one interval. No I/O; times are monotonic seconds."""

from collections import Counter
from datetime import datetime

from gateway.devices.adec.events import Summary, Vehicle
from gateway.devices.adec.settings import DetectorSettings

SLACK = 0.02  # of an interval; the clock's corrections move its ends by less than this


class Tally:
    def __init__(self, began: float, start: datetime, length: float) -> None:
        """It ends at the next whole multiple of `length` on the clock."""
        left = length - start.timestamp() % length
        self.began = began
        self.ends = began + (left if left > SLACK * length else left + length)
        self.incomplete = False
        self.missed = 0
        self.occupied = 0.0
        self._start = start
        self._length = length
        self._speeds = 0
        self._classes = Counter[str]()

    def add(self, vehicle: Vehicle) -> None:
        self._speeds += vehicle.speed_kmh
        self._classes[vehicle.class_name or str(vehicle.class_code)] += 1

    def summary(self, detector: DetectorSettings, until: float) -> Summary:
        duration, count = max(until - self.began, 0.001), self._classes.total()
        whole = duration >= (1 - SLACK) * self._length
        return Summary(
            address=detector.address,
            name=detector.name,
            start=self._start,
            duration_s=round(duration, 3),
            count=count,
            missed=self.missed,
            flow_per_h=round((count + self.missed) * 3600 / duration),
            mean_speed_kmh=round(self._speeds / count, 1) if count else None,
            occupancy_pct=round(min(100, 100 * self.occupied / duration), 1),
            classes=dict(self._classes),
            incomplete=self.incomplete or self.missed > 0 or not whole,
        )
