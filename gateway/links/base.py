"""What every link offers, and the receive buffer that most of them share."""

import asyncio
from abc import ABC, abstractmethod
from collections import deque
from typing import NamedTuple, cast

from gateway import tasks
from gateway.errors import LinkError

RECEIVE_LIMIT = 65_536  # bytes; beyond this we stop reading and the kernel holds the rest
RECEIVE_CHUNKS = 4096  # likewise, for a line that trickles in byte by byte
SEND_LIMIT = 65_536  # bytes; a peer that has left this much unread is gone


class Chunk(NamedTuple):
    data: bytes
    at: float
    """The monotonic time of arrival."""


class Link(ABC):
    baud: int | None = None
    """The line's rate, or None where it cannot be changed from this end."""
    advice: str | None = None
    """Something wrong that the link has noticed, for its supervisor to pass on."""

    @abstractmethod
    async def read(self) -> list[Chunk]:
        """Wait for bytes and return all that have come. Safe to cancel.

        A lost link raises LinkError, but only after everything it received has been read.
        """

    @abstractmethod
    def write(self, data: bytes) -> None:
        """Send without waiting. On a lost link this does nothing: `read` reports the loss."""

    async def set_baud(self, baud: int) -> None:
        """Finish sending, then change the rate, where that is possible."""
        if self.baud is not None:
            self.baud = baud

    @abstractmethod
    def close(self) -> None: ...


class BufferedLink(Link):
    """A link whose bytes are pushed to it, and timed at that moment."""

    def __init__(self) -> None:
        self._chunks: deque[Chunk] = deque()
        self._size = 0
        self._ready = asyncio.Event()
        self._loss: str | None = None

    @property
    def full(self) -> bool:
        return self._size >= RECEIVE_LIMIT or len(self._chunks) >= RECEIVE_CHUNKS

    def deliver(self, data: bytes) -> None:
        self._chunks.append(Chunk(data, tasks.now()))
        self._size += len(data)
        self._ready.set()

    def lose(self, reason: str) -> None:
        self._loss = self._loss or reason
        self._ready.set()

    def failure(self, reason: str) -> LinkError:
        return LinkError(reason)

    async def read(self) -> list[Chunk]:
        while not self._chunks:
            if self._loss:
                raise self.failure(self._loss)
            self._ready.clear()
            await self._ready.wait()
        chunks, size = [], 0
        while self._chunks and size < RECEIVE_LIMIT:
            chunks.append(self._chunks.popleft())
            size += len(chunks[-1].data)
        self._size -= size
        return chunks


class TransportLink(BufferedLink, asyncio.Protocol):
    """A link over an asyncio transport."""

    def __init__(self, loss_message: str) -> None:
        super().__init__()
        self._loss_message = loss_message
        self._transport: asyncio.Transport | None = None
        self._paused = False

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self._transport = cast(asyncio.Transport, transport)

    def data_received(self, data: bytes) -> None:
        self.deliver(data)
        if self.full and self._transport and not self._paused:
            self._paused = True
            self._transport.pause_reading()

    def connection_lost(self, exc: Exception | None) -> None:
        self._transport = None
        self.lose(self._loss_message)

    async def read(self) -> list[Chunk]:
        chunks = await super().read()
        if self._paused and self._transport and not self.full:
            self._paused = False
            self._transport.resume_reading()
        return chunks

    def write(self, data: bytes) -> None:
        if not data or self._transport is None or self._transport.is_closing():
            return
        self._transport.write(data)
        if self._transport.get_write_buffer_size() > SEND_LIMIT:
            self.lose("the other end has stopped taking data")
            self.close()

    def close(self) -> None:
        if self._transport and not self._transport.is_closing():
            self._transport.abort()
