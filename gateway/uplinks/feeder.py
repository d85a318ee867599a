"""The one loop that feeds every kind of uplink from its own place in the spool.

Two lanes share a connection. Alarms go the moment that they are stored. History waits until no
alarm is owed, sends the current position and status if it is behind, and goes on from the oldest.
"""

import asyncio
import math
import random
from typing import Any, Literal

import structlog

from gateway import tasks
from gateway.devices.base import Context
from gateway.errors import SpoolError
from gateway.records import format_time
from gateway.uplinks.base import KeptError, Transport, Verdict
from gateway.uplinks.delivery import Courier
from gateway.uplinks.events import UplinkChange
from gateway.uplinks.ledger import Batch, Ledger

UNREACHABLE_DELAYS = 0.25, 5.0  # trying costs little, and the link may be back at any moment
REFUSED_DELAYS = 0.5, 60.0  # each try costs a handshake on a metered link
RETRY_DELAYS = 2.0, 300.0  # for records that were forbidden while others passed
BATCHING_INTERVAL = 1.0
COMPRESSION = 5  # about what a batch shrinks by
REASON_LIMIT = 300  # characters


class Feeder:
    def __init__(self, transport: Transport[Any], ledger: Ledger, context: Context) -> None:
        self.transport = transport
        self.ledger = ledger
        self._settings = transport.settings
        self._context = context
        self._log = structlog.get_logger().bind(uplink=transport.name)
        self._courier = Courier(transport)
        self._state = "idle"
        self._logged: tuple[str, str | None] | None = None
        self._confirmed = 0
        self._error: str | None = None
        self._error_time: str | None = None
        self._stored, self._alarm_stored = asyncio.Event(), asyncio.Event()
        self._no_alarm_owed = asyncio.Event()
        self._newest_alarm = ledger.newest_alarm
        self._unreachable = tasks.Backoff(*UNREACHABLE_DELAYS)
        self._refused = tasks.Backoff(*REFUSED_DELAYS)
        self._retries = tasks.Backoff(*RETRY_DELAYS)
        self._retry_due = self._report_due = self._paid_until = tasks.now()
        self._paid_bytes = 0

    def on_commit(self) -> None:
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
            "state": self._state,
            "backlog": backlog.records + backlog.waiting,
            "oldest": backlog.oldest and format_time(backlog.oldest),
            "confirmed": self._confirmed,
            "bytes_sent": self.transport.bytes_sent,
            "set_aside": backlog.set_aside,
            "rejections": [{"seq": seq, "reason": reason} for seq, reason in backlog.examples],
            "last_error": self._error or self.transport.complaint,
            "last_error_time": self._error_time,
        }

    async def run(self) -> None:
        while True:
            self._no_alarm_owed.clear()
            try:
                async with self.transport.connected():
                    await tasks.race(self.transport.tend(), self._alarms(), self._history())
            except KeptError as error:
                await self._pause(error)
            except SpoolError as error:
                await self._pause(KeptError(str(error), answered=True))
            except Exception as error:  # no traceback: a library's message may hold a secret
                await self._pause(KeptError(f"the uplink failed: {error!r}", answered=True))

    async def _pause(self, error: KeptError) -> None:
        reason = self._note_error(str(error))
        self._change("down", reason)
        self._report_due = tasks.now()
        if error.retry_after:
            await asyncio.sleep(error.retry_after)
            return
        delay = (self._refused if error.answered else self._unreachable).next()
        self._alarm_stored.clear()
        # Spread out, so that a fleet does not return all at once. A new alarm ends the pause.
        await tasks.wait(self._alarm_stored, delay * random.uniform(0.5, 1))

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
            owes = self.ledger.owes(alarms=False)
            if owes and tasks.now() >= self._report_due:
                self._report_due = tasks.now() + interval
                await self._report()
            elif tasks.now() >= self._retry_due:
                await self._retry()
            else:
                if self._state == "down" and not owes and not self.ledger.owes(alarms=True):
                    self._change("up")  # connected again, with nothing to send
                due = min(self._retry_due, self._report_due if owes else math.inf)
                await tasks.wait(
                    self._stored, None if due == math.inf else due - tasks.now() + 1e-3
                )

    async def _report(self) -> None:
        """Send what is owed up to now."""
        end = self.ledger.last_seq
        while self.ledger.owes(alarms=False, up_to=end):
            await self._wait_for_turn()
            batch = await self.ledger.next_batch(False, self._batch_bytes())
            await self._no_alarm_owed.wait()
            if batch.end < end:
                await self._deliver(await self.ledger.current(after=batch.end))
            await self._deliver(batch)

    async def _retry(self) -> None:
        """Offer again what was set aside for a retry, for as long as the server takes any."""
        self._retry_due, after = math.inf, 0
        try:
            while (batch := await self.ledger.waiting(after)).parcels:
                await self._wait_for_turn()
                await self._deliver(batch)
                if all(parcel.verdict == Verdict.FORBIDDEN for parcel in batch.parcels):
                    return
                after = batch.parcels[-1].header.seq
        except BaseException:
            self._retry_due = tasks.now() + self._retries.next()
            raise
        if self._retry_due == math.inf:
            self._retries.reset()

    async def _deliver(self, batch: Batch) -> None:
        try:
            await self._courier.deliver(batch.parcels)
            for parcel in (rejected := batch.rejected):
                parcel.reason = self._tidy(parcel.reason)
            await self.ledger.close(batch)
        finally:
            self.ledger.credit(batch)
            self._confirmed += len(batch.accepted)
        if batch.accepted:
            self._unreachable.reset()
            self._refused.reset()
            self._change("up")
        if rejected:
            if rejected[0].reason != self._error:
                self._log.warning(
                    "set aside", seq=rejected[0].header.seq, reason=rejected[0].reason
                )
            self._note_error(rejected[0].reason)
        if self._retry_due == math.inf and any(p.verdict == Verdict.FORBIDDEN for p in rejected):
            self._retry_due = tasks.now() + self._retries.next()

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

    def _tidy(self, reason: str) -> str:
        return " ".join(self._settings.redact(reason).split())[:REASON_LIMIT]

    def _note_error(self, reason: str) -> str:
        self._error, self._error_time = self._tidy(reason), format_time(self._context.stamp().time)
        return self._error

    def _change(self, state: Literal["up", "down"], reason: str | None = None) -> None:
        if (state, reason) != self._logged:
            self._logged = state, reason
            if reason:
                self._log.warning("uplink down; records are kept", reason=reason)
            else:
                self._log.info("uplink up", server=self._settings.server)
        if state != self._state:
            self._state = state
            self._context.emit(UplinkChange(uplink=self.transport.name, state=state, reason=reason))
