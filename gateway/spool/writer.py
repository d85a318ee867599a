"""The spool's one writing connection. Every method blocks, and one thread at a time may call them.

SQLite before 3.51.3 can corrupt a WAL database when two connections write or checkpoint at once,
so the folder is locked against a second writer and every other connection is read-only.
"""

import contextlib
import json
import sqlite3
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

from gateway.errors import SpoolDamagedError, SpoolError
from gateway.records import Dropped, Stamp
from gateway.spool import salvage, schema
from gateway.spool.blocks import Block, Entry, Packer, Tier
from gateway.spool.lock import FolderLock
from gateway.spool.outbox import Outbox
from gateway.spool.retention import Age, Retention, Sent
from gateway.spool.settings import SpoolSettings

StateChanges = Mapping[tuple[str, str], str]
"""New values of what drivers remember, as JSON, by device and key."""

SYNCHRONOUS = "FULL"  # NORMAL loses commits in a power cut
ROW_OVERHEAD = 64  # bytes of a block's row and index entries

_SAVE_STATE = "INSERT OR REPLACE INTO state VALUES (?, ?, ?)"


class Spool:
    def __init__(self, settings: SpoolSettings, gateway: str) -> None:
        self.folder = settings.path
        self.damage: salvage.SpoolDamaged | None = None
        """Set if the spool had to be rebuilt to be opened."""
        self._settings = settings
        self._gateway = gateway
        try:
            with contextlib.ExitStack() as resources:
                self._lock = resources.enter_context(contextlib.closing(FolderLock(self.folder)))
                self._open_or_mend()
                self._resources = resources.pop_all()
        except OSError as error:
            raise SpoolError(
                f"cannot use {self.folder} for the spool: {error.strerror}; "
                "set spool.path to a folder that this user may write"
            ) from error
        except sqlite3.Error as error:
            raise SpoolError(f"cannot open the spool in {self.folder}: {error}") from error

    def _open_or_mend(self) -> None:
        try:
            self._open()
        except SpoolDamagedError as error:
            self._lock.give_up_ballast()
            self.damage = salvage.rebuild(self.folder, str(error))
            self._open()
        except SpoolError:
            if not self._lock.give_up_ballast():
                raise
            self._open()
        else:
            self._lock.keep_ballast(self._settings.max_size)
        self._lock.note_spool()

    def _open(self) -> None:
        file, marker = self.folder / schema.FILE_NAME, self.folder / salvage.MARKER
        if not file.exists() and salvage.rebuilt_file(self.folder).exists():
            salvage.rebuilt_file(self.folder).rename(file)  # a rebuild was cut short at its end
        if not file.exists():
            self._lock.note_spool(False)
            file.touch(0o600)  # SQLite gives its other files the same mode
        elif marker.exists():
            raise SpoolDamagedError(marker.read_text(errors="replace")[:200] or "marked as damaged")
        elif self._lock.had_spool and file.stat().st_size < 2 * schema.PAGE_SIZE:
            raise SpoolDamagedError("the file has been emptied")
        self._db = sqlite3.connect(file, isolation_level=None, check_same_thread=False)
        try:
            self._prepare(file)
            self._load()
        except BaseException as error:
            self._db.close()
            if isinstance(error, sqlite3.Error):
                raise _failure_to_open(file, error) from error
            if isinstance(error, KeyError | TypeError | ValueError):
                raise SpoolDamagedError("its own notes cannot be read") from error
            raise

    def _prepare(self, file: Path) -> None:
        blank = schema.is_blank(self._db)
        if blank:
            schema.set_page_layout(self._db)
        else:
            schema.check(self._db, file)
        self._db.execute("PRAGMA journal_mode = WAL")
        self._db.execute(f"PRAGMA synchronous = {SYNCHRONOUS}")
        self._db.execute("PRAGMA secure_delete = FAST")  # ON would rewrite every freed page
        if blank:
            with schema.transaction(self._db):
                schema.create(self._db)
            self._db.execute("PRAGMA wal_checkpoint")

    def _load(self) -> None:
        meta = dict(self._db.execute("SELECT key, value FROM meta"))
        salvage.verify(self._db, meta["dictionary"])
        self._packer = Packer(self._gateway, meta["tag"], meta["dictionary"])
        self._retention = Retention(self._db, self._settings)
        self._age = Age(self._db)
        self.unreported = (
            salvage.SpoolDamaged(**json.loads(meta["damage"])) if "damage" in meta else None
        )
        """The notice of a rebuild, this time or before, until it has been appended."""
        self.outbox = Outbox(self._db, meta["dictionary"], self._settings.max_size)
        ends = {tier: schema.newest_of_tier(self._db, tier) for tier in Tier}
        self.newest = {tier: seq for tier, (seq, _) in ends.items()}
        """The last seq of each tier."""
        self._counts = [count for _, count in ends.values()]
        self.last_seq = schema.last_seq(self._db)
        self.state: dict[str, dict[str, Any]] = {}
        """What drivers remember, by device and key."""
        for device, key, value in self._db.execute("SELECT device, key, value FROM state"):
            self.state.setdefault(device, {})[key] = json.loads(value)

    @property
    def full(self) -> bool:
        """Whether unsent records have had to go, and no uplink has made room since."""
        return self._retention.full

    def append(
        self,
        entries: Sequence[Entry],
        state: StateChanges,
        now: Stamp,
        uptime: float = 0,
        sent: Sent | None = None,
    ) -> list[Dropped]:
        """Store entries and state in one synced commit, or raise SpoolError and store nothing.

        Returns notices of what was deleted unsent to make room. They are stored too, stamped `now`.
        `uptime` is any monotonic time, and `sent` is None where there are no uplinks.
        """
        blocks = list(self._packer.pack(entries, self.last_seq))
        last_seq = self.last_seq + len(entries)
        with schema.transaction(self._db):
            age = self._age.advance(now, uptime)
            needed = sum(len(block.body) + ROW_OVERHEAD for block in blocks)
            if notices := self._retention.make_room(needed, sent, age):
                blocks += self._packer.pack((Entry("gateway", n, now) for n in notices), last_seq)
            counts = self._insert(blocks, age)
            for (device, key), value in state.items():
                self._db.execute(_SAVE_STATE, (device, key, value))
            if reported := self.unreported and any(e.event == self.unreported for e in entries):
                self._db.execute("DELETE FROM meta WHERE key = 'damage'")
        self.last_seq, self._counts = last_seq + len(notices), counts
        if reported:
            self.unreported = None
        for block in blocks:
            self.newest[block.tier] = block.last_seq
        return notices

    def size(self) -> int:
        """Bytes on disk. Safe to call from any thread."""
        total = 0
        for suffix in ("", "-wal", "-shm"):
            with contextlib.suppress(OSError):
                total += (self.folder / f"{schema.FILE_NAME}{suffix}").stat().st_size
        return total

    def mark_damaged(self, reason: str) -> None:
        """Have it rebuilt when it is next opened."""
        with contextlib.suppress(OSError):
            (self.folder / salvage.MARKER).write_text(reason)

    def close(self) -> None:
        with self._resources:
            self._db.close()

    def _insert(self, blocks: Iterable[Block], age: float) -> list[int]:
        """Returns each tier's running count of records."""
        counts = self._counts.copy()
        for last_seq, records, tier, time_ms, body in blocks:
            counts[tier] += records
            self._db.execute(
                "INSERT INTO blocks VALUES (?, ?, ?, ?, ?, ?, ?)",
                (last_seq, records, int(tier), time_ms, counts[tier], age, body),
            )
        return counts


def _failure_to_open(file: Path, error: sqlite3.Error) -> SpoolError:
    # A plain error from one of our own queries means that a table or a column is gone.
    if getattr(error, "sqlite_errorcode", sqlite3.SQLITE_ERROR) == sqlite3.SQLITE_ERROR:
        return SpoolDamagedError(str(error))
    return schema.failure(f"cannot open {file}", error)
