"""The spool's one writing connection. Every method blocks, and one thread at a time may call them.

SQLite before 3.51.3 can corrupt a WAL database when two connections write or checkpoint at once,
so the folder is locked against a second writer and every other connection is read-only.
"""

import contextlib
import fcntl
import json
import os
import sqlite3
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

from gateway.errors import SpoolError
from gateway.records import Dropped, Stamp
from gateway.spool import schema
from gateway.spool.blocks import Block, Entry, Packer, Tier
from gateway.spool.outbox import Outbox
from gateway.spool.retention import Age, Retention, Sent
from gateway.spool.settings import SpoolSettings

StateChanges = Mapping[tuple[str, str], str]
"""New values of what drivers remember, as JSON, by device and key."""

ROW_OVERHEAD = 64  # bytes of a block's row and index entries


class Spool:
    def __init__(self, settings: SpoolSettings, gateway: str) -> None:
        self.folder = settings.path
        try:
            with contextlib.ExitStack() as resources:
                resources.callback(os.close, _lock(self.folder))
                self._db = resources.enter_context(contextlib.closing(self._connect()))
                self._prepare()
                meta = dict(self._db.execute("SELECT key, value FROM meta"))
                self._packer = Packer(gateway, meta["tag"], meta["dictionary"])
                self._retention = Retention(self._db, settings)
                self._age = Age(self._db)
                self.outbox = Outbox(self._db, meta["dictionary"], settings.max_size)
                self.newest = {tier: schema.newest_of_tier(self._db, tier)[0] for tier in Tier}
                """The last seq of each tier."""
                self.last_seq = schema.last_seq(self._db)
                self.state = self._read_state()
                """What drivers remembered when the spool was opened, by device and key."""
                self._resources = resources.pop_all()
        except OSError as error:
            raise SpoolError(
                f"cannot use {self.folder} for the spool: {error.strerror}; "
                "set spool.path to a folder that this user may write"
            ) from error
        except sqlite3.Error as error:
            raise SpoolError(f"cannot open the spool in {self.folder}: {error}") from error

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
            notices = self._retention.make_room(needed, sent, age)
            blocks += self._packer.pack((Entry("gateway", n, now) for n in notices), last_seq)
            self._insert(blocks, age)
            self._db.executemany(
                "INSERT OR REPLACE INTO state VALUES (?, ?, ?)",
                ((device, key, value) for (device, key), value in state.items()),
            )
        self.last_seq = last_seq + len(notices)
        self.newest |= {Tier(block.tier): block.last_seq for block in blocks}
        return notices

    def size(self) -> int:
        """Bytes on disk. Safe to call from any thread."""
        total = 0
        for suffix in ("", "-wal", "-shm"):
            with contextlib.suppress(OSError):
                total += (self.folder / f"{schema.FILE_NAME}{suffix}").stat().st_size
        return total

    def close(self) -> None:
        self._resources.close()

    def _insert(self, blocks: Iterable[Block], age: float) -> None:
        counts: dict[int, int] = {}
        for last_seq, records, tier, time_ms, body in blocks:
            counts[tier] = (counts.get(tier) or schema.newest_of_tier(self._db, tier)[1]) + records
            self._db.execute(
                "INSERT INTO blocks VALUES (?, ?, ?, ?, ?, ?, ?)",
                (last_seq, records, tier, time_ms, counts[tier], age, body),
            )

    def _connect(self) -> sqlite3.Connection:
        file = self.folder / schema.FILE_NAME
        if not file.exists():
            file.touch(0o600)  # SQLite gives its other files the same mode
        return sqlite3.connect(file, isolation_level=None, check_same_thread=False)

    def _prepare(self) -> None:
        blank = schema.is_blank(self._db)
        if blank:
            self._db.execute(f"PRAGMA page_size = {schema.PAGE_SIZE}")
            self._db.execute("PRAGMA auto_vacuum = INCREMENTAL")
        else:
            schema.check(self._db, self.folder / schema.FILE_NAME)
        self._db.execute("PRAGMA journal_mode = WAL")
        self._db.execute("PRAGMA synchronous = FULL")  # NORMAL loses commits in a power cut
        self._db.execute("PRAGMA secure_delete = FAST")  # ON would rewrite every freed page
        if blank:
            with schema.transaction(self._db):
                schema.create(self._db)

    def _read_state(self) -> dict[str, dict[str, Any]]:
        state: dict[str, dict[str, Any]] = {}
        for device, key, value in self._db.execute("SELECT device, key, value FROM state"):
            state.setdefault(device, {})[key] = json.loads(value)
        return state


def _lock(folder: Path) -> int:
    """Make the folder if need be, and hold it until the returned descriptor is closed."""
    folder.mkdir(mode=0o700, parents=True, exist_ok=True)
    if not any(folder.iterdir()):  # a folder with other contents is not ours to close
        with contextlib.suppress(PermissionError):
            folder.chmod(0o700)
    lock = os.open(folder / "lock", os.O_RDWR | os.O_CREAT, 0o600)
    try:
        fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except BlockingIOError:
        os.close(lock)
        raise SpoolError(
            f"the spool in {folder} is locked: another gateway is already running on it"
        ) from None
    return lock
