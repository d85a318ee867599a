"""The loop: gather a load, commit it, acknowledge it. After any outage, start from the top."""

import contextlib
import time
from collections import Counter
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field

import structlog

from gateway.collector.database import Database, Outcome
from gateway.collector.intake import Aside, Row, sender, sift
from gateway.collector.office import CollectingOffice
from gateway.collector.outage import OutageError
from gateway.collector.subscription import OtherVersionError, Receipt, Subscription
from gateway.tasks import Backoff
from gateway.uplinks.clients import versions

LOAD_ITEMS = 5000
LOAD_BYTES = 8_000_000
LOAD_TIME = 0.2  # the longest that a record waits for others to share its commit
LULL = 0.005  # a broker that pauses this long may be waiting for acknowledgements
IDLE = 0.25
DRAINED = 3.0  # the silence after which a session counts as empty
RETRY = 0.25, 5.0
SUMMARY_EVERY = 60.0

log = structlog.get_logger()


@dataclass
class Load:
    """What one transaction holds."""

    receipts: list[Receipt] = field(default_factory=list)
    rows: list[Row] = field(default_factory=list)
    aside: list[Aside] = field(default_factory=list)
    weight: int = 0

    def add(self, item: Row | Aside) -> None:
        self.weight += item.weight
        if isinstance(item, Row):
            self.rows.append(item)
        else:
            self.aside.append(item)

    @property
    def full(self) -> bool:
        return self.weight >= LOAD_BYTES or len(self.rows) + len(self.aside) >= LOAD_ITEMS


class Logbook:
    """The log: each outage once, and counts in place of a line for each message."""

    def __init__(self) -> None:
        self._counts = Counter[str]()
        self._due = time.monotonic() + SUMMARY_EVERY
        self._trouble: str | None = None
        self._collecting = False

    def outage(self, error: OutageError) -> None:
        if str(error) != self._trouble:
            log.warning("waiting", reason=str(error))
        self._trouble, self._collecting = str(error), False

    def collecting(self) -> None:
        if not self._collecting:
            log.info("collecting")
        self._trouble, self._collecting = None, True
        if time.monotonic() >= self._due:
            self.summarise()

    def committed(self, outcome: Outcome) -> None:
        if outcome.aside and not self._counts["set_aside"]:
            first = outcome.aside[0]
            log.warning("set aside; see fleet.set_aside", topic=first.topic, reason=first.reason)
        self._counts.update(
            stored=outcome.stored, repeated=outcome.repeated, set_aside=len(outcome.aside)
        )

    def summarise(self) -> None:
        if self._counts:
            log.info("collected", **self._counts)
        self._counts.clear()
        self._due = time.monotonic() + SUMMARY_EVERY


class Collector:
    def __init__(self, office: CollectingOffice) -> None:
        self._office = office
        self._version_5 = True
        self._backoff = Backoff(*RETRY)
        self._logbook = Logbook()

    def run(self) -> None:
        """Never returns, and may be interrupted anywhere: the broker has what is not committed."""
        self._persist(self._collect)

    def leave(self) -> None:
        """Give up the share of a group, store what the broker still holds, and end the session."""
        self._persist(self._drain)

    def _persist(self, work: Callable[[Database, Subscription], None]) -> None:
        try:
            while True:
                try:
                    with contextlib.closing(Database(self._office.collector)) as database:
                        database.prepare()
                        with self._connected() as subscription:
                            return work(database, subscription)
                except OutageError as error:
                    self._logbook.outage(error)
                    time.sleep(self._backoff.next())
        finally:
            self._logbook.summarise()

    @contextlib.contextmanager
    def _connected(self) -> Iterator[Subscription]:
        # A broker without MQTT 5 may take `$share/...` for a plain topic and deliver nothing.
        tries = versions(self._office.broker, self._version_5)
        tries = tries[:1] if self._office.collector.group else tries
        for version_5 in tries:
            with contextlib.closing(Subscription(self._office, version_5)) as subscription:
                try:
                    subscription.connect()
                except OtherVersionError:
                    if version_5 == tries[-1]:
                        raise
                else:
                    self._version_5 = version_5
                    yield subscription
                    return

    def _collect(self, database: Database, subscription: Subscription) -> None:
        subscription.subscribe()
        while True:
            self._carry(database, subscription, IDLE)
            if subscription.confirmed:
                self._logbook.collecting()

    def _drain(self, database: Database, subscription: Subscription) -> None:
        subscription.unsubscribe()
        while self._carry(database, subscription, DRAINED) or not subscription.confirmed:
            pass
        subscription.end_session()
        log.info("left the group")

    def _carry(self, database: Database, subscription: Subscription, patience: float) -> bool:
        """Takes one load to the database. False if nothing came."""
        load = self._gather(subscription, patience)
        if load.rows or load.aside:
            self._logbook.committed(database.store(load.rows, load.aside))
        subscription.acknowledge(load.receipts)
        if subscription.confirmed:
            self._backoff.reset()
        return bool(load.receipts)

    def _gather(self, subscription: Subscription, patience: float) -> Load:
        settings, load = self._office.collector, Load()
        message = subscription.receive(patience)
        deadline = time.monotonic() + LOAD_TIME
        while message:
            load.receipts.append(message.receipt)
            if not settings.part or settings.part.holds(sender(message.topic)):
                for item in sift(message.topic, message.payload, settings.max_message):
                    load.add(item)
            if load.full or time.monotonic() >= deadline:
                break
            message = subscription.receive(LULL)
        return load
