"""The spool: records on disk, in SQLite. docs/spool.md describes the format."""

from gateway.spool.blocks import Entry
from gateway.spool.marks import Marks
from gateway.spool.reader import Selection, SpoolReader
from gateway.spool.settings import SpoolSettings
from gateway.spool.writer import Spool, StateChanges

__all__ = ["Entry", "Marks", "Selection", "Spool", "SpoolReader", "SpoolSettings", "StateChanges"]
