"""The spool as uplinks see it: records by number, backlogs, and what has been set aside.

It shares the writer's connection, so its methods run on the writer's thread.
"""

import contextlib
import sqlite3
import zlib
from collections.abc import Iterable, Iterator, Mapping, Sequence
from datetime import UTC, datetime
from typing import NamedTuple

from gateway.errors import SpoolError
from gateway.spool import schema
from gateway.spool.blocks import Header, Tier, compress, unpack

FETCH_BLOCKS = 64
FETCH_RECORDS = 256  # a fetch ends with the block that passes this,
FETCH_BYTES = 65_536  # or this many stored bytes
ASIDE_RECORDS = 10_000  # for each uplink
ASIDE_SHARE = 0.1  # of the size cap, in equal parts for the uplinks


class Run(NamedTuple):
    """Consecutive records of one tier."""

    first_seq: int
    tier: Tier
    lines: list[bytes]
    damaged: int = 0
    """How many records there are in place of `lines`, if they cannot be read."""


class Fetched(NamedTuple):
    runs: list[Run]
    up_to: int
    """No record of the tiers asked for is left out up to this seq."""
    damaged: int
    """Records that could not be read."""


class Backlog(NamedTuple):
    records: int = 0
    oldest: datetime | None = None
    waiting: int = 0
    """Set aside, and to be tried again."""
    set_aside: int = 0
    examples: Sequence[tuple[int, str]] = ()
    """The seq and reason of the last few that were set aside."""


class Aside(NamedTuple):
    seq: int
    reason: str
    retry: bool
    line: bytes


