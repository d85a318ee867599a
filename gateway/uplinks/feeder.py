"""The one loop that feeds every kind of uplink from its own place in the spool.

Two lanes share a connection. Alarms go the moment that they are stored. History waits until no
alarm is owed, sends the current position and status if it is behind, and goes on from the oldest.
"""

import asyncio
import math
from collections import deque
from typing import Any

from gateway import tasks
from gateway.devices.base import Context
from gateway.errors import SpoolError
from gateway.records import format_time
from gateway.spool.blocks import Tier
from gateway.uplinks.base import KeptError, Parcel, Topic, Transport
from gateway.uplinks.delivery import Courier
from gateway.uplinks.health import Health
from gateway.uplinks.ledger import SINGLES, Batch, Ledger
from gateway.uplinks.receipts.audit import Audit
from gateway.uplinks.spans import Spans

RETRY_DELAYS = 2.0, 300.0  # for records that were forbidden while others passed
BATCHING_INTERVAL = 1.0
COMPRESSION = 5  # about what a batch shrinks by


class Feeder:
    def __init__(self, transport: Transport[Any], ledger: Ledger, context: Context) -> None:
        self.transport = transport
        self.ledger = ledger
        self._settings = transport.settings
        self._courier = Courier(transport, ledger)
        self._health = Health(transport, context)
        self._stored, self._alarm_stored = asyncio.Event(), asyncio.Event()
        self._no_alarm_owed = asyncio.Event()
        self._newest_alarm = ledger.newest_alarm
        self._retries = tasks.Backoff(*RETRY_DELAYS)
        self._retry_due = self._report_due = self._paid_until = tasks.now()
        self._paid_bytes = 0
        self._biding = False
        """History is owed and waits for its interval, so more of it is no news."""
        office = transport.office
        self._audit = office and Audit(office, ledger, context, self._settings, self._send_again)

    @property
    def done(self) -> dict[Tier, int]:
        """For each tier, the seq up to which the spool need keep nothing for this uplink."""
        sent, confirmed = self.ledger.done, self._audit and self._audit.done
        return {tier: min(sent[tier], confirmed[tier]) for tier in Tier} if confirmed else sent

    def on_commit(self) -> None:
        if not self._biding:
            self._stored.set()
        if self.ledger.newest_alarm != self._newest_alarm:
            self._newest_alarm = self.ledger.newest_alarm
            self._no_alarm_owed.clear()
            self._alarm_stored.set()

    def hurry(self) -> None:
        """Records are owed again: look now, whatever pause is under way."""
        self._retry_due = self._report_due = tasks.now()
        self._stored.set()
        self._alarm_stored.set()

    async def status(self) -> dict[str, Any]:
        backlog = await self.ledger.backlog()
        return {
            "kind": self._settings.kind,
            "server": self._settings.server,
            **self._health.status(),
            "backlog": backlog.records + backlog.waiting,
            "oldest": backlog.oldest and format_time(backlog.oldest),
            "confirmed": self.ledger.confirmed,
            "bytes_sent": self.transport.bytes_sent,
            "set_aside": backlog.set_aside,
            "rejections": [{"seq": seq, "reason": reason} for seq, reason in backlog.examples],
            "office": self._audit and self._audit.status(),
        }

    async def run(self) -> None:
        while True:
            self._no_alarm_owed.clear()
            try:
                async with self.transport.connected():
                    lanes = [self._alarms(), self._history()]
                    lanes += [self._audit.run()] if self._audit else []
                    await tasks.race(self.transport.tend(), self._health.settle(), *lanes)
            except KeptError as error:
                await self._pause(error)
            except SpoolError as error:
                await self._pause(KeptError(str(error), answered=True))
            except Exception as error:  # no traceback: a library's message may hold a secret
                reason = f"the uplink failed: {type(error).__name__}"
                await self._pause(KeptError(reason, answer=str(error), answered=True))

    async def _pause(self, error: KeptError) -> None:
        delay = self._health.failed(error)
        self._report_due = tasks.now()
        if error.retry_after:
            await asyncio.sleep(error.retry_after)
        else:
            self._alarm_stored.clear()
            await tasks.wait(self._alarm_stored, delay)  # a new alarm ends the pause

    async def _alarms(self) -> None:
        while True:
            self._alarm_stored.clear()
            while self.ledger.owes(alarms=True):
                await self._deliver(await self.ledger.next_batch(True, self._courier.batch_bytes))
            self._no_alarm_owed.set()
            await self._alarm_stored.wait()

    async def _history(self) -> None:
        interval = self._settings.interval
        if interval is None:
            interval = BATCHING_INTERVAL if self._settings.batch_size else 0
        while True:
            self._stored.clear()
            owes = self._biding = self.ledger.owes(alarms=False)
            if owes and tasks.now() >= self._report_due:
                self._report_due = tasks.now() + interval
                await self._report()
            elif tasks.now() >= self._retry_due:
                await self._retry()
            else:
                if self._health.state == "down" and not owes and not self.ledger.owes(alarms=True):
                    self._health.works()  # connected again, with nothing to send
                due = min(self._retry_due, self._report_due if owes else math.inf)
                await tasks.wait(
                    self._stored, None if due == math.inf else due - tasks.now() + 1e-3
                )

    async def _report(self) -> None:
        """Send what is owed up to now."""
        end = self.ledger.last_seq
        while self.ledger.owes(alarms=False, up_to=end):
            if tasks.now() >= self._retry_due:
                await self._retry()
            await self._wait_for_turn()
            batch = await self.ledger.next_batch(False, self._batch_bytes())
            await self._no_alarm_owed.wait()
            if batch.end < end:
                await self._deliver(await self.ledger.current(after=batch.end))
            await self._deliver(batch)

    async def _retry(self) -> None:
        """Offer again what was set aside for a retry, alarms first."""
        self._retry_due = math.inf
        try:
            await self._retry_lane(alarms=True)
            await self._retry_lane(alarms=False)
        except BaseException:
            self._retry_due = tasks.now() + self._retries.next()
            raise
        if self._retry_due == math.inf:
            self._retries.reset()

    async def _retry_lane(self, alarms: bool) -> None:
        """Once a topic proves to be forbidden still, the rest of it is passed over."""
        forbidden: set[Topic] = set()
        async for page in self.ledger.waiting():
            parcels = [p for p in page if p.header.alarm == alarms and p.topic not in forbidden]
            if not parcels:
                continue
            if not alarms:
                await self._wait_for_turn()
            await self._deliver(batch := Batch(None, parcels))
            forbidden |= {p.topic for p in batch.forbidden} - {p.topic for p in batch.accepted}

    async def _send_again(self, parcels: list[Parcel]) -> None:
        """Records that the broker took and the office lacks, in batches like any others."""
        waiting, most = deque(parcels), self._settings.batch_size or SINGLES
        while waiting:
            batch, limit = Batch(Spans()), self._batch_bytes()
            while waiting and len(batch.parcels) < most and batch.size < limit:
                batch.parcels.append(waiting.popleft())
                batch.size += len(batch.parcels[-1].line)
            if not batch.parcels[0].header.alarm:
                await self._wait_for_turn()
            await self._deliver(batch)

    async def _deliver(self, batch: Batch) -> None:
        try:
            await self._courier.deliver(batch)
            await self.ledger.close(batch)
        finally:
            self.ledger.credit(batch)
        if any(parcel.accepted for parcel in batch.parcels):
            self._health.works()
        if not (rejected := batch.rejected):
            return
        self._health.rejected(rejected[0])
        if self._retry_due == math.inf and batch.forbidden:
            self._retry_due = tasks.now() + self._retries.next()
            self._stored.set()

    def _batch_bytes(self) -> int:
        """Under a rate limit, about a second's worth."""
        rate, packed = self._settings.max_rate, self._settings.batch_size
        limit = self._courier.batch_bytes
        return min(limit, rate * (COMPRESSION if packed else 1)) if rate else limit

    async def _wait_for_turn(self) -> None:
        """All bytes count against the rate limit, but only history waits for it."""
        if rate := self._settings.max_rate:
            unpaid = self.transport.bytes_sent - self._paid_bytes
            self._paid_bytes += unpaid
            self._paid_until += unpaid / rate
            await tasks.sleep_until(self._paid_until)
            self._paid_until = tasks.now()
        await self._no_alarm_owed.wait()
