"""Reads a spool, whether or not a daemon is writing to it."""

import contextlib
import fnmatch
import functools
import os
import sqlite3
import zlib
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from datetime import datetime
from pathlib import Path
from typing import Any, Self

from gateway.errors import SpoolDamagedError, SpoolError
from gateway.records import Record, format_time
from gateway.spool import schema
from gateway.spool.blocks import BLOCK_SPAN_MS, Header, Tier, unpack
from gateway.spool.salvage import MARKER

PAGE = 64  # blocks a query; between queries the writer is free to reuse its log

_Block = tuple[int, int, bytes]
"""Its last seq, its number of records, and its body."""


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
        for _, lines in self._unpacked(self._blocks(selection, streams)):
            if selection == EVERYTHING:
                yield from lines
            else:
                yield from (line for line in lines if selection.admits(Header.of(line)))

    def records(self, selection: Selection = EVERYTHING) -> Iterator[Record]:
        return map(Record.model_validate_json, self.lines(selection))

    def between(self, first: int, last: int) -> Iterator[bytes]:
        """The records from one seq to another, both included."""
        for last_seq, lines in self._unpacked(self._pages(first, self.last_seq, streams=True)):
            start = last_seq - len(lines) + 1
            yield from lines[max(0, first - start) : max(0, last - start + 1)]
            if last_seq >= last:
                return

    def backwards(self, before: int, streams: Callable[[], bool]) -> Iterator[bytes]:
        """The records before a seq, newest first. `streams` says whether those are still wanted."""
        query = (
            "SELECT last_seq, count, body FROM blocks WHERE last_seq <= ?"
            " AND (? OR tier != ?) ORDER BY last_seq DESC LIMIT ?"
        )
        ((end,),) = self._ask("SELECT min(last_seq) FROM blocks WHERE last_seq >= ?", before)
        end = end or self.last_seq
        while rows := self._ask(query, end, streams(), Tier.STREAM, PAGE):
            for last_seq, lines in self._unpacked(rows):
                yield from reversed(lines[: max(0, before - (last_seq - len(lines) + 1))])
            end = rows[-1][0] - 1

    def outwards(self, time: datetime, later: bool) -> Iterator[bytes]:
        """One record of each block that is stamped wholly before or after a time, nearest first."""
        sign, order, way = (">", "ASC", 1) if later else ("<", "DESC", -1)
        query = (
            "SELECT last_seq, count, body, time_ms FROM blocks INDEXED BY blocks_by_time"
            f" WHERE time_ms {sign} ? ORDER BY time_ms {order} LIMIT ?"
        )
        edge = time.timestamp() * 1000 + way * BLOCK_SPAN_MS
        while rows := self._ask(query, edge, PAGE):
            for _, lines in self._unpacked(row[:3] for row in rows):
                yield lines[-1]
            edge = rows[-1][3]

    def stamped_within(
        self, since: datetime | None, until: datetime | None
    ) -> tuple[int, int] | None:
        """Two seqs that enclose all records stamped in a range, if there may be any."""
        first, last = self._seq_range(Selection(since, until))
        if not last:
            return None
        ((before,),) = self._ask("SELECT max(last_seq) FROM blocks WHERE last_seq < ?", first)
        return (before or 0) + 1, last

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

    def _ask(self, query: str, *parameters: object) -> list[Any]:
        try:
            return self._db.execute(query, parameters).fetchall()
        except sqlite3.Error as error:
            raise self._failure(error) from error

    def _unpacked(self, blocks: Iterable[_Block]) -> Iterator[tuple[int, list[bytes]]]:
        for last_seq, count, body in blocks:
            try:
                lines = unpack(body, self._dictionary)
            except (zlib.error, TypeError):
                self.damaged[last_seq] = count
            else:
                yield last_seq, lines

    def _blocks(self, selection: Selection, streams: bool) -> Iterator[_Block]:
        first, last = self._seq_range(selection)
        return self._pages(max(first, selection.after + 1), last, streams)

    def _pages(self, first: int, last: int, streams: bool) -> Iterator[_Block]:
        query = (
            "SELECT last_seq, count, body FROM blocks WHERE last_seq BETWEEN ? AND ?"
            " AND (? OR tier != ?) ORDER BY last_seq LIMIT ?"
        )
        while first <= last and (rows := self._ask(query, first, last, streams, Tier.STREAM, PAGE)):
            yield from rows
            first = rows[-1][0] + 1

    def _seq_range(self, selection: Selection) -> tuple[int, int]:
        since, until = selection.since, selection.until
        if not self.last_seq or not (since or until):
            return 1, self.last_seq
        ((first, last),) = self._ask(
            "SELECT min(last_seq), max(last_seq) FROM blocks INDEXED BY blocks_by_time"
            " WHERE time_ms BETWEEN ? AND ?",
            since.timestamp() * 1000 - BLOCK_SPAN_MS if since else -(2**62),
            until.timestamp() * 1000 + BLOCK_SPAN_MS if until else 2**62,
        )
        return first or 1, min(last or 0, self.last_seq)
