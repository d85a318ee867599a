"""Delivers one batch, and finds out which of its records the server will not take.

A server that rejects everything is broken, and then everything is kept. So a rejection counts
against a record only if the server accepts another one meanwhile.
"""

import dataclasses
import random
from collections.abc import Sequence
from typing import Any

from gateway.uplinks.base import KeptError, Parcel, Transport, Verdict, judge

BATCH_BYTES = 500_000  # before compression; a batch ends with the record that passes this
SMALLEST_BATCH_BYTES = 4000


class Courier:
    def __init__(self, transport: Transport[Any]) -> None:
        self.batch_bytes = BATCH_BYTES
        """Shrinks when the server finds a batch too large, and slowly grows again."""
        self._transport = transport
        self._witness: Parcel | None = None
        """A record that the server has accepted before."""

    async def deliver(self, batch: Sequence[Parcel]) -> None:
        """On return every parcel has its verdict. After KeptError, only acceptances stand."""
        await self._offer(batch, batch)
        self._witness = min(_accepted(batch), key=lambda p: len(p.line), default=self._witness)
        self.batch_bytes = min(BATCH_BYTES, round(self.batch_bytes * 1.01))

    async def _offer(self, part: Sequence[Parcel], batch: Sequence[Parcel]) -> None:
        part = [parcel for parcel in part if parcel.verdict is None]
        if not part:
            return
        await self._transport.send(part)
        rejected = next((parcel for parcel in part if parcel.verdict != Verdict.ACCEPTED), None)
        if rejected is None:
            return
        together = self._transport.settings.batch_size and len(part) > 1
        if together and rejected.verdict == Verdict.FORBIDDEN:  # one topic for all: no use dividing
            raise KeptError(rejected.reason, answered=True)
        if together:
            if rejected.verdict == Verdict.TOO_LARGE:
                half = sum(len(parcel.line) for parcel in part) // 2
                self.batch_bytes = max(SMALLEST_BATCH_BYTES, min(self.batch_bytes, half))
            judge(part, None)
            await self._offer(part[: len(part) // 2], batch)
            await self._offer(part[len(part) // 2 :], batch)
        elif not _accepted(batch) and not await self._accepts_another(batch):
            raise KeptError(rejected.reason, answered=True)

    async def _accepts_another(self, batch: Sequence[Parcel]) -> bool:
        untried = [parcel for parcel in batch if parcel.verdict is None]
        others = random.sample(untried, min(2, len(untried)))
        if self._witness:
            others.append(dataclasses.replace(self._witness, verdict=None))
        for other in others:
            await self._transport.send([other])
            if other.verdict == Verdict.ACCEPTED:
                return True
        return False


def _accepted(batch: Sequence[Parcel]) -> list[Parcel]:
    return [parcel for parcel in batch if parcel.verdict == Verdict.ACCEPTED]
