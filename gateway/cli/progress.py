"""Shows how far a long read of the spool has come."""

import dataclasses
from collections.abc import Iterator
from datetime import datetime
from typing import TextIO

from gateway.spool import Selection, SpoolReader
from gateway.spool.blocks import Header

EVERY = 20_000  # records between updates, so that a short read shows nothing
_CLEAR = "\r\x1b[K"


class Progress:
    """One line on a terminal, which is wiped at the end. Anywhere else it is silent."""

    def __init__(self, reader: SpoolReader, selection: Selection, out: TextIO | None) -> None:
        self._reader = reader
        self._selection = selection
        self._out = out if out and out.isatty() else None
        self.found = False
        self._passes = 0
        self._shown = False

    def __enter__(self) -> "Progress":
        return self

    def __exit__(self, *_: object) -> None:
        if self._shown:
            self._show("")

    def lines(self) -> Iterator[bytes]:
        """The selected records, from the start each time."""
        self._passes += 1
        for line in self._counted() if self._out else self._reader.lines(self._selection):
            self.found = True
            yield line

    def watch(self, lines: Iterator[bytes], last_seq: int) -> Iterator[bytes]:
        """Pass on records that the caller has chosen, which end near `last_seq`."""
        for count, line in enumerate(lines, 1):
            if self._out and count % EVERY == 0:
                left = max(0, last_seq - Header.of(line).seq)
                self._show(f"{count / (count + left):.0%}: {count:,} records read")
            yield line

    def _counted(self) -> Iterator[bytes]:
        """Counts what it skips too, or a search for something rare would seem to hang."""
        wanted, first = self._selection, None
        in_range = dataclasses.replace(wanted, devices=(), types=(), alarms_only=False)
        of_kind = dataclasses.replace(wanted, since=None, until=None)
        for count, line in enumerate(self._reader.lines(in_range), 1):
            header = Header.of(line)
            first = first or header
            if count % EVERY == 0:
                again = f", pass {self._passes}" if self._passes > 1 else ""
                self._show(f"{self._share(first, header):.0%}: {count:,} records read{again}")
            if of_kind.admits(header):
                yield line

    def _share(self, first: Header, latest: Header) -> float:
        """Of the way to the spool's end or to `until`, whichever comes first."""
        share = (latest.seq - first.seq + 1) / (self._reader.last_seq - first.seq + 1)
        if until := self._selection.until:
            start, now = (datetime.fromisoformat(each.time) for each in (first, latest))
            share = max(share, (now - start) / (until - start))
        return share

    def _show(self, text: str) -> None:
        assert self._out
        self._shown = True
        self._out.write(_CLEAR + text)
        self._out.flush()
