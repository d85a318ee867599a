"""Makes batches of what an uplink is owed, and books how each one ended."""

import asyncio
import contextlib
import random
from collections.abc import AsyncGenerator, AsyncIterator, Awaitable, Callable, Iterable
from dataclasses import dataclass, field
from typing import Any, Protocol, TypeVar

from gateway.devices.base import Context
from gateway.errors import SpoolError
from gateway.records import Dropped
from gateway.spool import Spool
from gateway.spool.blocks import Header, Tier
from gateway.spool.outbox import Aside, Backlog
from gateway.uplinks.base import Parcel, Transport, Verdict
from gateway.uplinks.damage import Damage
from gateway.uplinks.events import SetAside, UplinkChange
from gateway.uplinks.progress import Progress, state_key
from gateway.uplinks.spans import ENDLESS, Spans, runs_of
from gateway.uplinks.thinning import Periods, is_first_of_period

T = TypeVar("T")

SINGLES = 256  # records to a batch, where each is its own message
SCAN_LIMIT = 50_000  # records looked at for one batch, so that progress is saved now and then
SAMPLES = 6  # the most records tried at a time on a server that seems to reject everything
SAMPLE_BYTES = 250_000  # looked through for those, at each of a few places in the backlog
STATUS_PATIENCE = 1.0  # for a stalled disk, after which the last known backlog is shown


class Writer(Protocol):
    """The owner of the spool's thread."""

    current: dict[tuple[str, str], int]

    def call(self, work: Callable[..., T], *arguments: Any) -> Awaitable[T]: ...


@dataclass
class Batch:
    owed: Spans | None
    """What it was taken from; None for records that had been set aside."""
    parcels: list[Parcel] = field(default_factory=list)
    size: int = 0
    covers: list[tuple[int, int]] = field(default_factory=list)
    """The seqs that are done with once its parcels are, with those that were filtered out."""
    periods: Periods | None = None
    damaged: int = 0
    closed: bool = False

    @property
    def is_retry(self) -> bool:
        return self.owed is None

    @property
    def end(self) -> int:
        return self.covers[-1][1] if self.covers else 0

    @property
    def accepted(self) -> list[Parcel]:
        return [parcel for parcel in self.parcels if parcel.accepted]

    @property
    def rejected(self) -> list[Parcel]:
        return [parcel for parcel in self.parcels if parcel.verdict and not parcel.accepted]

    @property
    def forbidden(self) -> list[Parcel]:
        return [parcel for parcel in self.rejected if parcel.verdict == Verdict.FORBIDDEN]


