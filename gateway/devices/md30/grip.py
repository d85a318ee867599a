"""Gives one alarm for each slippery stretch. No I/O.

A stretch starts and ends only on grip that was measured. A reading without one, a lost link, a
restart or a spare sensor says nothing about the road, so the stretch goes on through them. Only
when the road has been out of sight for long is ice a new stretch, with an alarm of its own.

`GripWatch` decides when grip has crossed a limit, `LastLook` how long the road was out of sight,
and `Stretches` joins the two and says what to save for the next run.
"""

import math
import re
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, Self

from gateway.devices.md30.events import Reading, Slippery
from gateway.devices.md30.settings import SlipperySettings
from gateway.records import Stamp

DELIVERY_SLACK = 2.0  # seconds by which a link may delay or bunch readings
GLIMPSES = 4  # of the road between long blind spells; this many that agree are no blip
MOSTLY = 3  # low readings outweigh one that is only a little better
OUT_OF_SIGHT = 1800.0  # longer than any restart or swap, and shorter than a night
LOOK_INTERVAL = 30.0  # between savings of the time at which an alarm still stood


class GripWatch:
    def __init__(self, limits: SlipperySettings, interval: float = 0.0) -> None:
        self.slippery = False
        self.lowest = math.inf
        self._limits = limits
        self._patience = 2 * interval + DELIVERY_SLACK
        self._began: float | None = None
        self._known_at = -math.inf
        self._crossed: float | None = None
        """Since when grip has been past the limit."""
        self._in_view_since = 0.0
        self._glimpses = self._readings = self._credit = 0

    @classmethod
    def already_slippery(cls, limits: SlipperySettings, grip: float, interval: float = 0.0) -> Self:
        watch = cls(limits, interval)
        watch.slippery, watch.lowest = True, grip
        return watch

    def forget_beginning(self) -> None:
        self._began = None

    def interrupt(self) -> None:
        """Grip is unknown for a while, so the time to hold starts again."""
        self._crossed = None

    def take(self, reading: Reading, at: float, pace: float = 0.0) -> Slippery | None:
        """`pace` is how far apart readings are known to be measured, however they arrive."""
        grip, limits = reading.grip, self._limits
        if grip is None:
            return None
        clear_above = limits.clear_above or round(limits.below + 0.1, 6)
        past_limit = grip > clear_above if self.slippery else grip < limits.below
        under_way = self.slippery or self._crossed is not None
        self.lowest = min(self.lowest, grip) if under_way else grip
        if not past_limit:
            self._credit -= MOSTLY
            if self.slippery or grip > clear_above or self._credit < 0:
                self._crossed = None
            return None
        if self._crossed is None:
            self._crossed, self._known_at, self._glimpses, self._credit = at, -math.inf, 0, 0
        self._credit += 1
        if not self._has_held(at - self._crossed, at, pace):
            return None
        crossed, self._crossed, lowest = self._crossed, None, self.lowest
        if self.slippery:
            duration = None if self._began is None else round(crossed - self._began, 3)
            self.slippery, self.lowest = False, math.inf
        else:
            duration = round(at - crossed, 3)
            self.slippery, self._began = True, crossed
        return Slippery(
            unit=reading.unit,
            state="start" if self.slippery else "end",
            grip=lowest,
            surface_state=reading.surface_state,
            duration_s=duration,
        )

    def _has_held(self, since_crossing: float, at: float, pace: float) -> bool:
        if at - self._known_at > self._patience:
            self._in_view_since, self._readings = at, 0
            self._glimpses += 1
        self._known_at = at
        self._readings += 1
        if self._glimpses >= GLIMPSES:
            return since_crossing >= self._limits.hold
        return max(at - self._in_view_since, (self._readings - 1) * pace) >= self._limits.hold


