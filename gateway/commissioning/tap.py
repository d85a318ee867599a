"""One port, shared by all the probes and retuned beneath them."""

import asyncio
from collections.abc import Awaitable, Callable, Collection

from gateway import tasks
from gateway.commissioning.results import Port
from gateway.commissioning.search import Line
from gateway.links import Link, LinkSettings, SerialPort
from gateway.links.base import BufferedLink

SETTLE = 0.03  # seconds for bytes that came at the old rate to leave an adapter
ECHO_LIMIT = 4096  # bytes sent that may yet come back

Opener = Callable[[LinkSettings], Awaitable[Link]]


class Branch(BufferedLink):
    """A probe's view of the port. Its `baud` is the rate at which it last heard or spoke."""

    def __init__(self, tap: "Tap", rates: Collection[int]) -> None:
        super().__init__()
        self.rates = rates
        self._tap = tap

    def write(self, data: bytes) -> None:
        self.baud = self._tap.baud
        self._tap.write(data)

    def close(self) -> None:
        pass


class Tap:
    def __init__(self, port: Port, opener: Opener) -> None:
        self.serial = isinstance(port, SerialPort)
        self.received = 0
        """Bytes, apart from the echo of what was sent."""
        self.echoed = 0
        self._port = port
        self._opener = opener
        self._link: Link | None = None
        self._line: Line | None = None
        self._tuned_at: float | None = None
        self._branches: list[Branch] = []
        self._unechoed = b""

    @property
    def baud(self) -> int | None:
        return self._line.baud if self._line and self.serial else None

    @property
    def advice(self) -> str | None:
        return self._link.advice if self._link else None

    def branch(self, rates: Collection[int]) -> Branch:
        """A link that hears the port while it is at one of these rates, and always over TCP."""
        self._branches.append(Branch(self, rates))
        return self._branches[-1]

    async def tune(self, line: Line) -> None:
        """Open the port or change its line. A terminal server's cannot be changed from here."""
        if self._link and (line == self._line or not self.serial):
            return
        if self._link and self._line and line.parity == self._line.parity:
            await self._link.set_baud(line.baud)
        else:  # parity is set only on opening
            await self.close()
            settings = {"baud": line.baud, "parity": line.parity} if self.serial else {}
            self._link = await self._opener(LinkSettings(port=self._port, **settings))
        self._line, self._unechoed = line, b""
        if self.serial:  # a frame from before must not pass for one at this rate
            await asyncio.sleep(SETTLE)
            self._tuned_at = tasks.now()
            await asyncio.sleep(SETTLE)

    def write(self, data: bytes) -> None:
        if self._link:
            self._unechoed = (self._unechoed + data)[-ECHO_LIMIT:]
            self._link.write(data)

    async def relay(self) -> None:
        """Pass what arrives to the branches, until cancelled or the link is lost."""
        while self._link:
            for data, at in await self._link.read():
                if self._tuned_at is None or at > self._tuned_at:
                    self._share(data)

    async def close(self) -> None:
        if self._link:
            self._link.close()
            self._link = None
            await asyncio.sleep(SETTLE)  # a transport lets go of its port on a later turn

    def _share(self, data: bytes) -> None:
        if self._unechoed.startswith(data):
            self._unechoed = self._unechoed[len(data) :]
            self.echoed += len(data)
        else:
            self.received += len(data)
        for branch in self._branches:
            if (not self.serial or self.baud in branch.rates) and not branch.full:
                branch.baud = self.baud
                branch.deliver(data)
