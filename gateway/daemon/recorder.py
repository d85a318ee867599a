"""The bounded queue between the drivers and the spool, and the group commit that empties it.

Alarms, and events that a device waits on, commit at once and take along whatever else is queued.
The rest waits up to a second. What has been queued is never given up: after a failed commit it
stays, and is tried again until the disk takes it.
"""

import asyncio
import functools
from collections import Counter
from collections.abc import Callable, Sequence
from concurrent.futures import Executor
from typing import Any, TypeVar

import structlog

from gateway import tasks
from gateway.daemon.worker import Worker
from gateway.errors import DiskFullError, NotStoredError, SpoolDamagedError, SpoolError
from gateway.position.events import ClockChange
from gateway.records import Dropped, Stamp
from gateway.spool import Entry, Spool, StateChanges
from gateway.spool.blocks import Tier
from gateway.spool.retention import Sent

log = structlog.get_logger()

T = TypeVar("T")

COMMIT_INTERVAL = 1.0  # on flash, 40 commits a second write seven times more than one
RETRY_INTERVAL = 1.0
TIMER_SLACK = 0.002  # uvloop rounds its timers to a millisecond, either way
STALLED = 20.0  # for one commit; worn flash can take several seconds
EARLY_COMMIT = 500  # events; this many are worth a commit without waiting
WAITERS = 1000  # from here on, those that have given up on a stalled disk are cleared away
QUEUE_LIMITS = {Tier.STREAM: 6_000, Tier.ROUTINE: 9_000, Tier.ALARM: 10_000}
"""How many events may be waiting when one of a tier arrives, so that room is left for better."""


