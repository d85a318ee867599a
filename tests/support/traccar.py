"""What Traccar 6 does with an OsmAnd request, at its default settings.

It follows the behaviour of BufferingManager, OutdatedHandler, AlarmEventHandler and
PostProcessHandler, in that order.
"""

import asyncio
from dataclasses import dataclass

from gateway import tasks

THRESHOLD = 3.0


@dataclass(eq=False)
class Position:
    query: dict
    fix_time: int
    arrived_ms: int
    place: tuple | None
    timer: asyncio.TimerHandle | None = None


class Traccar:
    def __init__(self):
        self.stored = []
        self.alarms = []
        """When each was raised, and its record's id."""
        self.latest = None
        self._held = []

    def take(self, query):
        place = (float(query["lat"]), float(query["lon"])) if "lat" in query else None
        new = Position(query, int(query["timestamp"]), int(tasks.now() * 1000), place)
        self._held.insert(0, new)  # in a tie, the earlier one is put behind it
        for each in sorted(self._held, key=_order):
            if _order(each) >= _order(new):
                if each.timer:
                    each.timer.cancel()
                each.timer = asyncio.get_running_loop().call_later(THRESHOLD, self._release, each)

    def _release(self, due):
        """Timers that were set together run in the order of their setting."""
        for each in sorted(self._held, key=_order):
            if each.timer.when() <= due.timer.when():
                each.timer.cancel()
                self._held.remove(each)
                self._process(each)

    def _process(self, position):
        last = self.latest
        if position.place is None:
            position.fix_time, position.place = (last.fix_time, last.place) if last else (0, (0, 0))
        self.stored.append(position)
        alarm = position.query.get("alarm")
        if alarm and not (last and last.query.get("alarm") == alarm):
            self.alarms.append((tasks.now(), position.query["record"]))
        if not last or position.fix_time >= last.fix_time:
            self.latest = position


def _order(position):
    return position.fix_time, position.arrived_ms
