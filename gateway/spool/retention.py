"""Keeps the spool under its size cap.

What every uplink has goes first, unannounced. Then go unsent streams, then routine records, alarms
last, each with a notice. Within a tier it is always the oldest, so what remains has no holes.
"""

import shutil
import sqlite3
from collections.abc import Iterable, Iterator, Mapping
from typing import Literal, NamedTuple

from gateway.records import Dropped
from gateway.spool import schema
from gateway.spool.age import Age as Age
from gateway.spool.age import surely_before
from gateway.spool.blocks import Tier
from gateway.spool.settings import SpoolSettings

SLACK = 0.05  # of the cap, freed at a time, so that a full spool writes few notices
SLACK_LIMIT = 2_000_000  # bytes; keeps the commit that frees them short
DISK_RESERVE = 4_000_000  # bytes left free, because on a full disk even deleting fails
LOG_LIMIT = 1_000_000  # bytes of write-ahead log between checkpoints
EXPIRY_BLOCKS = 1000  # deleted for their age in one commit
SURVEY_INTERVAL = 1.0  # with room to spare, the spool and its disk are measured only this often,
LEEWAY = 500_000  # or after this many bytes,
COMMIT_OVERHEAD = 8 * schema.PAGE_SIZE  # counting this much a commit for state and split pages
SHARED_MEMORY = 32_768  # SQLite's index of the log

_KINDS: dict[Tier, Literal["stream", "routine", "alarm"]] = {
    Tier.STREAM: "stream",
    Tier.ROUTINE: "routine",
    Tier.ALARM: "alarm",
}


Sent = Mapping[Tier, int]
"""For each tier, the seq up to which every uplink is done."""


class _Oldest(NamedTuple):
    last_seq: int
    records: int
    age: float


class Retention:
    def __init__(self, db: sqlite3.Connection, settings: SpoolSettings) -> None:
        self.full = False
        self._db = db
        self._folder = settings.path
        self._keep = settings.keep
        self._surveyed, self._leeway = 0.0, 0
        log = min(LOG_LIMIT, settings.max_size // 10)
        db.execute(f"PRAGMA wal_autocheckpoint = {log // schema.PAGE_SIZE}")
        db.execute(f"PRAGMA journal_size_limit = {log}")
        # The cap is for the whole folder, and the log passes its limit by one commit.
        self._budget = settings.max_size - 3 * log - SHARED_MEMORY

    def make_room(self, needed: int, sent: Sent | None, age: float) -> list[Dropped]:
        """Delete what must go for `needed` more bytes, inside the caller's transaction."""
        if self.full and (sent is None or self._oldest_sent(sent, (Tier.STREAM, Tier.ROUTINE))):
            self.full = False
        if sent and self._keep:
            self._expire(sent, age - self._keep)
        self._leeway -= needed + COMMIT_OVERHEAD
        if self._leeway > 0 and 0 <= age - self._surveyed < SURVEY_INTERVAL:
            return []
        notices = list(self._free(self._budget, needed, sent, Tier.ALARM, "spool_full"))
        file_size = schema.pragma(self._db, "page_count") * schema.PAGE_SIZE
        spare = 0  # bytes that may be added without another look
        if file_size > self._budget:  # the cap has been lowered
            for _ in range(min(file_size - self._budget, SLACK_LIMIT) // schema.PAGE_SIZE):
                self._db.execute("PRAGMA incremental_vacuum(1)")
        elif not self._disk_is_short():
            spare = min((self._budget - self._used()) // 2, LEEWAY)  # a block can waste half a page
        else:
            # Only streams make way for other people's files. For the rest the devices wait.
            notices += self._free(file_size, needed, sent, Tier.STREAM, "disk_full")
        self.full |= bool(notices) and sent is not None
        self._surveyed, self._leeway = age, spare - needed - COMMIT_OVERHEAD
        return notices

    def _expire(self, sent: Sent, before: float) -> None:
        for count in range(EXPIRY_BLOCKS):
            block = self._oldest_sent(sent, Tier)
            if block and block.age <= before and not count:
                before = surely_before(self._db, before)
            if block is None or block.age > before:
                return
            self._delete(block)

    def _disk_is_short(self) -> bool:
        return shutil.disk_usage(self._folder).free < DISK_RESERVE

    def _used(self) -> int:
        pages = schema.pragma(self._db, "page_count") - schema.pragma(self._db, "freelist_count")
        return pages * schema.PAGE_SIZE

    def _free(
        self,
        room: int,
        needed: int,
        sent: Sent | None,
        up_to: Tier,
        reason: Literal["spool_full", "disk_full"],
    ) -> Iterator[Dropped]:
        if self._used() + needed <= room:
            return
        target = room - needed - min(SLACK * room, SLACK_LIMIT)
        while sent and self._used() > target and (block := self._oldest_sent(sent, Tier)):
            self._delete(block)
        for tier in Tier:
            if tier > up_to or self._used() + needed <= room:  # slack is not worth a better record
                return
            count = first = last = 0
            while self._used() > target and (block := self._oldest(tier)):
                first, last = first or block.last_seq - block.records + 1, block.last_seq
                count += block.records
                self._delete(block)
            if count:
                yield Dropped(
                    count=count,
                    reason=reason,
                    kind=_KINDS[tier],
                    first_seq=first,
                    last_seq=last,
                    total=self._add_to_total(count),
                )

    def _oldest(self, tier: Tier) -> _Oldest | None:
        row = self._db.execute(
            "SELECT last_seq, count, age_s FROM blocks WHERE tier = ?"
            " AND last_seq < (SELECT max(last_seq) FROM blocks) ORDER BY last_seq LIMIT 1",
            (tier,),
        ).fetchone()
        return _Oldest(*row) if row else None

    def _oldest_sent(self, sent: Sent, tiers: Iterable[Tier]) -> _Oldest | None:
        oldest = ((self._oldest(tier), sent[tier]) for tier in tiers)
        return min(
            (block for block, end in oldest if block and block.last_seq <= end), default=None
        )

    def _delete(self, block: _Oldest) -> None:
        self._db.execute("DELETE FROM blocks WHERE last_seq = ?", (block.last_seq,))

    def _add_to_total(self, count: int) -> int:
        self._db.execute("UPDATE meta SET value = value + ? WHERE key = 'dropped'", (count,))
        return int(self._db.execute("SELECT value FROM meta WHERE key = 'dropped'").fetchone()[0])