class Recorder:
    def __init__(self, spool: Spool, writer: Worker | Executor, stamp: Callable[[], Stamp]):
        self.slept: Callable[[], float] = lambda: 0.0
        """Seconds that the monotonic clock has missed, which age the records all the same."""
        self.fault: str | None = None
        """Why the last commit failed, if it did."""
        self.disk_full = False
        self.damaged = asyncio.Event()
        self.stored = Counter[str]()
        """Records committed since the start, by device."""
        self.current: dict[tuple[str, str], int] = {}
        """The seq of each device's newest record of the types that tell how things stand."""
        self.sent: Callable[[], Sent | None] = lambda: None
        self.on_commit: Callable[[], None] = lambda: None
        self._spool = spool
        self._writer = writer if isinstance(writer, Worker) else Worker(writer)
        self._stamp = stamp
        self._entries: list[Entry] = []
        self._state: dict[tuple[str, str], str] = {}
        self._overflow = Counter[str]()
        self._queued = self._taken = self._committed = 0
        """The last ticket given, taken into a commit, and on disk."""
        self._due = asyncio.Event()
        self._due_at: float | None = None
        """When what has been queued since the last commit began will have waited long enough."""
        self._timer: asyncio.TimerHandle | None = None
        self._waiters: list[tuple[int, asyncio.Future[None]]] = []
        self._committing_since: float | None = None

    @functools.cached_property
    def _loop(self) -> asyncio.AbstractEventLoop:
        return asyncio.get_running_loop()

    @property
    def stalled(self) -> bool:
        since = self._committing_since
        return since is not None and tasks.now() - since >= STALLED

    @property
    def unstored(self) -> Sequence[Entry]:
        return self._entries

    @property
    def unstored_state(self) -> StateChanges:
        return self._state

    @property
    def waiting(self) -> int:
        return len(self._entries)

    @property
    def accepting(self) -> bool:
        return self.fault is None and len(self._entries) < QUEUE_LIMITS[Tier.ROUTINE]

    def put(self, entries: Sequence[Entry], state: StateChanges) -> int | None:
        """Queue entries and state for one commit.

        Returns a ticket for `reach`, or None if there was no room and the loss has been counted.
        """
        tier = entries[0].tier if len(entries) == 1 else _highest_tier(entries)
        if self._due_at is None:
            self._due_at = self._loop.time() + COMMIT_INTERVAL
            self._timer = self._timer or self._loop.call_at(self._due_at, self._look_at_time)
        if entries and len(self._entries) >= QUEUE_LIMITS[tier] and not self._vital(entries[0]):
            self._overflow.update(entry.device for entry in entries)
            return None
        self._entries += entries
        self._state.update(state)
        self._queued += 1
        if tier is Tier.ALARM or len(self._entries) >= EARLY_COMMIT:
            self._due.set()
        return self._queued

    def take_over(self, other: "Recorder") -> None:
        """Queue all that another could not store: entries, their state, and the count of losses."""
        self._overflow += other._overflow
        self.put(other.unstored, other.unstored_state)

    def has_reached(self, ticket: int) -> bool:
        return self._committed >= ticket

    async def reach(self, ticket: int | None = None) -> None:
        """Wait until a ticket's entries, or all, are synced to disk, or raise NotStoredError."""
        ticket = self._queued if ticket is None else ticket
        if self._committed >= ticket:
            return
        if self.fault:
            raise NotStoredError(self.fault)
        if ticket > self._taken:
            self._due.set()
        if len(self._waiters) >= WAITERS:
            self._wake_waiters()
        waiter = self._loop.create_future()
        self._waiters.append((ticket, waiter))
        await waiter

    async def call(self, work: Callable[..., T], *arguments: Any) -> T:
        """Run something on the thread that owns the spool."""
        try:
            return await self._writer.call(work, *arguments)
        except SpoolDamagedError as error:
            if not self.damaged.is_set():
                log.error("the spool is damaged and will be rebuilt", reason=str(error))
                self._spool.mark_damaged(str(error))
                self.damaged.set()
            raise

    async def run(self) -> None:
        while await self._due.wait():
            self._due.clear()
            self._due_at, self._committing_since = None, self._loop.time()
            try:
                await self._commit(self._committing_since)
            except SpoolError as error:
                self._note_fault(error)
            self._committing_since = None
            self._wake_waiters()
            if self.fault:
                await asyncio.sleep(RETRY_INTERVAL)
                self._due.set()

    def _vital(self, entry: Entry) -> bool:
        """Other records are dated by the clock's changes, so those get as much room as alarms."""
        return isinstance(entry.event, ClockChange) and self.waiting < QUEUE_LIMITS[Tier.ALARM]

    def _look_at_time(self) -> None:
        """One timer serves many commits: to set and cancel one for each would cost more."""
        self._timer = None
        if self._due_at is None:
            return
        if self._loop.time() >= self._due_at - TIMER_SLACK:
            self._due.set()
        else:
            self._timer = self._loop.call_at(self._due_at, self._look_at_time)

    async def _commit(self, uptime: float) -> None:
        now, self._taken = self._stamp(), self._queued
        entries, state, uptime = self._entries.copy(), self._state, uptime + self.slept()
        losses = {device: _overflowed(count) for device, count in self._overflow.items()}
        batch = entries + [Entry(device, loss, now) for device, loss in losses.items()]
        first_seq, self._state = self._spool.last_seq + 1, {}
        try:
            notices = await self.call(self._spool.append, batch, state, now, uptime, self.sent())
        except (SpoolError, asyncio.CancelledError):
            self._state = state | self._state
            raise
        if self.fault:
            log.info("the spool can be written again")
        self.fault, self._committed = None, self._taken
        del self._entries[: len(entries)]
        for seq, (device, event, _) in enumerate(entries, first_seq):
            self.stored[device] += 1
            if event.current:
                self.current[device, event.type] = seq
        self.on_commit()
        if losses:
            self._overflow -= Counter({device: loss.count for device, loss in losses.items()})
        for loss in [*notices, *losses.values()]:
            log.warning("records were dropped", **loss.model_dump(exclude_none=True))

    def _note_fault(self, error: SpoolError) -> None:
        if not self.fault:
            log.error("nothing is acknowledged until the spool can be written", reason=str(error))
        self.fault, self.disk_full = str(error), isinstance(error, DiskFullError)

    def _wake_waiters(self) -> None:
        waiters, self._waiters = self._waiters, []
        for ticket, waiter in waiters:
            if waiter.cancelled():
                continue
            if ticket <= self._committed:
                waiter.set_result(None)
            elif self.fault:
                waiter.set_exception(NotStoredError(self.fault))
            else:
                self._waiters.append((ticket, waiter))


def _highest_tier(entries: Sequence[Entry]) -> Tier:
    return max((entry.tier for entry in entries), default=Tier.STREAM)


def _overflowed(count: int) -> Dropped:
    return Dropped(count=count, reason="queue_full")
