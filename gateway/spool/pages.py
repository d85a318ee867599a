"""Reads table rows straight from the pages of a SQLite file that SQLite itself has given up on.

SQLite reaches rows through the file's header and its trees, so one bad page can hide thousands of
good ones. This looks at every page on its own. The layout is that of sqlite.org/fileformat2.html.
"""

import itertools
import os
import struct
from collections.abc import Iterator
from pathlib import Path
from typing import BinaryIO

from gateway.spool.schema import PAGE_SIZE

ROW_LIMIT = 10_000_000  # bytes; a damaged length can claim anything

_TABLE_LEAF = 0x0D
_LOG_HEADER, _FRAME_HEADER = 32, struct.Struct(">II8s8x")
_INTEGER_SIZES = (0, 1, 2, 3, 4, 6, 8)

Value = int | float | bytes | None


class Pages:
    """A database file as its write-ahead log's commits left it."""

    def __init__(self, database: BinaryIO, log: BinaryIO | None) -> None:
        self._database = database
        self._log = log
        self._in_log = _committed_frames(log) if log else {}
        self._in_file = range(2, os.fstat(database.fileno()).st_size // PAGE_SIZE + 1)

    def rows(self) -> Iterator[list[Value]]:
        """The columns of everything that looks like a table's row, in no order."""
        beyond = (number for number in self._in_log if number >= self._in_file.stop)
        for number in itertools.chain(self._in_file, beyond):
            page = self._read(number)
            cells = min(int.from_bytes(page[3:5]), PAGE_SIZE // 4) if page[0] == _TABLE_LEAF else 0
            for at in struct.unpack_from(f">{cells}H", page, 8):
                if columns := self._row(page, at):
                    yield columns

    def _row(self, page: bytes, at: int) -> list[Value]:
        try:
            size, at = _varint(page, at)
            _, at = _varint(page, at)  # the row id
            return _columns(self._payload(page, at, size)) if size < ROW_LIMIT else []
        except (IndexError, ValueError, struct.error):
            return []

    def _payload(self, page: bytes, at: int, size: int) -> bytes:
        most, least = PAGE_SIZE - 35, (PAGE_SIZE - 12) * 32 // 255 - 23
        local = size if size <= most else least + (size - least) % (PAGE_SIZE - 4)
        local = local if local <= most else least
        payload, following = bytearray(page[at : at + local]), page[at + local : at + local + 4]
        seen = set()
        while len(payload) < size:
            number = int.from_bytes(following)
            if number in seen or not (number in self._in_file or number in self._in_log):
                raise ValueError("the chain of overflow pages is broken")
            seen.add(number)
            overflow = self._read(number)
            following = overflow[:4]
            payload += overflow[4:]
        return bytes(payload[:size])

    def _read(self, number: int) -> bytes:
        file, at = self._database, (number - 1) * PAGE_SIZE
        if self._log and number in self._in_log:
            file, at = self._log, self._in_log[number]
        try:
            return os.pread(file.fileno(), PAGE_SIZE, at).ljust(PAGE_SIZE, b"\0")
        except OSError:  # a bad sector
            return bytes(PAGE_SIZE)


def log_of(database: Path) -> Path:
    return database.with_name(f"{database.name}-wal")


def _committed_frames(log: BinaryIO) -> dict[int, int]:
    """Where in the log each page's newest committed content is."""
    salt = log.read(_LOG_HEADER)[16:24]
    committed: dict[int, int] = {}
    pending: dict[int, int] = {}
    while len(frame := log.read(_FRAME_HEADER.size + PAGE_SIZE)) == _FRAME_HEADER.size + PAGE_SIZE:
        number, pages_after_commit, frame_salt = _FRAME_HEADER.unpack_from(frame)
        if frame_salt == salt:  # else it is left from an earlier round of the log
            pending[number] = log.tell() - PAGE_SIZE
            if pages_after_commit:
                committed |= {
                    page: at for page, at in pending.items() if page <= pages_after_commit
                }
                pending = {}
    return committed


def _varint(data: bytes, at: int) -> tuple[int, int]:
    value = 0
    for index in range(at, at + 8):
        value = value << 7 | data[index] & 0x7F
        if data[index] < 0x80:
            return value, index + 1
    raise ValueError("no number of ours is that large")


def _columns(record: bytes) -> list[Value]:
    body, at = _varint(record, 0)
    header_end = min(body, 32)  # our widest table has seven columns
    values: list[Value] = []
    while at < header_end:
        kind, at = _varint(record, at)
        size = _INTEGER_SIZES[kind] if kind < 7 else 8 if kind == 7 else max(0, (kind - 12) // 2)
        data, body = record[body : body + size], body + size
        if kind >= 12:
            values.append(data)
        elif kind == 7:
            values.append(struct.unpack(">d", data)[0])
        else:
            values.append(
                kind - 8 if kind >= 8 else int.from_bytes(data, signed=True) if kind else None
            )
    return values
