"""Finds out what the broker has lost, and sends it again without flooding the broker.

Every half minute, and sooner behind a backlog, the office is asked about what has been sent since.
What it lacks goes again in rounds. A round starts only when the office has answered for the last,
which shows that the broker's queue has moved; rounds grow while most arrives, and shrink when not.
"""

import asyncio
import bisect
from collections.abc import Awaitable, Callable
from typing import Any

from gateway import tasks
from gateway.devices.base import Context
from gateway.records import format_time
from gateway.spool.blocks import Header, Tier
from gateway.uplinks.base import Office, Parcel, Topic, Verdict, judge
from gateway.uplinks.ledger import Batch, Ledger
from gateway.uplinks.receipts.books import LANES, Books, Lost
from gateway.uplinks.receipts.intent import Intent
from gateway.uplinks.receipts.line import new_ask
from gateway.uplinks.receipts.messages import SPAN_LIMIT, Check, Span
from gateway.uplinks.settings import UplinkSettings
from gateway.uplinks.spans import ENDLESS, Spans

INTERVAL = 30.0  # between checks; leaves as long again to mend a loss within a minute
BACKLOG = 2000  # records, which are worth a check without waiting for that
SETTLING = 1.0  # for records to reach the database, since a check may overtake them
TICK = 2.0
LOST_LIMIT = 40_000  # records; beyond this, nothing more is checked until some have arrived
ROUNDS = 16, 512  # messages in the smallest round and the largest, which half fills a usual queue
ROUND_RECORDS = 10_000
PAUSES = 0.5, 8.0  # after a round of which nothing arrived
TRIES = 10  # over about 20 minutes, after which a record is one that the office will not store

NEVER_STORED = "the broker takes it, but it never reaches the office's database"


