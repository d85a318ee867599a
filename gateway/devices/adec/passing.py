"""Works out when each vehicle passed. No I/O; times are monotonic seconds.

The detector gives exact intervals between vehicles but no time of day, and the polls give a window
in which they must have passed. Chaining the intervals and keeping the chain inside each window in
turn makes it more exact with every vehicle.
"""

from collections.abc import Sequence
from typing import Literal

from gateway.devices.adec.events import Vehicle
from gateway.devices.adec.traffic import LONGEST_TIME, STAMP_PERIOD

Timing = Literal["stamp", "gap", "poll"]

STAMP_TOLERANCE = 2.0  # seconds between stamps and gaps, beyond which the sync timer was reset


def passing_times(
    vehicles: Sequence[Vehicle],
    previous: tuple[Vehicle, float] | None,
    earliest: float | None,
    latest: float,
) -> list[tuple[float, Timing]]:
    """`previous` is the vehicle before these, with its time. None passed before `earliest`."""
    if previous and previous[0].counter + 1 != vehicles[0].counter:
        previous = None
    before = [previous[0] if previous else None, *vehicles[:-1]]
    steps = [_step(one, other) for one, other in zip(before, vehicles, strict=True)]
    span = sum(seconds for seconds, _ in steps[1:])
    soonest = latest if earliest is None else min(earliest + span, latest)
    if previous and all(timing != "poll" for _, timing in steps):
        time = min(max(previous[1] + steps[0][0] + span, soonest), latest)
    else:
        time = (soonest + latest) / 2
    times = []
    for seconds, timing in reversed(steps):
        times.append((time, timing))
        time = time - seconds if earliest is None else max(time - seconds, earliest)
    return times[::-1]


def _step(before: Vehicle | None, vehicle: Vehicle) -> tuple[float, Timing]:
    by_gap = vehicle.gap_s + vehicle.occupancy_s
    if before is None or vehicle.gap_s >= LONGEST_TIME:
        return by_gap, "poll"
    if before.stamp_s is not None and vehicle.stamp_s is not None:
        by_stamp = (vehicle.stamp_s - before.stamp_s) % STAMP_PERIOD
        by_stamp += STAMP_PERIOD * round((by_gap - by_stamp) / STAMP_PERIOD)
        if by_stamp >= 0 and abs(by_stamp - by_gap) <= STAMP_TOLERANCE:
            return by_stamp, "stamp"
    return by_gap, "gap"
