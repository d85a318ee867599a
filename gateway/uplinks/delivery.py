"""Delivers one batch, and finds out which of its records the server will not take.

A server that rejects everything is broken, and then everything is kept. So a rejection counts
against a record only if the server goes on to accept another one.
"""

import itertools
import random
from collections.abc import Sequence
from typing import Any

from gateway import tasks
from gateway.uplinks.base import Parcel, Topic, Transport, Verdict, judge
from gateway.uplinks.ledger import Batch, Ledger

BATCH_BYTES = 500_000  # before compression; a batch ends with the record that passes this
SMALLEST_BATCH_BYTES = 4000
PROOF_LASTS = 60.0  # so that a refused stream costs one repeated record a minute, not one a batch


class Courier:
    def __init__(self, transport: Transport[Any], ledger: Ledger) -> None:
        self.batch_bytes = BATCH_BYTES
        """Shrinks when the server finds a batch too large, and slowly grows again."""
        self._transport = transport
        self._ledger = ledger
        self._witness: Parcel | None = None
        """A record that the server has accepted before. Never an alarm, which may wake someone."""
        self._refused_until: dict[Topic, float] = {}
        """Topics that were rejected while another passed, and have not been accepted since."""

    async def deliver(self, batch: Batch) -> None:
        """On return every parcel has its verdict. After KeptError, only acceptances stand."""
        await self._offer(batch.parcels, batch)
        self.batch_bytes = min(BATCH_BYTES, round(self.batch_bytes * 1.01))

    async def _offer(self, part: Sequence[Parcel], batch: Batch) -> None:
        while part := [parcel for parcel in part if parcel.verdict is None]:
            await self._send(part)
            if self._transport.settings.batch_size and len(part) > 1 and not part[0].accepted:
                await self._halve(part, batch)
            else:
                await self._prove([parcel for parcel in part if parcel.verdict], batch)

    async def _halve(self, part: Sequence[Parcel], batch: Batch) -> None:
        if part[0].verdict == Verdict.FORBIDDEN:  # the halves would go to the same place
            raise self._transport.refusal(part[0])
        if part[0].verdict == Verdict.TOO_LARGE:
            half = sum(len(parcel.line) for parcel in part) // 2
            self.batch_bytes = max(SMALLEST_BATCH_BYTES, min(self.batch_bytes, half))
        judge(part, None)
        await self._offer(part[: len(part) // 2], batch)
        await self._offer(part[len(part) // 2 :], batch)

    async def _prove(self, sent: Sequence[Parcel], batch: Batch) -> None:
        """Raise KeptError if the last of these may have been rejected for no fault of their own."""
        last = itertools.takewhile(lambda parcel: not parcel.accepted, reversed(sent))
        doubtful = [parcel for parcel in last if not self._was_expected(parcel, batch)]
        if not doubtful:
            return
        other = await self._have_another_accepted(batch)
        if other is None:
            raise self._transport.refusal(doubtful[-1])
        topics = {parcel.topic for parcel in doubtful} - {other.topic}
        self._refused_until |= dict.fromkeys(topics, tasks.now() + PROOF_LASTS)

    def _was_expected(self, rejected: Parcel, batch: Batch) -> bool:
        forbidden_still = batch.is_retry and rejected.verdict == Verdict.FORBIDDEN
        return forbidden_still or tasks.now() < self._refused_until.get(rejected.topic, 0)

    async def _have_another_accepted(self, batch: Batch) -> Parcel | None:
        untried = [parcel for parcel in batch.parcels if parcel.verdict is None]
        others = random.sample(untried, min(2, len(untried)))
        if self._witness:
            others.append(Parcel(self._witness.header, self._witness.line))
        for other in others:
            await self._send([other])
            if other.accepted:
                return other
        for other in await self._ledger.samples(besides=batch):
            await self._send([other])
            if other.accepted:
                self._ledger.credit_sample(other)
                return other
        return None

    async def _send(self, parcels: Sequence[Parcel]) -> None:
        await self._transport.send(parcels)
        accepted = [parcel for parcel in parcels if parcel.accepted]
        for parcel in accepted if self._refused_until else ():
            self._refused_until.pop(parcel.topic, None)
        routine = (parcel for parcel in accepted if not parcel.header.alarm)
        self._witness = min(routine, key=lambda parcel: len(parcel.line), default=self._witness)