class LastLook:
    """When an alarm was last known to stand, by the gateway's clock.

    A trusted time is compared only with a trusted one. After a boot without one, the answer
    therefore waits for GPS or NTP, and meanwhile the saved time is carried on by the time watched.
    """

    def __init__(self, saved: Sequence[Any] | None, limit: float) -> None:
        self._time = float(saved[0]) if saved else math.inf
        self._trusted = bool(saved and saved[1])
        self._limit = limit
        self._noted_at: float | None = None

    def long_ago(self, stamp: Stamp, at: float, reconnected: bool) -> bool:
        if self._noted_at is not None and at - self._noted_at > self._limit:
            return True
        trusted = stamp.clock != "unverified"
        # On an unbroken link, a leap of an unverified clock is somebody setting it.
        comparable = trusted == self._trusted and (trusted or reconnected)
        return comparable and stamp.time.timestamp() - self._time > self._limit

    def note(self, stamp: Stamp, at: float) -> list[Any] | None:
        """Returns what to save, now and then."""
        if self._noted_at is not None and at - self._noted_at < LOOK_INTERVAL:
            return None
        trusted = stamp.clock != "unverified"
        if trusted or not self._trusted:
            self._time, self._trusted = stamp.time.timestamp(), trusted
        elif self._noted_at is not None:
            self._time += at - self._noted_at
        self._noted_at = at
        return [round(self._time), self._trusted]


class Stretches:
    def __init__(self, limits: SlipperySettings, interval: float) -> None:
        self.unsaved: dict[str, Any] = {}
        """Driver state to commit with the latest events."""
        self.reconnected = True
        self._limits, self._interval = limits, interval
        self._watch = GripWatch(limits, interval)
        self._unended: GripWatch | None = None
        """Waits for the end of a stretch that went out of sight."""
        self._unit = 0
        """Whose alarm is open. Its end bears the same id, though a spare may see it."""
        self._look = self._last_look(None)

    def resume(self, state: Mapping[str, Any], unit: int | None) -> None:
        """Take up an alarm that an earlier run left open: one unit's, or with None, any."""
        for key, grip in state.items():
            match = re.fullmatch(r"slippery (\d+)", key)
            if match and grip is not None and unit in (None, int(match[1])):
                self._unit, self._look = int(match[1]), self._last_look(state.get(f"{key} seen"))
                self._watch = GripWatch.already_slippery(self._limits, grip, self._interval)

    def take(
        self, reading: Reading, at: float, stamp: Stamp | None, pace: float
    ) -> Iterator[Slippery]:
        if reading.grip is None:
            return
        if stamp and self._watch.slippery and self._look.long_ago(stamp, at, self.reconnected):
            self._watch.forget_beginning()
            self._unended, self._watch = self._watch, GripWatch(self._limits, self._interval)
        self.reconnected = False
        if self._unended and (end := self._unended.take(reading, at, pace)):
            yield self._end(end)
        if change := self._watch.take(reading, at, pace):
            yield from self._start(change) if change.alarm else [self._end(change)]
        if stamp and self._watch.slippery and (seen := self._look.note(stamp, at)):
            self.unsaved[f"slippery {self._unit}"] = self._watch.lowest
            self.unsaved[f"slippery {self._unit} seen"] = seen

    def _start(self, start: Slippery) -> Iterator[Slippery]:
        """Its end will also end a stretch that went out of sight, unless that has another id."""
        if self._unended and self._unit != start.unit:
            changes = {"state": "end", "grip": self._unended.lowest, "duration_s": None}
            yield self._end(start.model_copy(update=changes))
        self._unit, self._unended, self._look = start.unit, None, self._last_look(None)
        self.unsaved[f"slippery {self._unit}"] = start.grip
        yield start

    def _end(self, end: Slippery) -> Slippery:
        self._unended = self.unsaved[f"slippery {self._unit}"] = None
        return end.model_copy(update={"unit": self._unit})

    def _last_look(self, saved: Sequence[Any] | None) -> LastLook:
        return LastLook(saved, max(OUT_OF_SIGHT, 3 * self._interval))