class Outbox:
    def __init__(self, db: sqlite3.Connection, dictionary: bytes, max_size: int) -> None:
        self._db = db
        self._dictionary = dictionary
        self._aside_bytes = ASIDE_SHARE * max_size
        self._uplinks: list[str] = []

    def serve(self, uplinks: Mapping[str, Sequence[str]]) -> None:
        """Name the uplinks in use, each with those whose set-aside records it takes over."""
        self._uplinks = list(uplinks)
        heirs = [(heir, former) for heir, formers in uplinks.items() for former in formers]
        if not heirs:
            return
        with schema.transaction(self._db):
            self._db.executemany(
                "INSERT INTO aside SELECT ?, seq, reason, retry, size, body FROM aside"
                " WHERE uplink = ? ORDER BY rowid"
                " ON CONFLICT (uplink, seq) DO UPDATE SET retry = max(retry, excluded.retry)",
                heirs,
            )
            self._db.executemany("DELETE FROM aside WHERE uplink = ?", [h[1:] for h in heirs])

    def fetch(self, alarms: bool, first: int, last: int) -> Fetched:
        """The first few alarms, or other records, with a seq from `first` to `last`."""
        tiers = "tier = 2" if alarms else "+tier < 2"  # the plus keeps SQLite off the tier index
        runs, records, size, damaged = [], 0, 0, 0
        with self._reading():
            rows = self._db.execute(
                f"SELECT last_seq, count, tier, body FROM blocks WHERE {tiers} AND last_seq >= ?"
                " ORDER BY last_seq",
                (first,),
            )
            with contextlib.closing(rows):
                for last_seq, count, tier, body in rows:
                    start = last_seq - count + 1
                    if start > last:
                        break
                    wanted = slice(max(0, first - start), last - start + 1)
                    try:
                        lines, lost = unpack(body, self._dictionary)[wanted], 0
                    except (zlib.error, TypeError):
                        lines, lost = [], len(range(count)[wanted])
                    runs.append(Run(start + wanted.start, Tier(tier), lines, lost))
                    damaged += lost
                    records, size = records + len(lines), size + len(body)
                    if len(runs) >= FETCH_BLOCKS or records >= FETCH_RECORDS or size >= FETCH_BYTES:
                        return Fetched(runs, min(last, last_seq), damaged)
            return Fetched(runs, min(last, schema.last_seq(self._db)), damaged)

    def backlog(self, uplink: str, spans: Iterable[tuple[Tier, int, int]]) -> Backlog:
        """Costs a few index look-ups a span, however many records there are."""
        records, oldest = 0, None
        with self._reading():
            for tier, first, last in spans:
                before, block = self._count_up_to(tier, first - 1)
                if inside := self._count_up_to(tier, last)[0] - before:
                    records, oldest = records + inside, min(oldest or block, block)
            for line in self.waiting(uplink, after=0, most=1):
                header = Header.of(line)
                waiting = header.seq, round(datetime.fromisoformat(header.time).timestamp() * 1000)
                oldest = min(oldest or waiting, waiting)
            counts = dict(
                self._db.execute(
                    "SELECT retry, count(*) FROM aside WHERE uplink = ? GROUP BY retry", (uplink,)
                )
            )
            examples = self._db.execute(
                "SELECT seq, reason FROM aside WHERE uplink = ? ORDER BY seq DESC LIMIT 5",
                (uplink,),
            ).fetchall()
        time = datetime.fromtimestamp(oldest[1] / 1000, UTC) if oldest else None
        return Backlog(records, time, counts.get(1, 0), counts.get(0, 0), examples)

    def count(self, first: int, last: int) -> int:
        with self._reading():
            ends = ((self._count_up_to(t, first - 1), self._count_up_to(t, last)) for t in Tier)
            return sum(after[0] - before[0] for before, after in ends)

    def set_aside_within(self, uplink: str, first: int, last: int) -> set[int]:
        query = "SELECT seq FROM aside WHERE uplink = ? AND seq BETWEEN ? AND ?"
        with self._reading():
            return {seq for (seq,) in self._db.execute(query, (uplink, first, last))}

    def set_aside(self, uplink: str, records: Sequence[Aside]) -> int:
        """Keep copies, so that the records' blocks may go. Returns how many old ones made way.

        Those are its own rejected ones, and those of uplinks that are gone. Its records that wait
        for a retry never make way: with no room for more of them, this raises SpoolError.
        """
        with schema.transaction(self._db):
            for seq, reason, retry, line in records:
                body = compress([line], self._dictionary)
                self._db.execute(
                    "INSERT OR REPLACE INTO aside VALUES (?, ?, ?, ?, ?, ?)",
                    (uplink, seq, reason, retry, len(body), body),
                )
            count, size = self._db.execute(
                "SELECT count(*), total(size) FROM aside WHERE uplink = ?", (uplink,)
            ).fetchone()
            share = self._aside_bytes / (len(self._uplinks) or 1)
            count, size = count - ASIDE_RECORDS, size - share  # what is too much
            evicted, freed = self._evict("uplink = ? AND NOT retry", [uplink], count, size)
            if (evicted < count or freed < size) and any(record.retry for record in records):
                raise SpoolError("there is no room to set more records aside")
            (total,) = self._db.execute("SELECT total(size) FROM aside").fetchone()
            in_use = [uplink, *self._uplinks]
            gone = f"uplink NOT IN ({','.join('?' * len(in_use))})"
            return evicted + self._evict(gone, in_use, 0, total - self._aside_bytes)[0]

    def waiting(self, uplink: str, after: int, most: int) -> list[bytes]:
        """The next few records that were set aside to be tried again."""
        lines, size = [], 0
        with self._reading():
            rows = self._db.execute(
                "SELECT body FROM aside WHERE uplink = ? AND retry AND seq > ?"
                " ORDER BY seq LIMIT ?",
                (uplink, after, min(most, FETCH_BLOCKS)),
            )
            with contextlib.closing(rows):
                for (body,) in rows:
                    lines += unpack(body, self._dictionary)
                    if (size := size + len(body)) >= FETCH_BYTES:
                        break
        return lines

    def release(self, uplink: str, seqs: Iterable[int]) -> None:
        with schema.transaction(self._db):
            self._db.executemany(
                "DELETE FROM aside WHERE uplink = ? AND seq = ?", ((uplink, seq) for seq in seqs)
            )

    def retry_all(self, uplink: str) -> int:
        with schema.transaction(self._db):
            return self._db.execute(
                "UPDATE aside SET retry = 1 WHERE uplink = ?", (uplink,)
            ).rowcount

    def _evict(self, where: str, values: Sequence[str], count: int, size: float) -> tuple[int, int]:
        """Delete the oldest, until so many records and bytes are gone. Returns how many are."""
        evicted = freed = 0
        query = f"SELECT rowid, size FROM aside WHERE {where} ORDER BY rowid"
        rows = self._db.execute(query, values).fetchall() if count > 0 or size > 0 else []
        for rowid, row_size in rows:
            if evicted >= count and freed >= size:
                break
            self._db.execute("DELETE FROM aside WHERE rowid = ?", (rowid,))
            evicted, freed = evicted + 1, freed + row_size
        return evicted, freed

    def _count_up_to(self, tier: Tier, seq: int) -> tuple[int, tuple[int, int]]:
        """The tier's running count at a seq, and the last seq and time of its next block."""
        row = self._db.execute(
            "SELECT last_seq, count, tier_count, time_ms FROM blocks"
            " WHERE tier = ? AND last_seq > ? ORDER BY last_seq LIMIT 1",
            (tier, seq),
        ).fetchone()
        if row is None:
            return schema.newest_of_tier(self._db, tier)[1], (0, 0)
        last_seq, count, tier_count, time_ms = row
        return tier_count - min(count, last_seq - seq), (last_seq, time_ms)

    @contextlib.contextmanager
    def _reading(self) -> Iterator[None]:
        try:
            yield
        except (sqlite3.Error, zlib.error) as error:
            raise schema.failure("cannot read the spool", error) from error
