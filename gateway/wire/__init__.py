"""Frames over a link: finding them in the bytes, and holding a conversation with them."""

from gateway.wire.framing import Counters, Damaged, Found, Framer, LineFramer, Miss, ScanningFramer
from gateway.wire.party import Inbox, Party, Wire

__all__ = [
    "Counters",
    "Damaged",
    "Found",
    "Framer",
    "Inbox",
    "LineFramer",
    "Miss",
    "Party",
    "ScanningFramer",
    "Wire",
]