class Audit:
    def __init__(
        self,
        office: Office,
        ledger: Ledger,
        context: Context,
        settings: UplinkSettings,
        resend: Callable[[list[Parcel]], Awaitable[None]],
    ) -> None:
        self._office, self._ledger, self._context, self._resend = office, ledger, context, resend
        self._batch = settings.batch_size or 1
        self._key = f"receipts {ledger.progress.key}"
        formers = [f"receipts {key}" for key in ledger.progress.former_keys]
        keys = [self._key] if context.state.get(self._key) else formers
        saved = [books for key in keys if (books := context.state.get(key))]
        self._books = Books(ledger.progress, saved, ledger.last_seq)
        sent = {alarms: ledger.sent_up_to(alarms) for alarms in LANES}
        self._intent = Intent(settings, saved[0]["intent"] if saved else None, sent)
        office.answered = self._books.answered
        self.done: dict[Tier, int] | None = None
        """Once an office has answered: for each tier, the seq up to which it has everything."""
        self._refused_from = ENDLESS
        """The first record that waits for the broker to allow its topic."""
        self._barren: set[Topic] = set()
        """Topics of which nothing arrived when they were last sent again."""
        self._untold: str | None = None
        """The spool of which the office has holes, whose cause it has not been told."""
        self._answered_at: str | None = None
        self._resent = 0
        self._round = 4 * ROUNDS[0]
        self._flowing = False
        """Whether all of the last round arrived."""
        self._pauses = tasks.Backoff(*PAUSES)
        ledger.on_sent_again = self._check_again
        self._save()

    def status(self) -> dict[str, Any]:
        books = self._books
        return {
            "confirmed_seq": self._confirmed if books.answered else None,
            "answered_time": self._answered_at,
            "lost": books.lost_count,
            "resent": self._resent,
            "obstacle": self._office.obstacle,
        }

    async def run(self) -> None:
        due = tasks.now()
        while True:
            if self._books.lost_count < LOST_LIMIT and (tasks.now() >= due or self._behind()):
                due = tasks.now() + INTERVAL
                await self._check_what_was_sent()
                due = due if self._books.answered else tasks.now()  # nothing had been sent yet
            if not any([await self._mend(alarms) for alarms in LANES]):
                await asyncio.sleep(SETTLING if self._books.lost_count else TICK)

    @property
    def _confirmed(self) -> int:
        return min(self._books.confirmed, self._refused_from - 1)

    def _behind(self) -> bool:
        return self._ledger.sent_up_to(False) - self._books.lane(False).first >= BACKLOG

    async def _check_what_was_sent(self) -> None:
        ends = {alarms: self._ledger.sent_up_to(alarms) for alarms in LANES}
        await asyncio.sleep(SETTLING)
        self._refused_from = await self._ledger.first_waiting()
        untold, self._untold = self._untold, None
        asked = False
        for alarms, end in ends.items():
            lane = self._books.lane(alarms)
            while lane.first <= end and self._books.lost_count < LOST_LIMIT:
                first, last = next(iter(lane))
                asked |= await self._check(alarms, first, min(last, end))
                self._save()
        if untold and not asked:
            await self._ask(untold, 1, 0)

    async def _check(self, alarms: bool, first: int, last: int) -> bool:
        """Deal with the start of a span. False if there was nothing to ask about."""
        ledger, lane = self._ledger, self._books.lane(alarms)
        line = await ledger.first_line(alarms, first, min(last, ledger.highest_sent))
        start = Header.of(line).seq if line else last + 1
        last = min(last, start + SPAN_LIMIT - 1)
        if line:
            missing = await self._ask(_spool_of(line), start, last)
            last = await self._sift(alarms, _spool_of(line), (start, last), missing)
        if not alarms and await ledger.count(first, last) <= last - first:
            self._books.give_up(first, last)
        lane.remove(first, last)
        return line is not None

    async def _sift(self, alarms: bool, spool: str, span: Span, missing: list[Span]) -> int:
        """Book as lost what was meant to go. Returns the seq up to which that is done."""
        ledger, due = self._ledger, tasks.now() + SETTLING
        if missing:
            self._untold = spool
        if not self._intent.thins:
            if not missing:
                return span[1]
            span = missing[0][0], span[1]
        aside = await ledger.set_aside_within(*span)
        async for tier, line in ledger.lines(alarms, *span):
            header = Header.of(line)
            lacking = _holds(missing, header.seq)
            if lacking and _spool_of(line) != spool:  # the spool was rebuilt here
                return header.seq - 1
            meant = self._intent.was_meant(header, line, tier)
            if not (meant and lacking) or header.seq in aside:
                continue
            if self._intent.may_go(header) and ledger.is_own(line):
                topic = header.device, header.type
                self._books.lost[alarms][header.seq] = Lost(spool, topic, 0, due)
            else:
                self._books.give_up(header.seq, header.seq)
        return span[1]

    async def _mend(self, alarms: bool) -> bool:
        """One round. False if none was due."""
        lost = self._books.lost[alarms]
        if not (seqs := self._next_round(lost)):
            return False
        spool = lost[seqs[0]].spool
        if not self._flowing and await self._arrived(lost, spool, seqs):
            await asyncio.sleep(SETTLING)  # they were only slow, and more may be on the way
            return True
        parcels = await self._ledger.parcels(alarms, seqs)
        hopeless = [each for each in parcels if lost[each.header.seq].tries >= TRIES]
        judge(hopeless, Verdict.REJECTED, NEVER_STORED)
        await self._ledger.close(Batch(Spans(), hopeless))
        self._flowing = False
        await self._resend([each for each in parcels if each.verdict is None])
        sent = [each.header.seq for each in parcels if each.accepted]
        entries = {seq: lost.pop(seq) for seq in seqs}  # the others are set aside, or deleted
        lost |= {seq: entries[seq]._replace(due=tasks.now() + SETTLING) for seq in sent}
        self._resent += len(sent)
        if len(parcels) < len(seqs):
            self._books.give_up(seqs[0], seqs[-1])
        arrived = await self._arrived(lost, spool, sent) if sent else 0
        fruitful = {entries[seq].topic for seq in sent if seq not in lost}
        news = {entries[seq].topic for seq in sent} - self._barren
        for seq in sent:
            if (entry := entries[seq]).topic not in fruitful:
                lost[seq] = entry._replace(tries=entry.tries + 1, due=tasks.now() + 2**entry.tries)
        self._barren = (self._barren | news) - fruitful
        self._flowing = arrived == len(sent)
        self._round = max(ROUNDS[0], min(ROUNDS[1], 2 * self._round, 3 * arrived // self._batch))
        self._save()
        if arrived:
            self._pauses.reset()
        if not (self._flowing or news):
            await asyncio.sleep(self._pauses.next())
        return True

    def _next_round(self, lost: dict[int, Lost]) -> list[int]:
        """Some that are due, and near enough to each other for one check.

        A topic that does not get through waits for the others.
        """
        now, most, seqs = tasks.now(), min(self._round * self._batch, ROUND_RECORDS), list[int]()
        due = [seq for seq, entry in lost.items() if entry.due <= now]
        for seq in [each for each in due if lost[each].topic not in self._barren] or due:
            if not seqs or (
                0 < seq - seqs[0] < SPAN_LIMIT and lost[seq].spool == lost[seqs[0]].spool
            ):
                seqs.append(seq)
                if len(seqs) == most:
                    break
        return sorted(seqs)

    async def _arrived(self, lost: dict[int, Lost], spool: str, seqs: list[int]) -> int:
        """Ask about some that are lost, and those behind them. Returns how many of them came."""
        first = seqs[0]
        asked = [s for s, e in lost.items() if 0 <= s - first < SPAN_LIMIT and e.spool == spool]
        missing = await self._ask(spool, first, max(asked))
        for seq in asked:
            if not _holds(missing, seq):
                del lost[seq]
        self._untold = spool
        self._save()
        return sum(seq not in lost for seq in seqs)

    async def _ask(self, spool: str, first: int, last: int) -> list[Span]:
        books = self._books
        self._refused_from = await self._ledger.first_waiting()
        check = Check(
            ask=new_ask(),
            spool=spool,
            first=first,
            last=last,
            confirmed=self._confirmed,
            lost=books.lost_spans(spool),
            gone=books.gone,
        )
        missing = await self._office.ask(check)
        books.answered, books.gone = True, None
        self._answered_at = format_time(self._context.stamp().time)
        return missing

    def _check_again(self, spans: list[Span]) -> None:
        self._books.check_again(spans)
        self._save()

    def _save(self) -> None:
        books = self._books
        self.done = books.done() if books.answered else None
        self._intent.forget_up_to(books.confirmed)
        saved = books.saved() | {"intent": self._intent.saved()}
        if saved != self._context.state.get(self._key):
            self._context.emit(state={self._key: saved})


def _spool_of(line: bytes) -> str:
    return line.split(b'"', 4)[3].split(b":")[1].decode()


def _holds(spans: list[Span], seq: int) -> bool:
    index = bisect.bisect_right(spans, seq, key=lambda span: span[0])
    return index > 0 and seq <= spans[index - 1][1]
