"""Values over time, in a fixed amount of memory."""

from dataclasses import dataclass
from datetime import datetime

BUCKET_LIMIT = 600
_ROUND_WIDTHS = (1, 2, 10, 30, 60, 300, 900, 1800, 3600)  # seconds; each divides the next


@dataclass(slots=True)
class Bucket:
    count: int
    total: float
    low: float

    @property
    def mean(self) -> float:
        return self.total / self.count


class Series:
    """Buckets of equal width, which widen whenever there are too many."""

    def __init__(self) -> None:
        self.width = 1
        self.buckets: dict[int, Bucket] = {}
        """By the Unix time at which each starts."""

    def add(self, time: datetime, value: float | None) -> None:
        if value is not None:
            self._merge(int(time.timestamp()), Bucket(1, value, value))
            while len(self.buckets) > BUCKET_LIMIT:
                self._widen()

    def coarsened(self, width: float) -> "Series":
        """A copy whose buckets are at least this wide."""
        copy = Series()
        copy.width, copy.buckets = self.width, self.buckets
        while copy.width < width:
            copy._widen()
        return copy

    def _widen(self) -> None:
        self.width = next((each for each in _ROUND_WIDTHS if each > self.width), 2 * self.width)
        narrow, self.buckets = self.buckets, {}
        for start, bucket in narrow.items():
            self._merge(start, Bucket(bucket.count, bucket.total, bucket.low))

    def _merge(self, time: int, new: Bucket) -> None:
        bucket = self.buckets.setdefault(time - time % self.width, new)
        if bucket is not new:
            bucket.count += new.count
            bucket.total += new.total
            bucket.low = min(bucket.low, new.low)
