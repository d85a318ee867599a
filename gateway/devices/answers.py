"""Acknowledges a device's messages once they are on disk, without holding up the listening.

An acknowledgement has no number, so a device takes it for whatever it sent last. If the device has
tired of waiting and spoken again, the answer that it waited for is therefore left out: sent late,
it would confirm a message that may not be stored.
"""

import asyncio
from collections.abc import Callable

from gateway.devices.base import Context
from gateway.errors import NotStoredError

IMPATIENCE = 0.15  # seconds; a message that follows sooner was sent without waiting for an answer
OWED_LIMIT = 1000  # answers; beyond this the listening waits for the disk


class Answers:
    def __init__(
        self,
        context: Context,
        send: Callable[[bytes], None],
        refusal: bytes = b"",
        on_refusal: Callable[[], None] = lambda: None,
    ) -> None:
        """`refusal` goes in place of each answer whose commit failed."""
        self._context = context
        self._send = send
        self._refusal = refusal
        self._on_refusal = on_refusal
        self._owed: list[bytes] = []
        self._last_at = 0.0
        self._wanted, self._given = asyncio.Event(), asyncio.Event()
        self._given.set()

    async def owe(self, answer: bytes, at: float) -> None:
        """Answer the message that arrived at `at`, once all emitted so far is stored."""
        if len(self._owed) == 1 and at - self._last_at >= IMPATIENCE:
            self._owed = []
        self._owed.append(answer)
        self._last_at = at
        self._given.clear()
        self._wanted.set()
        if len(self._owed) >= OWED_LIMIT:
            await self.given()

    async def given(self) -> None:
        """Wait until nothing is owed."""
        await self._given.wait()

    async def run(self) -> None:
        while await self._wanted.wait():
            self._wanted.clear()
            owed = self._owed
            answers = owed.copy()  # one commit serves them all
            try:
                await self._context.stored()
            except NotStoredError:
                answers = [self._refusal] * len(answers)
                self._on_refusal()
            if owed is self._owed:
                self._send(b"".join(answers))
                del owed[: len(answers)]
            if not self._owed:
                self._given.set()
