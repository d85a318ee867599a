"""The spool's own age, by which `spool.keep` goes. In doubt it runs slow, never fast.

While the daemon runs, the age follows a clock that never steps. The time for which it was away is
known only from the date, and even a trusted date can be wrong. So that time is added once a run,
only if it is credible, and from GPS only when the date has held for a while.

Blocks that were stored before it was added bear too low an age. Their span is noted, and they are
kept as if they had been stored at its end.
"""

import sqlite3
from typing import NamedTuple

from gateway.records import Stamp

DAY = 86_400
STEP = 60.0  # seconds; a greater jump of the date puts it on probation again
LEAST_NOTED = 1.0  # seconds; a smaller change is not worth a write
OPENING = 0.001  # seconds added at each opening, which sets a run's blocks apart from the last's

_BORN = "born"  # the Unix time at which the age was zero
_DATED = "dated"  # the age up to which no time away is missing, while later blocks may miss some
_SPAN = "undated "  # and the age at which a span began; the value is the age at its end


class Trust(NamedTuple):
    probation: float
    longest_absence: float


TRUST = {
    "ntp": Trust(0.0, 300 * DAY),  # a plough stands idle all summer
    "gps": Trust(300.0, 14 * DAY),  # nothing checks a receiver's date
}


class Age:
    """Seconds since the spool was made. It writes inside the caller's transaction."""

    def __init__(self, db: sqlite3.Connection) -> None:
        self._db = db
        newest = db.execute("SELECT age_s FROM blocks ORDER BY last_seq DESC LIMIT 1").fetchone()
        self._at_opening: float = newest[0] + OPENING if newest else 0.0
        self._offset: float | None = None
        meta = dict(db.execute("SELECT key, value FROM meta"))
        self._born: float | None = meta.get(_BORN)
        self._dated: float = meta.get(_DATED) or (newest[0] if newest else 0.0)
        self._caught_up = False
        self._claim: tuple[float, float] | None = None
        """The date minus the uptime, and the uptime since which it has been that."""
        self._notes: dict[str, float | None] = {_DATED: self._dated}
        """For `meta`. They stay until they are seen there, since a commit may fail."""

    def advance(self, now: Stamp, uptime: float) -> float:
        if self._offset is None:
            self._offset = self._at_opening - uptime
        wall, trust = now.time.timestamp(), TRUST.get(now.clock)
        if trust and self._held_for(wall, uptime) >= trust.probation:
            if not self._caught_up:
                self._offset += self._absence(wall, uptime + self._offset, trust)
                self._caught_up, self._notes[_DATED] = True, None
            born = wall - (uptime + self._offset)
            if self._born is None or abs(born - self._born) > LEAST_NOTED:
                self._born = self._notes[_BORN] = born
        if self._notes:
            self._write_notes()
        return uptime + self._offset

    def _held_for(self, wall: float, uptime: float) -> float:
        if self._claim is None or abs(wall - uptime - self._claim[0]) > STEP:
            self._claim = wall - uptime, uptime
        return uptime - self._claim[1]

    def _absence(self, wall: float, age: float, trust: Trust) -> float:
        absence = 0.0 if self._born is None else wall - self._born - age
        if not LEAST_NOTED < absence <= trust.longest_absence:
            return 0.0
        self._db.execute(  # so there are never more spans than runs with blocks left
            "DELETE FROM meta WHERE key LIKE ? AND value <"
            " (SELECT age_s FROM blocks ORDER BY last_seq LIMIT 1)",
            (f"{_SPAN}%",),
        )
        self._notes[f"{_SPAN}{self._dated + OPENING / 2!r}"] = age + absence
        return absence

    def _write_notes(self) -> None:
        for key, value in list(self._notes.items()):
            row = self._db.execute("SELECT value FROM meta WHERE key = ?", (key,)).fetchone()
            if (row and row[0]) == value:
                del self._notes[key]
            else:
                self._db.execute("INSERT OR REPLACE INTO meta VALUES (?, ?)", (key, value))


def surely_before(db: sqlite3.Connection, age: float) -> float:
    """The highest age on a block that shows it to have been stored by a given age."""
    spans = db.execute("SELECT key FROM meta WHERE key LIKE ? AND value > ?", (f"{_SPAN}%", age))
    return min([age, *(float(key.removeprefix(_SPAN)) for (key,) in spans)])
