"""The loop: gather a load, commit it, acknowledge it, answer its checks.

After any outage it starts from the top.
"""

import contextlib
import time
from collections import Counter
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field

import structlog

from gateway.collector.answers import Answers
from gateway.collector.database import Database, Outcome
from gateway.collector.intake import Aside, Question, Row, is_check, question, sender, sift
from gateway.collector.office import CollectingOffice
from gateway.collector.outage import OutageError
from gateway.collector.pruning import Pruner
from gateway.collector.subscription import BrokerError, OtherVersionError, Receipt, Subscription
from gateway.tasks import Backoff
from gateway.uplinks.clients import versions
from gateway.uplinks.receipts import messages

LOAD_ITEMS = 5000
LOAD_BYTES = 8_000_000
LOAD_CHECKS = 200  # bounds the time for which answering keeps records waiting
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
    questions: dict[Question, None] = field(default_factory=dict)
    """In order, and each once."""
    weight: int = 0

    def add(self, item: Row | Aside | Question) -> None:
        if isinstance(item, Question):
            self.questions[item] = None
            return
        self.weight += item.weight
        if isinstance(item, Row):
            self.rows.append(item)
        else:
            self.aside.append(item)

    @property
    def full(self) -> bool:
        items = len(self.rows) + len(self.aside)
        return (
            self.weight >= LOAD_BYTES or items >= LOAD_ITEMS or len(self.questions) >= LOAD_CHECKS
        )


class Logbook:
    """The log: each outage once, and counts in place of a line for each message."""

    def __init__(self) -> None:
        self._counts = Counter[str]()
        self._due = time.monotonic() + SUMMARY_EVERY
        self._trouble: str | None = None
        self._collecting = False
        self._readers: list[str] = []

    def prepared(self, database: Database) -> None:
        if database.readers_of_data not in ([], self._readers):
            log.warning(
                "readings are stored whole, at half again the size, since these read fleet.stored",
                objects=database.readers_of_data,
                remedy="drop them, or make them anew on fleet.records; then restart the collector",
            )
        self._readers = database.readers_of_data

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


class _ExplainedError(Exception):
    """The broker hung up for a reason that is in the log already."""


class Collector:
    def __init__(self, office: CollectingOffice) -> None:
        self._office = office
        self._backoff = Backoff(*RETRY)
        self._logbook = Logbook()
        self._answers = Answers()
        self._pruner = Pruner(office.collector)

    def run(self) -> None:
        """Never returns, and may be interrupted anywhere: the broker has what is not committed."""
        self._persist(self._collect)

    def leave(self) -> None:
        """Give up the share of a group, store what the broker still holds, and end the session."""
        self._persist(self._drain)

    def migrate(self) -> None:
        """Only make the schema, or bring it up to date. It does not wait out a failure."""
        with contextlib.closing(Database(self._office.collector)) as database:
            database.prepare()
            self._logbook.prepared(database)

    def _persist(self, work: Callable[[Database, Subscription], None]) -> None:
        try:
            while True:
                try:
                    with contextlib.closing(Database(self._office.collector)) as database:
                        database.prepare()
                        self._logbook.prepared(database)
                        with self._connected() as subscription:
                            return work(database, subscription)
                except _ExplainedError:
                    time.sleep(self._backoff.next())
                except OutageError as error:
                    self._logbook.outage(error)
                    time.sleep(self._backoff.next())
        finally:
            self._logbook.summarise()

    @contextlib.contextmanager
    def _connected(self) -> Iterator[Subscription]:
        # A broker without MQTT 5 may take `$share/...` for a plain topic and deliver nothing.
        tries = versions(self._office.broker)  # 5 first each time: a hang-up may have been the link
        tries = tries[:1] if self._office.collector.group else tries
        for version_5 in tries:
            with contextlib.closing(Subscription(self._office, version_5)) as subscription:
                try:
                    subscription.connect()
                except BrokerError as error:
                    if version_5 == tries[-1] or not isinstance(error, OtherVersionError):
                        self._answers.unreachable()
                        raise
                else:
                    yield subscription
                    return

    def _collect(self, database: Database, subscription: Subscription) -> None:
        subscription.subscribe()
        self._answers.connected()
        self._pruner.start()
        try:
            while True:
                load = self._carry(database, subscription, IDLE)
                self._answer(database, subscription, list(load.questions))
                if subscription.confirmed:
                    self._answers.advance(subscription)
                    self._logbook.collecting()
        except BrokerError:
            if self._answers.hung_up(subscription):
                raise _ExplainedError from None
            raise

    def _answer(
        self, database: Database, subscription: Subscription, questions: list[Question]
    ) -> None:
        if questions:
            receipts = [
                (gateway, messages.Receipt.answering(check, missing))
                for (gateway, check), missing in zip(
                    questions, database.missing(questions), strict=True
                )
            ]
            self._answers.send(subscription, receipts)

    def _drain(self, database: Database, subscription: Subscription) -> None:
        subscription.unsubscribe()
        while (load := self._carry(database, subscription, DRAINED)).receipts or (
            not subscription.confirmed
        ):
            if load.questions:  # so the broker allows the topic; the gateways will ask another
                subscription.unsubscribe_from_checks()
        subscription.end_session()
        log.info("left the group")

    def _carry(self, database: Database, subscription: Subscription, patience: float) -> Load:
        """Takes one load to the database."""
        load = self._gather(subscription, patience)
        if load.rows or load.aside:
            self._logbook.committed(database.store(load.rows, load.aside))
        subscription.acknowledge(load.receipts)
        if subscription.confirmed:
            self._backoff.reset()
        return load

    def _gather(self, subscription: Subscription, patience: float) -> Load:
        settings, load = self._office.collector, Load()
        message = subscription.receive(patience)
        deadline = time.monotonic() + LOAD_TIME
        while message:
            load.receipts.append(message.receipt)
            if not settings.part or settings.part.holds(sender(message.topic)):
                if not is_check(message.topic):
                    for item in sift(message.topic, message.payload, settings.max_message):
                        load.add(item)
                elif asked := question(message.topic, message.payload):
                    load.add(asked)
            if load.full or time.monotonic() >= deadline:
                break
            message = subscription.receive(LULL)
        return load
