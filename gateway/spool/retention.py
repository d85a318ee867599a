"""Keeps the spool under its size cap: streams go first, then routine records, alarms last."""

import shutil
import sqlite3
from collections.abc import Iterator
from pathlib import Path
from typing import Literal

from gateway.records import Dropped
from gateway.spool import schema
from gateway.spool.blocks import Tier

SLACK = 0.05  # of the cap, freed at a time, so that a full spool writes few notices
SLACK_LIMIT = 2_000_000  # bytes; keeps the commit that frees them short
DISK_RESERVE = 4_000_000  # bytes left free, because on a full disk even deleting fails
LOG_LIMIT = 1_000_000  # bytes of write-ahead log between checkpoints
SHARED_MEMORY = 32_768  # SQLite's index of the log

_KINDS: dict[Tier, Literal["stream", "routine", "alarm"]] = {
    Tier.STREAM: "stream",
    Tier.ROUTINE: "routine",
    Tier.ALARM: "alarm",
}


class Retention:
    def __init__(self, db: sqlite3.Connection, folder: Path, max_size: int) -> None:
        self._db = db
        self._folder = folder
        log = min(LOG_LIMIT, max_size // 10)
        db.execute(f"PRAGMA wal_autocheckpoint = {log // schema.PAGE_SIZE}")
        db.execute(f"PRAGMA journal_size_limit = {log}")
        # The cap is for the whole folder, and the log passes its limit by one commit.
        self._budget = max_size - 3 * log - SHARED_MEMORY

    def make_room(self, needed: int) -> list[Dropped]:
        """Delete what must go for `needed` more bytes, inside the caller's transaction."""
        notices = list(self._free(self._budget, needed, Tier.ALARM, "spool_full"))
        file_size = schema.pragma(self._db, "page_count") * schema.PAGE_SIZE
        if file_size > self._budget:  # the cap has been lowered
            for _ in range(min(file_size - self._budget, SLACK_LIMIT) // schema.PAGE_SIZE):
                self._db.execute("PRAGMA incremental_vacuum(1)")
        elif self._used() + needed > file_size and self._disk_is_short():
            # Only streams make way for other people's files. For the rest the devices wait.
            notices += self._free(file_size, needed, Tier.STREAM, "disk_full")
        return notices

    def _disk_is_short(self) -> bool:
        return shutil.disk_usage(self._folder).free < DISK_RESERVE

    def _used(self) -> int:
        pages = schema.pragma(self._db, "page_count") - schema.pragma(self._db, "freelist_count")
        return pages * schema.PAGE_SIZE

    def _free(
        self, room: int, needed: int, up_to: Tier, reason: Literal["spool_full", "disk_full"]
    ) -> Iterator[Dropped]:
        if self._used() + needed <= room:
            return
        target = room - needed - min(SLACK * room, SLACK_LIMIT)
        newest = schema.last_seq(self._db)
        for tier in Tier:
            if tier > up_to:
                return
            count = first = last = 0
            while self._used() > target and (block := self._oldest(tier, newest)):
                last, records = block
                first = first or last - records + 1
                count += records
                self._db.execute("DELETE FROM blocks WHERE last_seq = ?", (last,))
            if count:
                yield Dropped(
                    count=count,
                    reason=reason,
                    kind=_KINDS[tier],
                    first_seq=first,
                    last_seq=last,
                    total=self._add_to_total(count),
                )
            if self._used() + needed <= room:
                return  # slack is not worth a better record

    def _oldest(self, tier: Tier, before: int) -> tuple[int, int] | None:
        row: tuple[int, int] | None = self._db.execute(
            "SELECT last_seq, count FROM blocks WHERE tier = ? AND last_seq < ?"
            " ORDER BY last_seq LIMIT 1",
            (tier, before),
        ).fetchone()
        return row

    def _add_to_total(self, count: int) -> int:
        self._db.execute("UPDATE meta SET value = value + ? WHERE key = 'dropped'", (count,))
        return int(self._db.execute("SELECT value FROM meta WHERE key = 'dropped'").fetchone()[0])
