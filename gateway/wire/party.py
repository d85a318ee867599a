"""One side of a conversation: the base of every driver and every simulator.

A party does two things at once. `handle` takes each frame as it arrives, asked for or not, so that
no data waits on the state of the conversation. `converse` is the party's own script, written top to
bottom; it waits for answers with `ask` or `expecting`.
"""

import asyncio
import contextlib
import math
from abc import ABC, abstractmethod
from collections import deque
from collections.abc import Callable, Iterator
from typing import Generic, TypeVar

from gateway import tasks
from gateway.errors import LinkError
from gateway.links import Chunk, Link
from gateway.wire.framing import Damaged, Framer

F = TypeVar("F")

FRAME_TIMEOUT = 30.0  # from a frame's first byte; Clear Roads F.1.7 sets it, and it suits the rest
SLICE = 2048  # bytes framed in one turn of the event loop
INBOX_LIMIT = 512  # frames; the oldest make way


class Wire(Generic[F]):
    """A link seen through a framer."""

    def __init__(self, link: Link, framer: Framer[F]) -> None:
        self.link = link
        self.framer = framer
        self.tap: Callable[[bytes, bool, float], None] = lambda data, outgoing, at: None
        """Is shown all bytes, either way."""
        self.heard_at = -math.inf
        """When the last byte came."""
        self._arrived: deque[tuple[F | Damaged, float]] = deque()  # one slice's worth
        self._unread: deque[Chunk] = deque()  # one read's worth
        self._frame_deadline: float | None = None

    def send(self, data: bytes) -> None:
        self.framer.counters.bytes_out += len(data)
        self.tap(data, True, tasks.now())
        self.link.write(data)

    async def receive(self) -> tuple[F | Damaged, float]:
        """The next frame, and the time at which its last byte arrived."""
        while not self._arrived:
            if self._unread:
                await asyncio.sleep(0)  # a flood must leave the other ports their turns
            else:
                await self._read()
            room = SLICE
            while self._unread and room > 0:
                data, at = self._unread.popleft()
                if len(data) > room:
                    self._unread.appendleft(Chunk(data[room:], at))
                self._take(data[:room], at)
                room -= len(data)
        return self._arrived.popleft()

    async def _read(self) -> None:
        try:
            if self._frame_deadline is None:
                self._unread.extend(await self.link.read())
                return
            async with asyncio.timeout_at(self._frame_deadline):
                self._unread.extend(await self.link.read())
        except TimeoutError:
            self.abandon_partial_frame()
        except LinkError:
            self.abandon_partial_frame()
            if not self._arrived:
                raise

    def abandon_partial_frame(self) -> None:
        self._frame_deadline = None
        self._arrived.extend((item, tasks.now()) for item in self.framer.flush())

    def _take(self, data: bytes, at: float) -> None:
        self.framer.counters.bytes_in += len(data)
        self.tap(data, False, at)
        self.heard_at = at
        for item in self.framer.feed(data):
            self._arrived.append((item, at))
        if not self.framer.pending:
            self._frame_deadline = None
        elif len(self.framer.pending) <= len(data) or self._frame_deadline is None:  # a new frame
            self._frame_deadline = at + FRAME_TIMEOUT


class Inbox(Generic[F]):
    """Collects the frames that someone is waiting for."""

    def __init__(self, wanted: Callable[[F], bool]) -> None:
        self._wanted = wanted
        self._frames: deque[F] = deque(maxlen=INBOX_LIMIT)
        self._filled = asyncio.Event()

    def offer(self, frame: F) -> None:
        if self._wanted(frame):
            self._frames.append(frame)
            self._filled.set()

    async def next(self, timeout: float | None) -> F | None:
        """The oldest frame collected, or None if none comes in time."""
        if not self._frames:
            self._filled.clear()
            await tasks.wait(self._filled, timeout)
        return self._frames.popleft() if self._frames else None


class Party(ABC, Generic[F]):
    def __init__(self, link: Link) -> None:
        self.wire = Wire(link, self.framer())
        self._inboxes: list[Inbox[F]] = []

    @abstractmethod
    def framer(self) -> Framer[F]:
        """Make the framer for what this side receives."""

    async def handle(self, frame: F, at: float) -> None:
        """Deal with one good frame, which arrived at the monotonic time `at`."""

    async def handle_damage(self, damage: Damaged, at: float) -> None:
        """Deal with a bad frame. It has been counted already."""

    async def converse(self) -> None:
        """Say what this side has to say, for as long as the link lasts."""
        await tasks.forever()

    async def pace(self) -> None:
        """Called after each frame: the place to wait if they come faster than they can be used."""

    async def run(self) -> None:
        """Ends only by cancellation or an exception, such as LinkError."""
        await tasks.race(self.converse(), self._listen())

    @contextlib.contextmanager
    def expecting(self, wanted: Callable[[F], bool]) -> Iterator[Inbox[F]]:
        """Collect matching frames from now on, each after `handle` has seen it."""
        inbox = Inbox(wanted)
        self._inboxes.append(inbox)
        try:
            yield inbox
        finally:
            self._inboxes.remove(inbox)

    async def ask(self, request: bytes, wanted: Callable[[F], bool], timeout: float) -> F | None:
        """Send a request and return its answer, or None if none comes in time."""
        with self.expecting(wanted) as inbox:
            self.wire.send(request)
            return await inbox.next(timeout)

    async def _listen(self) -> None:
        while True:
            frame, at = await self.wire.receive()
            if isinstance(frame, Damaged):
                await self.handle_damage(frame, at)
                continue
            await self.handle(frame, at)
            for inbox in self._inboxes:
                inbox.offer(frame)
            await self.pace()
