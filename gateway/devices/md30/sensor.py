"""Follows one sensor's readings: gaps, changes of status, and slippery stretches. No I/O."""

import math
from collections.abc import Iterator
from typing import Self

from gateway.devices.md30.codec import Measurement
from gateway.devices.md30.conditions import conditions
from gateway.devices.md30.events import Missed, Reading, Slippery, Status
from gateway.devices.md30.settings import Md30Settings, SlipperySettings
from gateway.records import Event

DELIVERY_SLACK = 2.0  # seconds by which a link may delay or bunch readings
DATA_FLAG_INTERVAL = 1.0  # flags on single values can flicker with each reading


class Sensor:
    def __init__(self, unit: int, settings: Md30Settings, left_open: float | None = None) -> None:
        """`left_open` is the grip of a slippery alarm that an earlier run never ended."""
        self.unit = unit
        self.latest: Reading | None = None
        self.heard_at = -math.inf
        self.in_step = settings.streams
        """Whether the next message number should follow from the last."""
        self.interrupted = False
        """Set when readings are known to have stopped for a time."""
        self.restarts = 0
        self.number = 0
        self._streams = settings.streams
        self._interval = settings.interval
        self._flags: tuple[int, int, int, int] | None = None
        self._flags_at = -math.inf
        self._grip = GripWatch(settings.slippery) if settings.slippery else None
        self._unended: GripWatch | None = None
        if settings.slippery and left_open is not None:
            self._unended = GripWatch.already_slippery(settings.slippery, left_open)

    def take(self, number: int, raw: Measurement, at: float) -> Iterator[Event]:
        if self.latest:
            # The count of analyses goes back at a restart, and when it wraps at 65,536.
            went_back = raw.analysis_count < self.latest.count < 60_000
            if missed := self._missed(number, at - self.heard_at, went_back):
                yield missed
        self.number, self.heard_at, self.interrupted = number, at, False
        if status := self._status(raw, at):
            yield status
        self.latest = Reading.of(self.unit, raw)
        yield self.latest
        if self._unended and (end := self._unended.take(self.latest, at)):
            self._unended = None
            yield end.model_copy(update={"duration_s": None})
        if self._grip and (change := self._grip.take(self.latest, at)):
            self._unended = None  # a new alarm, perhaps far away, whose end ends both
            yield change

    def _missed(self, number: int, elapsed: float, went_back: bool) -> Missed | None:
        due = elapsed / self._interval - 1
        skipped = (number - self.number - 1) % 256 if number != self.number else 0
        too_many = self.in_step and skipped > due + 1 + DELIVERY_SLACK / self._interval
        # A stream that starts by itself at boot counts from zero.
        if (went_back and (skipped or due > 1)) or (too_many and number <= due + 1):
            self.restarts += 1
            self.interrupted = True
        elif self._streams and number == (self.number + 1) % 256:
            return None  # however late: the link has held it up
        if self._grip and elapsed > 2 * self._interval + DELIVERY_SLACK:
            self._grip.interrupt()
        if self.interrupted:
            count = round(due)
        else:  # the numbers wrap, and the time tells how often
            count = skipped + 256 * max(0, round((due - skipped) / 256)) if self.in_step else 0
        return (
            Missed(unit=self.unit, count=count, estimated=self.interrupted) if count > 0 else None
        )

    def _status(self, raw: Measurement, at: float) -> Status | None:
        flags, last = (raw.status, raw.error_bits, raw.warnings, raw.errors), self._flags
        if flags == last:
            return None
        if last and flags[:2] == last[:2] and at - self._flags_at < DATA_FLAG_INTERVAL:
            return None
        self._flags, self._flags_at = flags, at
        return Status(unit=self.unit, conditions=conditions(*flags))


class GripWatch:
    def __init__(self, limits: SlipperySettings) -> None:
        self._limits = limits
        self._began: float | None = None
        self._crossed: float | None = None
        self._lowest = math.inf

    @classmethod
    def already_slippery(cls, limits: SlipperySettings, grip: float) -> Self:
        watch = cls(limits)
        watch._began, watch._lowest = 0.0, grip
        return watch

    def interrupt(self) -> None:
        """Grip is unknown for a while, so the time to hold starts again."""
        self._crossed = None

    def take(self, reading: Reading, at: float) -> Slippery | None:
        if reading.grip is None:
            self.interrupt()
            return None
        limits, slippery = self._limits, self._began is not None
        clear_above = limits.clear_above or round(limits.below + 0.1, 6)
        past_limit = reading.grip > clear_above if slippery else reading.grip < limits.below
        self._lowest = min(self._lowest, reading.grip) if slippery or past_limit else math.inf
        if not past_limit:
            self._crossed = None
            return None
        crossed = self._crossed = at if self._crossed is None else self._crossed
        if at - crossed < limits.hold:
            return None
        change = Slippery(
            unit=reading.unit,
            state="end" if slippery else "start",
            grip=self._lowest,
            surface_state=reading.surface_state,
            duration_s=round(at - crossed if self._began is None else crossed - self._began, 3),
        )
        self._began, self._crossed = None if slippery else crossed, None
        self._lowest = math.inf if slippery else self._lowest
        return change
