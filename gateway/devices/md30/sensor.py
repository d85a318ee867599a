"""Follows one sensor's readings: gaps, restarts and changes of status. No I/O.

A stream's message numbers count its gaps exactly, but they wrap at 256 and begin anew with each
stream. So they are believed only within one stream, and where the time that passed agrees with
them. Any other gap is estimated from the time.
"""

import math
from collections.abc import Iterator

from gateway.devices.md30.codec import Measurement
from gateway.devices.md30.conditions import NOT_READY, conditions
from gateway.devices.md30.events import Missed, Reading, Status
from gateway.devices.md30.grip import DELIVERY_SLACK, GripWatch, Stretches
from gateway.devices.md30.settings import Md30Settings
from gateway.records import Event, Stamp

__all__ = ["DATA_FLAG_INTERVAL", "DELIVERY_SLACK", "GripWatch", "Sensor"]

DATA_FLAG_INTERVAL = 1.0  # flags on single values can flicker with each reading
NUMBERS, COUNTS = 256, 65_536  # at which message numbers and the count of analyses wrap
FASTEST_ANALYSIS = 200  # a second; the sensor makes about 40


class Sensor:
    def __init__(self, unit: int, settings: Md30Settings, left_open: float | None = None) -> None:
        """`left_open` is the grip of a slippery alarm that an earlier run never ended."""
        self.unit = unit
        self.latest: Reading | None = None
        self.heard_at = -math.inf
        self.in_step = settings.streams
        """Whether the next message number should follow from the last."""
        self.paced = False
        """Whether it streams at the interval that we asked for."""
        self.interrupted = False
        """Set when readings are known to have stopped for a time."""
        self.restarts = 0
        self.number = 0
        self.sent = 0
        """Readings, with those that were missed."""
        self.stretches = settings.slippery and Stretches(settings.slippery, settings.interval)
        if self.stretches:
            self.stretches.resume({f"slippery {unit}": left_open}, unit)
        self._streams = settings.streams
        self._interval = settings.interval
        self._flags: tuple[int, int, int, int] | None = None
        self._flags_at = -math.inf
        self._ready = False

    def reconnected(self) -> None:
        self.interrupted, self.paced = True, False
        if self.stretches:
            self.stretches.reconnected = True

    def take(
        self, number: int, raw: Measurement, at: float, stamp: Stamp | None = None
    ) -> Iterator[Event]:
        if self.latest and (missed := self._missed(self.latest, number, raw, at - self.heard_at)):
            self.sent += missed.count
            yield missed
        self.number, self.heard_at, self.interrupted = number, at, False
        self.sent, self._ready = self.sent + 1, not raw.status & NOT_READY
        if status := self._status(raw, at):
            yield status
        self.latest = Reading.of(self.unit, raw)
        yield self.latest
        if self.stretches and self._ready:  # until then its grip may be anything (3.3)
            yield from self.stretches.take(self.latest, at, stamp, self._interval * self.paced)

    def _missed(
        self, last: Reading, number: int, raw: Measurement, elapsed: float
    ) -> Missed | None:
        due = elapsed / self._interval - 1
        skipped = (number - self.number - 1) % NUMBERS if number != self.number else 0
        analyses = (raw.analysis_count - last.count) % COUNTS
        went_back = raw.analysis_count < last.count and (
            analyses > (elapsed + DELIVERY_SLACK) * FASTEST_ANALYSIS
        )
        too_many = self.in_step and skipped > due + 1 + DELIVERY_SLACK / self._interval
        laps = max(0, round((due - skipped) / NUMBERS))
        may_have_lapped = analyses >= skipped + NUMBERS  # each reading takes an analysis
        follows = self._streams and number == (self.number + 1) % NUMBERS
        booted = due > 1 and not raw.analysis_count  # its number may follow, by chance
        if (
            last.unit != self.unit
            or (self._ready and raw.status & NOT_READY)
            or booted
            or (went_back and (skipped or due > 1))
            or (too_many and number <= due + 1)  # a stream from boot counts from zero
        ):
            self.restarts, self.paced = self.restarts + 1, False
            count, estimated = round(due), True
        elif follows and not (laps and may_have_lapped):
            return None  # however late: the link has held it up
        elif self.interrupted or (self._streams and not self.in_step) or (too_many and due > 1):
            count, estimated = round(due), True
        elif self.in_step:
            count, estimated = skipped + NUMBERS * laps, too_many and may_have_lapped
        else:
            return None
        return Missed(unit=self.unit, count=count, estimated=estimated) if count > 0 else None

    def _status(self, raw: Measurement, at: float) -> Status | None:
        flags = raw.status, raw.error_bits, raw.warnings, raw.errors
        last = self._flags if self.latest and self.latest.unit == self.unit else None
        if flags == last:
            return None
        if last and flags[:2] == last[:2] and at - self._flags_at < DATA_FLAG_INTERVAL:
            return None
        self._flags, self._flags_at = flags, at
        return Status(unit=self.unit, conditions=conditions(*flags))
