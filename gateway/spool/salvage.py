"""Rebuilds a damaged spool from whatever can still be read, and sets the damaged files aside.

The new spool has a new tag, so ids stay unique although numbers that were lost are used again.
"""

import contextlib
import json
import os
import secrets
import sqlite3
import time
import zlib
from collections.abc import Iterator
from datetime import datetime
from pathlib import Path
from typing import Any

from gateway.errors import SpoolDamagedError, SpoolError
from gateway.records import Alarm
from gateway.spool import schema
from gateway.spool.blocks import DICTIONARY, Header, Tier, compress, unpack
from gateway.spool.pages import Pages, Value, log_of

MARKER = "damaged"
"""A file of this name has the spool rebuilt when it is next opened."""
CHECKED_SIZE = 4_000_000  # bytes; a larger spool is not read whole at each start


class SpoolDamaged(Alarm):
    type = "gateway.spool_damaged"

    reason: str
    moved_to: str
    salvaged: int


def verify(db: sqlite3.Connection, dictionary: bytes) -> None:
    """Look through a small spool. Damage to a large one shows when that part is used."""
    if schema.pragma(db, "page_count") * schema.PAGE_SIZE > CHECKED_SIZE:
        return
    if db.execute("PRAGMA quick_check(1)").fetchone() != ("ok",):
        raise SpoolDamagedError("its pages do not fit together")
    try:
        for (body,) in db.execute("SELECT body FROM blocks"):
            unpack(body, dictionary)
    except (zlib.error, TypeError) as error:
        raise SpoolDamagedError("some of its records fail their checksum") from error


def rebuild(folder: Path, reason: str) -> SpoolDamaged:
    """The damaged files move only once the new one is whole, so this may be interrupted."""
    file, new = folder / schema.FILE_NAME, rebuilt_file(folder)
    aside = folder / f"{time.strftime('damaged-%Y%m%d')}-{secrets.token_hex(4)}"
    try:
        notice = _make(new, file, reason, aside)
    except (SpoolError, sqlite3.Error) as error:  # most likely, no room for both
        notice = _make(new, None, f"{reason}; nothing could be salvaged: {error}", aside)
    aside.mkdir(0o700)
    for path in (log_of(file), folder / f"{file.name}-shm", file):
        with contextlib.suppress(FileNotFoundError):
            path.rename(aside / path.name)
    new.rename(file)
    (folder / MARKER).unlink(missing_ok=True)
    return notice


def add_to_reason(folder: Path, text: str) -> None:
    """For the notice of a rebuild that is still to be made."""
    with contextlib.suppress(OSError), (folder / MARKER).open("r+") as marker:
        marker.seek(0, os.SEEK_END)
        marker.write(f"; {text}")


def _make(new: Path, old: Path | None, reason: str, aside: Path) -> SpoolDamaged:
    """The new database holds the notice until that is a record, so that no stop can lose it."""
    new.unlink(missing_ok=True)
    new.touch(0o600)
    with contextlib.closing(sqlite3.connect(new, isolation_level=None)) as db:
        schema.set_page_layout(db)
        db.execute("PRAGMA journal_mode = MEMORY")
        with schema.transaction(db):
            schema.create(db)
            salvaged = _copy(old, db) if old else 0
            notice = SpoolDamaged(reason=reason, moved_to=str(aside), salvaged=salvaged)
            db.execute("INSERT INTO meta VALUES ('damage', ?)", (json.dumps(dict(notice)),))
    return notice


def _copy(old: Path, db: sqlite3.Connection) -> int:
    """Returns how many records were saved."""
    state = _readable(old, "SELECT device, key, value FROM state")
    db.executemany("INSERT OR IGNORE INTO state VALUES (?, ?, ?)", filter(_is_state, state))
    dictionary = dict(_readable(old, "SELECT key, value FROM meta")).get("dictionary")
    return _copy_records(old, dictionary, db)


def rebuilt_file(folder: Path) -> Path:
    return folder / f"{schema.FILE_NAME}.rebuilt"


def _copy_records(file: Path, old_dictionary: object, db: sqlite3.Connection) -> int:
    """Only a row's body has a checksum, so its other columns are taken from that where they can."""
    dictionaries = [each for each in (old_dictionary, DICTIONARY) if isinstance(each, bytes)]
    for columns in _rows(file):
        *others, body = columns
        lines = _lines(body, dictionaries) if isinstance(body, bytes) else None
        if not lines:
            continue
        first, body = Header.of(lines[0]), compress(lines, DICTIONARY)
        match others:
            case [_, _, tier, _, _, age]:
                tier = Tier.ALARM if first.alarm else Tier.ROUTINE if tier else Tier.STREAM
                time_ms = round(datetime.fromisoformat(first.time).timestamp() * 1000)
                row = first.seq + len(lines) - 1, len(lines), tier, time_ms, age, body
                db.execute("INSERT OR IGNORE INTO blocks VALUES (?, ?, ?, ?, 0, ? + 0.0, ?)", row)
            case [bytes(uplink), _, bytes(reason), retry, _]:
                texts = uplink.decode(errors="replace"), reason.decode(errors="replace")
                aside = texts[0], first.seq, texts[1], bool(retry), len(body), body
                db.execute("INSERT OR IGNORE INTO aside VALUES (?, ?, ?, ?, ?, ?)", aside)
    db.execute(
        "UPDATE blocks SET tier_count = counted.total FROM (SELECT last_seq, sum(count) OVER"
        " (PARTITION BY tier ORDER BY last_seq) AS total FROM blocks) AS counted"
        " WHERE blocks.last_seq = counted.last_seq"
    )
    return int(db.execute("SELECT total(count) FROM blocks").fetchone()[0])


def _rows(file: Path) -> Iterator[list[Value]]:
    with contextlib.ExitStack() as files:
        log = files.enter_context(log_of(file).open("rb")) if log_of(file).exists() else None
        yield from Pages(files.enter_context(file.open("rb")), log).rows()


def _lines(body: bytes, dictionaries: list[bytes]) -> list[bytes] | None:
    for dictionary in dictionaries:
        with contextlib.suppress(zlib.error):
            return unpack(body, dictionary)
    return None


def _readable(file: Path, query: str) -> Iterator[Any]:
    """The rows that SQLite gives before it meets damage."""
    with (
        contextlib.suppress(sqlite3.Error, UnicodeError),
        contextlib.closing(sqlite3.connect(f"{file.as_uri()}?mode=ro", uri=True)) as db,
    ):
        db.execute("PRAGMA writable_schema = ON")  # makes SQLite put up with a file cut short
        yield from db.execute(query)


def _is_state(row: Any) -> bool:
    try:
        json.loads(row[2])
    except (ValueError, TypeError):
        return False
    return True
