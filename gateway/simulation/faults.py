"""A link that misbehaves on request, in the same way for the same seed."""

import asyncio
import random
from collections import deque
from typing import Annotated

from pydantic import Field

from gateway import tasks
from gateway.links import Chunk, Link
from gateway.settings import Duration, Settings

Share = Annotated[float, Field(ge=0, le=1)]
DELAYED_LIMIT = 4096  # writes in flight; more are lost


class Faults(Settings):
    drop: Share = 0
    """The share of frames lost, in each direction."""
    corrupt: Share = 0
    """The share of frames with one bit flipped, in each direction."""
    tear: Share = 0
    """The share of the device's frames that stop short."""
    noise: Share = 0
    """The share of the device's frames that have random bytes before them."""
    delay: Duration = 0
    """How late everything from the device arrives."""
    echo: bool = False
    """Send each request back in pieces, as a two-wire RS-485 adapter does."""


class FaultyLink(Link):
    """Each write, and each chunk read, counts as one frame."""

    def __init__(self, link: Link, faults: Faults, seed: int = 0) -> None:
        self.faults = faults
        self.baud = link.baud
        self._link = link
        self._random = random.Random(seed)
        self._delayed: deque[bytes] = deque()
        self._last_due = 0.0

    async def read(self) -> list[Chunk]:
        while True:
            chunks = await self._link.read()
            if self.faults.echo:
                for data, _ in chunks:
                    self._link.write(data[:2])
                    self._link.write(data[2:])
            if heard := [Chunk(data, at) for sent, at in chunks if (data := self._damage(sent))]:
                return heard

    def write(self, data: bytes) -> None:
        data = self._damage(data)
        if len(data) > 1 and self._happens(self.faults.tear):
            data = data[: self._random.randrange(1, len(data))]
        if self._happens(self.faults.noise):
            data = self._random.randbytes(self._random.randint(1, 12)) + data
        if not self.faults.delay and not self._delayed:
            self._link.write(data)
        elif len(self._delayed) < DELAYED_LIMIT:
            self._delayed.append(data)
            self._last_due = max(self._last_due, tasks.now() + self.faults.delay)
            asyncio.get_running_loop().call_at(self._last_due, self._release)

    async def set_baud(self, baud: int) -> None:
        while self._delayed:
            await tasks.sleep_until(self._last_due + 0.001)
        await self._link.set_baud(baud)
        self.baud = self._link.baud

    def close(self) -> None:
        self._link.close()

    def _release(self) -> None:
        self._link.write(self._delayed.popleft())

    def _happens(self, share: float) -> bool:
        return self._random.random() < share

    def _damage(self, data: bytes) -> bytes:
        if not data or self._happens(self.faults.drop):
            return b""
        if not self._happens(self.faults.corrupt):
            return data
        damaged = bytearray(data)
        damaged[self._random.randrange(len(data))] ^= 1 << self._random.randrange(8)
        return bytes(damaged)
