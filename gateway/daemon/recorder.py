"""The bounded queue between the drivers and the spool, and the group commit that empties it.

Alarms, and events that a device waits on, commit at once and take along whatever else is queued.
The rest waits up to a second. What has been queued is never given up: after a failed commit it
stays, and is tried again until the disk takes it.
"""

import asyncio
from collections import Counter
from collections.abc import Callable, Sequence
from concurrent.futures import Executor
from typing import Any, TypeVar

import structlog

from gateway import tasks
from gateway.errors import DiskFullError, NotStoredError, SpoolDamagedError, SpoolError
from gateway.records import Dropped, Stamp
from gateway.spool import Entry, Spool, StateChanges
from gateway.spool.blocks import Tier
from gateway.spool.retention import Sent

log = structlog.get_logger()

T = TypeVar("T")

COMMIT_INTERVAL = 1.0  # on flash, 40 commits a second write seven times more than one
RETRY_INTERVAL = 1.0
STALLED = 20.0  # for one commit; worn flash can take several seconds
EARLY_COMMIT = 500  # events; this many are worth a commit without waiting
QUEUE_LIMITS = {Tier.STREAM: 6_000, Tier.ROUTINE: 9_000, Tier.ALARM: 10_000}
"""How many events may be waiting when one of a tier arrives, so that room is left for better."""


class Recorder:
    def __init__(self, spool: Spool, writer: Executor, stamp: Callable[[], Stamp]) -> None:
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
        self._writer = writer
        self._stamp = stamp
        self._entries: list[Entry] = []
        self._state: dict[tuple[str, str], str] = {}
        self._overflow = Counter[str]()
        self._queued = self._committed = 0
        self._filled, self._urgent = asyncio.Event(), asyncio.Event()
        self._outcome = asyncio.Event()
        self._committing_since: float | None = None

    @property
    def stalled(self) -> bool:
        since = self._committing_since
        return since is not None and tasks.now() - since >= STALLED

    @property
    def unstored(self) -> Sequence[Entry]:
        return self._entries

    @property
    def waiting(self) -> int:
        return len(self._entries)

    @property
    def accepting(self) -> bool:
        return self.fault is None and self.waiting < QUEUE_LIMITS[Tier.ROUTINE]

    def put(self, entries: Sequence[Entry], state: StateChanges) -> int | None:
        """Queue entries and state for one commit.

        Returns a ticket for `reach`, or None if there was no room and the loss has been counted.
        """
        tier = max((entry.tier for entry in entries), default=Tier.STREAM)
        self._filled.set()
        if entries and self.waiting >= QUEUE_LIMITS[tier]:
            self._overflow.update(entry.device for entry in entries)
            return None
        self._entries += entries
        self._state.update(state)
        self._queued += 1
        if tier is Tier.ALARM or self.waiting >= EARLY_COMMIT:
            self._urgent.set()
        return self._queued

    def has_reached(self, ticket: int) -> bool:
        return self._committed >= ticket

    async def reach(self, ticket: int | None = None) -> None:
        """Wait until a ticket's entries, or all, are synced to disk, or raise NotStoredError."""
        ticket = self._queued if ticket is None else ticket
        while self._committed < ticket:
            if self.fault:
                raise NotStoredError(self.fault)
            self._urgent.set()
            await self._outcome.wait()

    async def call(self, work: Callable[..., T], *arguments: Any) -> T:
        """Run something on the thread that owns the spool."""
        try:
            return await asyncio.get_running_loop().run_in_executor(self._writer, work, *arguments)
        except SpoolDamagedError as error:
            if not self.damaged.is_set():
                log.error("the spool is damaged and will be rebuilt", reason=str(error))
                self._spool.mark_damaged(str(error))
                self.damaged.set()
            raise

    async def run(self) -> None:
        while True:
            await self._filled.wait()
            await tasks.wait(self._urgent, COMMIT_INTERVAL)
            self._committing_since = tasks.now()
            await self._commit()
            self._committing_since = None
            if self.fault:
                await asyncio.sleep(RETRY_INTERVAL)

    async def _commit(self) -> None:
        self._filled.clear()
        self._urgent.clear()
        now, ticket = self._stamp(), self._queued
        entries, state, overflow = self._entries.copy(), self._state.copy(), self._overflow.copy()
        losses = [
            Entry(device, Dropped(count=count, reason="queue_full"), now)
            for device, count in overflow.items()
        ]
        first_seq = self._spool.last_seq + 1
        try:
            notices = await self.call(
                self._spool.append, entries + losses, state, now, tasks.now(), self.sent()
            )
        except SpoolError as error:
            if not self.fault:
                log.error(
                    "nothing is acknowledged until the spool can be written", reason=str(error)
                )
            self.fault, self.disk_full = str(error), isinstance(error, DiskFullError)
            self._filled.set()
            self._urgent.set()
        else:
            if self.fault:
                log.info("the spool can be written again")
            self.fault, self._committed = None, ticket
            del self._entries[: len(entries)]
            self._state = dict(self._state.items() - state.items())
            self._overflow -= overflow
            self.stored.update(entry.device for entry in entries)
            for seq, entry in enumerate(entries, first_seq):
                if entry.event.current:
                    self.current[entry.device, entry.event.type] = seq
            self.on_commit()
            for loss in [*notices, *(entry.event for entry in losses)]:
                log.warning("records were dropped", **loss.model_dump(exclude_none=True))
            if self._committed == self._queued:
                self._urgent.clear()  # set by someone who was waiting for this very commit
        self._outcome.set()
        self._outcome = asyncio.Event()
