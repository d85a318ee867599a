"""One gateway's records in order, each with its best time. No I/O, and no protocol."""

from gateway.timeline.dating import Dating, Undated
from gateway.timeline.order import in_order
from gateway.timeline.rows import Row, parse

__all__ = ["Dating", "Row", "Undated", "in_order", "parse"]
