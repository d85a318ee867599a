"""Reads records as they are committed, whether or not the daemon restarts meanwhile."""

import itertools
from pathlib import Path

from gateway.spool.blocks import Header
from gateway.spool.reader import EVERYTHING, Selection, SpoolReader

STEP = 2000  # records at a time


class Follower:
    def __init__(self, folder: Path, look_back: int = 0) -> None:
        """It begins `look_back` records before the end, as that is at the first `read`."""
        self.after: int | None = None
        """The seq of the last record read."""
        self._folder = folder
        self._look_back = look_back

    def read(self, selection: Selection = EVERYTHING) -> tuple[list[bytes], bool]:
        """The selected ones among the next records, and whether more are waiting."""
        with SpoolReader(self._folder) as reader:
            if self.after is None:
                self.after = max(0, reader.last_seq - self._look_back)
            self.after = min(self.after, reader.last_seq)  # a rebuilt spool may end sooner
            lines = list(itertools.islice(reader.lines(Selection(after=self.after)), STEP))
            self.after = Header.of(lines[-1]).seq if len(lines) == STEP else reader.last_seq
            more = self.after < reader.last_seq
        return [line for line in lines if selection.admits(Header.of(line))], more
