"""The layout of the database, and its version."""

import contextlib
import errno
import secrets
import sqlite3
from collections.abc import Iterator
from pathlib import Path

from gateway.errors import DiskFullError, SpoolDamagedError, SpoolError
from gateway.spool.blocks import DICTIONARY

FILE_NAME = "spool.db"
FORMAT = 1
APPLICATION_ID = 0x494E4342  # "INCB"

# Small pages, because every commit writes several whole ones for a few kilobytes of records.
PAGE_SIZE = 1024

_TABLES = """
CREATE TABLE meta (key TEXT PRIMARY KEY, value) WITHOUT ROWID;
CREATE TABLE state (
    device TEXT, key TEXT, value TEXT NOT NULL, PRIMARY KEY (device, key)
) WITHOUT ROWID;
CREATE TABLE blocks (
    last_seq INTEGER PRIMARY KEY,
    count INTEGER NOT NULL,
    tier INTEGER NOT NULL,
    time_ms INTEGER NOT NULL,
    tier_count INTEGER NOT NULL,
    age_s REAL NOT NULL,
    body BLOB NOT NULL
);
CREATE TABLE aside (
    uplink TEXT NOT NULL,
    seq INTEGER NOT NULL,
    reason TEXT NOT NULL,
    retry INTEGER NOT NULL,
    size INTEGER NOT NULL,
    body BLOB NOT NULL,
    UNIQUE (uplink, seq)
);
CREATE INDEX blocks_by_tier ON blocks (tier);
CREATE INDEX blocks_by_time ON blocks (time_ms)
"""


def is_blank(db: sqlite3.Connection) -> bool:
    return db.execute("SELECT 1 FROM sqlite_master LIMIT 1").fetchone() is None


def set_page_layout(db: sqlite3.Connection) -> None:
    """Possible only while the database is blank."""
    db.execute(f"PRAGMA page_size = {PAGE_SIZE}")
    db.execute("PRAGMA auto_vacuum = INCREMENTAL")


def create(db: sqlite3.Connection) -> None:
    """Lay out a blank database, inside the caller's transaction."""
    for statement in _TABLES.split(";"):
        db.execute(statement)
    meta = {"tag": secrets.token_hex(4), "dictionary": DICTIONARY, "dropped": 0}
    db.executemany("INSERT INTO meta VALUES (?, ?)", meta.items())
    db.execute(f"PRAGMA application_id = {APPLICATION_ID}")
    db.execute(f"PRAGMA user_version = {FORMAT}")


def check(db: sqlite3.Connection, file: Path) -> None:
    if pragma(db, "application_id") != APPLICATION_ID:
        if db.execute("SELECT 1 FROM sqlite_master WHERE name = 'blocks_by_tier'").fetchone():
            raise SpoolDamagedError(f"the header of {file} is damaged")
        raise SpoolError(f"{file} is not a gateway spool; choose another folder")
    if (found := pragma(db, "user_version")) > FORMAT:
        raise SpoolError(
            f"{file} has format {found} and this release reads up to {FORMAT}; upgrade the gateway"
        )


def pragma(db: sqlite3.Connection, name: str) -> int:
    return int(db.execute(f"PRAGMA {name}").fetchone()[0])


def last_seq(db: sqlite3.Connection) -> int:
    """The newest block is never deleted, so this never goes back."""
    return int(db.execute("SELECT max(last_seq) FROM blocks").fetchone()[0] or 0)


def newest_of_tier(db: sqlite3.Connection, tier: int) -> tuple[int, int]:
    """The last seq in a tier, and its running count of records."""
    row = db.execute(
        "SELECT last_seq, tier_count FROM blocks WHERE tier = ? ORDER BY last_seq DESC LIMIT 1",
        (tier,),
    ).fetchone()
    return row or (0, 0)


@contextlib.contextmanager
def transaction(db: sqlite3.Connection) -> Iterator[None]:
    """All or nothing. A failure of the disk or the database raises SpoolError."""
    try:
        db.execute("BEGIN IMMEDIATE")
        try:
            yield
            db.execute("COMMIT")
        finally:
            if db.in_transaction:
                db.execute("ROLLBACK")
    except (sqlite3.Error, OSError) as error:
        raise failure("cannot write to the spool", error) from error


def failure(doing: str, error: Exception) -> SpoolError:
    code = getattr(error, "sqlite_errorcode", 0) & 0xFF
    if code in (sqlite3.SQLITE_CORRUPT, sqlite3.SQLITE_NOTADB):
        return SpoolDamagedError(str(error))
    full = code == sqlite3.SQLITE_FULL or getattr(error, "errno", None) == errno.ENOSPC
    return (DiskFullError if full else SpoolError)(f"{doing}: {error}")
