"""Reads a spool, whether or not a daemon is writing to it."""

import contextlib
import fnmatch
import functools
import os
import sqlite3
import zlib
from collections.abc import Iterator
from dataclasses import dataclass
from datetime import datetime
from pathlib import Path
from typing import Self

from gateway.errors import SpoolDamagedError, SpoolError
from gateway.records import Record, format_time
from gateway.spool import schema
from gateway.spool.blocks import BLOCK_SPAN_MS, Header, Tier, unpack
from gateway.spool.salvage import MARKER

PAGE = 64  # blocks a query; between queries the writer is free to reuse its log


@dataclass(frozen=True)
class Selection:
    """Which records to read. Devices and types may hold `*`; none given means all."""

    since: datetime | None = None
    until: datetime | None = None
    devices: tuple[str, ...] = ()
    types: tuple[str, ...] = ()
    alarms_only: bool = False
    after: int = 0
    """A seq."""

    def admits(self, record: Header) -> bool:
        return (
            record.seq > self.after
            and (not self.devices or matches(record.device, self.devices))
            and (not self.types or matches(record.type, self.types))
            and (not self.alarms_only or record.alarm)
            and (self.since is None or record.time >= format_time(self.since))
            and (self.until is None or record.time < format_time(self.until))
        )


EVERYTHING = Selection()


@functools.lru_cache(maxsize=1024)
def matches(name: str, patterns: tuple[str, ...]) -> bool:
    return any(fnmatch.fnmatchcase(name.lower(), pattern.lower()) for pattern in patterns)


class SpoolReader:
    """Sees the records that were there when it was opened, in order, as often as asked."""

    def __init__(self, folder: Path) -> None:
        self._file = folder / schema.FILE_NAME
        self.damaged: dict[int, int] = {}
        """For each block that could not be read, its last seq and its number of records."""
        try:
            # Not opened to find out: closing it would drop the locks of a writer in this process.
            if self._file.stat() and not os.access(self._file, os.R_OK):
                raise PermissionError
            self._db = sqlite3.connect(f"{self._file.absolute().as_uri()}?mode=ro", uri=True)
            try:
                self._load()
            except BaseException:
                self._db.close()
                raise
        except (FileNotFoundError, NotADirectoryError) as error:
            raise SpoolError(f"there is no spool in {folder}; has the gateway run yet?") from error
        except PermissionError as error:
            raise SpoolError(f"{folder} is closed to this user; run as the gateway's") from error
        except (OSError, sqlite3.Error) as error:
            raise self._failure(error) from error

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._db.close()

    def lines(self, selection: Selection = EVERYTHING, streams: bool = True) -> Iterator[bytes]:
        """Records as JSON, exactly as stored. Without `streams`, most need not be unpacked."""
        for last_seq, count, body in self._blocks(selection, streams):
            try:
                lines = unpack(body, self._dictionary)
            except (zlib.error, TypeError):
                self.damaged[last_seq] = count
                continue
            if selection == EVERYTHING:
                yield from lines
            else:
                yield from (line for line in lines if selection.admits(Header.of(line)))

    def records(self, selection: Selection = EVERYTHING) -> Iterator[Record]:
        return map(Record.model_validate_json, self.lines(selection))

    def alarms_up_to(self, seq: int, count: int) -> list[bytes]:
        """The last few, newest first, however far back they lie."""
        query = "SELECT body FROM blocks WHERE tier = ? AND last_seq <= ? ORDER BY last_seq DESC"
        lines: list[bytes] = []
        try:
            for (body,) in self._db.execute(f"{query} LIMIT ?", (Tier.ALARM, seq, count)):
                with contextlib.suppress(zlib.error, TypeError):
                    lines += reversed(unpack(body, self._dictionary))
        except sqlite3.Error as error:
            raise self._failure(error) from error
        return lines[:count]

    def _failure(self, error: Exception) -> SpoolError:
        if isinstance(schema.failure("", error), SpoolDamagedError):
            marker = self._file.with_name(MARKER)
            return SpoolError(
                f"{self._file} is damaged ({error}); to have its records salvaged, "
                f"create the file {marker} and restart the daemon"
            )
        return SpoolError(f"cannot read {self._file}: {error}")

    def _load(self) -> None:
        self.last_seq, self._dictionary = 0, b""
        if not schema.is_blank(self._db):  # it is blank for a moment at a daemon's first start
            schema.check(self._db, self._file)
            self._dictionary = dict(self._db.execute("SELECT key, value FROM meta"))["dictionary"]
            self.last_seq = schema.last_seq(self._db)

    def _blocks(self, selection: Selection, streams: bool) -> Iterator[tuple[int, int, bytes]]:
        try:
            first, last = self._seq_range(selection)
            first = max(first, selection.after + 1)
            while first <= last:
                rows = self._db.execute(
                    "SELECT last_seq, count, body FROM blocks WHERE last_seq BETWEEN ? AND ?"
                    " AND (? OR tier != ?) ORDER BY last_seq LIMIT ?",
                    (first, last, streams, Tier.STREAM, PAGE),
                ).fetchall()
                if not rows:
                    return
                yield from rows
                first = rows[-1][0] + 1
        except sqlite3.Error as error:
            raise self._failure(error) from error

    def _seq_range(self, selection: Selection) -> tuple[int, int]:
        since, until = selection.since, selection.until
        if not self.last_seq or not (since or until):
            return 1, self.last_seq
        first, last = self._db.execute(
            "SELECT min(last_seq), max(last_seq) FROM blocks INDEXED BY blocks_by_time"
            " WHERE time_ms BETWEEN ? AND ?",
            (
                since.timestamp() * 1000 - BLOCK_SPAN_MS if since else -(2**62),
                until.timestamp() * 1000 + BLOCK_SPAN_MS if until else 2**62,
            ),
        ).fetchone()
        return first or 1, min(last or 0, self.last_seq)