class Ledger:
    def __init__(
        self,
        transport: Transport[Any],
        progress: Progress,
        spool: Spool,
        writer: Writer,
        context: Context,
    ) -> None:
        self.progress = progress
        self.done = self._done()
        """For each tier, the seq up to which it needs nothing more."""
        self.confirmed = 0
        self.highest_sent = spool.last_seq
        """No record beyond this seq has gone out."""
        self.on_sent_again: Callable[[list[tuple[int, int]]], None] = lambda spans: None
        self._transport = transport
        self._most: int = transport.settings.batch_size or SINGLES
        self._every: float = transport.settings.every or 0
        self._spool = spool
        self._writer = writer
        self._context = context
        self._periods: Periods = {}
        self._backlog = Backlog()
        self._damage = Damage(context, spool.last_seq)

    @property
    def last_seq(self) -> int:
        return self._spool.last_seq

    @property
    def newest_alarm(self) -> int:
        return self._spool.newest[Tier.ALARM]

    def owes(self, alarms: bool, up_to: int = ENDLESS) -> bool:
        newest = self._spool.newest
        if alarms:
            return self.progress.alarms.first <= min(up_to, newest[Tier.ALARM])
        last = max(newest[Tier.STREAM], newest[Tier.ROUTINE])
        return self.progress.history.first <= min(up_to, last)

    def sent_up_to(self, alarms: bool) -> int:
        """The seq up to which nothing is owed in one lane."""
        owed = self.progress.alarms if alarms else self.progress.history
        return owed.first - 1 if self.owes(alarms) else self.last_seq

    def _is_meant(self, header: Header, line: bytes, tier: Tier, periods: Periods | None) -> bool:
        """Whether a record passes the filters, and with `periods` the thinning."""
        if not self._transport.wants(header, line):
            return False
        thinned = self._every and tier is Tier.STREAM
        return (
            not thinned or periods is None or is_first_of_period(header, line, self._every, periods)
        )

    def is_own(self, line: bytes) -> bool:
        """False for a record from before the gateway's id was changed."""
        return line.startswith(b'{"id":"%s:' % self._transport.gateway.encode())

    async def lines(
        self, alarms: bool, first: int, last: int
    ) -> AsyncGenerator[tuple[Tier, bytes], None]:
        """The records of one lane that are still in the spool."""
        while first <= min(last, self.last_seq):
            runs, up_to, _ = await self._writer.call(self._spool.outbox.fetch, alarms, first, last)
            for run in runs:
                for line in run.lines:
                    yield run.tier, line
            first = up_to + 1

    async def first_line(self, alarms: bool, first: int, last: int) -> bytes | None:
        async with contextlib.aclosing(self.lines(alarms, first, last)) as lines:
            async for _, line in lines:
                return line
        return None

    async def parcels(self, alarms: bool, seqs: list[int]) -> list[Parcel]:
        """Those of some rising seqs that are still in the spool."""
        wanted, found = set(seqs), []
        async for _, line in self.lines(alarms, seqs[0], seqs[-1]):
            if (header := Header.of(line)).seq in wanted:
                found.append(Parcel(header, line))
        return found

    async def first_waiting(self) -> int:
        """The seq of the first record that was set aside for a retry."""
        lines = await self._writer.call(self._spool.outbox.waiting, self.progress.key, 0, 1)
        return Header.of(lines[0]).seq if lines else ENDLESS

    async def count(self, first: int, last: int) -> int:
        """How many records of a span are still in the spool."""
        return await self._writer.call(self._spool.outbox.count, first, last)

    async def set_aside_within(self, first: int, last: int) -> set[int]:
        outbox = self._spool.outbox
        return await self._writer.call(outbox.set_aside_within, self.progress.key, first, last)

    async def backlog(self) -> Backlog:
        with contextlib.suppress(TimeoutError, SpoolError):
            async with asyncio.timeout(STATUS_PATIENCE):
                self._backlog = await self._writer.call(
                    self._spool.outbox.backlog, self.progress.key, list(self.progress.by_tier())
                )
        return self._backlog

    async def next_batch(self, alarms: bool, size: int) -> Batch:
        owed = self.progress.alarms if alarms else self.progress.history
        batch = Batch(owed, periods=None if alarms else self._periods.copy())
        await self._fill(batch, owed, alarms, self._most, size)
        return batch

    async def current(self, after: int) -> Batch:
        """The newest position, link states and pictures, as far as they are still owed."""
        owed = self.progress.history
        seqs = sorted(seq for seq in self._writer.current.values() if seq > after and seq in owed)
        batch = Batch(owed)
        await self._fill(batch, runs_of(seqs), False, self._most, ENDLESS)
        return batch

    async def samples(self, besides: Batch) -> list[Parcel]:
        """A few owed records, each of another topic, from all over both lanes."""
        found: list[Parcel] = []
        for alarms, owed in ((False, self.progress.history), (True, self.progress.alarms)):
            if not self.owes(alarms):
                continue
            anywhere = random.randint(owed.first, self.last_seq)
            for start in {owed.first, anywhere, max(owed.first, self.last_seq - SINGLES + 1)}:
                batch, spans = Batch(owed), [(max(first, start), last) for first, last in owed]
                await self._fill(batch, spans, alarms, SINGLES, SAMPLE_BYTES)
                found += batch.parcels
        random.shuffle(found)
        tried = {parcel.header.seq for parcel in besides.parcels if parcel.verdict}
        by_topic = {parcel.topic: parcel for parcel in found if parcel.header.seq not in tried}
        return random.sample(list(by_topic.values()), min(SAMPLES, len(by_topic)))

    async def waiting(self) -> AsyncIterator[list[Parcel]]:
        """What was set aside for a retry, a batch's worth at a time."""
        outbox, key, after = self._spool.outbox, self.progress.key, 0
        while lines := await self._writer.call(outbox.waiting, key, after, self._most):
            parcels = [Parcel(Header.of(line), line) for line in lines]
            after = parcels[-1].header.seq
            unwanted = {
                p.header.seq for p in parcels if not self._transport.wants(p.header, p.line)
            }
            if unwanted:  # the filters have changed since
                await self._writer.call(outbox.release, key, unwanted)
            yield [parcel for parcel in parcels if parcel.header.seq not in unwanted]

    async def close(self, batch: Batch) -> None:
        """Every parcel has its verdict. If the rejected cannot be set aside, they stay owed."""
        outbox, key, rejected = self._spool.outbox, self.progress.key, batch.rejected
        if batch.is_retry:
            await self._writer.call(outbox.release, key, [p.header.seq for p in batch.accepted])
            rejected = [parcel for parcel in rejected if parcel.verdict != Verdict.FORBIDDEN]
        if rejected:
            records = [
                Aside(p.header.seq, p.reason, p.verdict == Verdict.FORBIDDEN, p.line)
                for p in rejected
            ]
            if evicted := await self._writer.call(outbox.set_aside, key, records):
                self._context.emit(Dropped(count=evicted, reason="set_aside_full"))
            self._announce(rejected)
        batch.closed = True

    def credit(self, batch: Batch) -> None:
        """Take off what is done with: all of a closed batch, else only what was accepted."""
        accepted = batch.accepted
        self.confirmed += len(accepted)
        if accepted:
            self.highest_sent = max(self.highest_sent, *(p.header.seq for p in accepted))
        if accepted and batch.is_retry:
            self.on_sent_again(list(runs_of(p.header.seq for p in accepted)))
        done = batch.covers if batch.closed else list(runs_of(p.header.seq for p in accepted))
        if not batch.closed and done and batch.parcels[0].accepted:
            # What was filtered out among the first accepted is done with too.
            undone = next((p.header.seq for p in batch.parcels if not p.accepted), 0)
            done += [(first, min(last, undone - 1)) for first, last in batch.covers]
        if batch.owed is None or not done:
            return
        for first, last in done:
            batch.owed.remove(first, last)
        if batch.closed and batch.periods is not None:
            self._periods = batch.periods
        self.save()

    def credit_sample(self, sample: Parcel) -> None:
        owed = self.progress.alarms if sample.header.alarm else self.progress.history
        self.credit(Batch(owed, [sample]))

    def owe_again(self, spans: Iterable[tuple[int, int]]) -> None:
        self.progress.owe_again(spans := list(spans))
        self.on_sent_again(spans)
        self.save()

    async def retry_set_aside(self) -> int:
        return await self._writer.call(self._spool.outbox.retry_all, self.progress.key)

    def save(self) -> None:
        self._context.emit(state={state_key(self._transport.name): self.progress.saved()})
        self.done = self._done()

    def _done(self) -> dict[Tier, int]:
        return {tier: self.progress.done_up_to(tier) for tier in Tier}

    async def _fill(
        self,
        batch: Batch,
        spans: Iterable[tuple[int, int]],
        alarms: bool,
        most: int,
        size: int,
    ) -> None:
        scanned = 0
        for first, last in spans:
            start = first
            while start <= min(last, self._spool.last_seq):
                runs, up_to, damaged = await self._writer.call(
                    self._spool.outbox.fetch, alarms, start, last
                )
                if damaged:
                    batch.damaged += self._damage.report(runs)
                for run in runs:
                    scanned += len(run.lines)
                    for seq, line in enumerate(run.lines, run.first_seq):
                        self._add(batch, line, run.tier)
                        if len(batch.parcels) >= most or batch.size >= size:
                            batch.covers.append((start, seq))
                            return
                batch.covers.append((start, up_to))
                if scanned >= SCAN_LIMIT:
                    return
                start = up_to + 1

    def _add(self, batch: Batch, line: bytes, tier: Tier) -> None:
        header = Header.of(line)
        if self._is_meant(header, line, tier, batch.periods):
            batch.parcels.append(Parcel(header, line))
            batch.size += len(line)

    def _announce(self, rejected: list[Parcel]) -> None:
        """A notice about a rejected notice could be rejected in its turn, without end."""
        notices = (SetAside.type, UplinkChange.type, Dropped.type)
        final = (parcel.header for parcel in rejected if parcel.verdict != Verdict.FORBIDDEN)
        if seqs := [header.seq for header in final if header.type not in notices]:
            name = self._transport.name
            self._context.emit(
                SetAside(uplink=name, count=len(seqs), first_seq=seqs[0], last_seq=seqs[-1])
            )
