"""Keeps an acknowledgement from reaching a message that it was not meant for. No I/O.

Some brokers, such as nats-server, send a message again under its packet id while its
acknowledgement is late, and give that id to another message as soon as one comes. To acknowledge
the copy too would acknowledge that other message, which may not even have been read. So a copy is
never acknowledged: the acknowledgement of its original is sent, or will be.
"""

from typing import NamedTuple

STUCK = 60.0  # seconds; stale copies are read well within this, even behind a slow database


class _Original(NamedTuple):
    digest: int
    first_copy: float | None = None


class Copies:
    """For one connection. It holds one entry for each packet id, so at most 65,535."""

    def __init__(self) -> None:
        self.stuck = False
        """Copies keep coming, so the broker counts them as new. A new connection settles it."""
        self._originals: dict[int, _Original] = {}

    def is_copy(self, packet_id: int, dup: bool, content: tuple[str, bytes], now: float) -> bool:
        digest, original = hash(content), self._originals.get(packet_id)
        if not (dup and original and original.digest == digest):
            self._originals[packet_id] = _Original(digest)
            return False
        if original.first_copy is None:
            self._originals[packet_id] = _Original(digest, now)
        elif now - original.first_copy > STUCK:
            self.stuck = True
        return True
