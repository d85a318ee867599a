"""Asks the office a question through a broker that may lose it, or forbid it.

The questions share the uplink's connection, since some brokers allow a gateway only one. A broker
that refuses their topics, or hangs up at them, must cost the records nothing. So the topics are
tried before any record is sent, and are then left alone for a while.
"""

import asyncio
import contextlib
import itertools
import math
import secrets
from collections.abc import Callable, Iterable, Iterator
from typing import TYPE_CHECKING

from gateway import tasks
from gateway.uplinks.base import KeptError
from gateway.uplinks.receipts.messages import (
    CHECK,
    COLLECTING,
    RECEIPT,
    SIZE_LIMIT,
    Check,
    Receipt,
    Span,
)

if TYPE_CHECKING:
    from paho.mqtt.reasoncodes import ReasonCode

    from gateway.uplinks.broker import Broker

TRIAL_TIMEOUT = 2.0  # records wait no longer than this for the trial of the topics
HANG_UPS = 2  # in a row at that trial, before the topics are taken to be the cause
REFUSED_DELAYS = 10.0, 600.0  # a refusal is cheap, and the access list may be changed any time
HUNG_UP_DELAYS = 20.0, 3600.0  # for a broker that let the office answer before
NEVER_ANSWERED_DELAY = 3600.0  # for any other, and then only at a new connection
EAGER = (3.0, 3.0, 3.0, 5.0, 5.0, *[10.0] * 16)  # seconds between the repeats of a question
PATIENT = 15.0, 600.0  # after those, or while no collector is known


def new_ask() -> str:
    return secrets.token_hex(4)


class Line:
    def __init__(self, gateway: str, count: Callable[[int], None]) -> None:
        """`count` is told the bytes of each message's topic and payload."""
        self.answered = False
        """Whether an office has ever answered."""
        self.obstacle: str | None = None
        """Why no question can be asked, if that is known."""
        self._count = count
        self._check_topic, self._receipt_topic = (
            f"gateway/{gateway}/{x}" for x in (CHECK, RECEIPT)
        )
        self._broker: Broker | None = None
        self._subscribed = self._collector_known = self._greeted = False
        self._passed = False
        """Whether the broker has taken a check on this connection."""
        self._hang_ups = 0
        self._shunned = False
        """Whether the topics are not worth the risk of losing this connection."""
        self._shut_until = -math.inf
        self._refused, self._hung_up = (
            tasks.Backoff(*REFUSED_DELAYS),
            tasks.Backoff(*HUNG_UP_DELAYS),
        )
        self._question: Check | None = None
        self._answer: list[Span] | None = None
        self._news = asyncio.Event()

    async def open(self, broker: "Broker") -> None:
        """Try the topics on a new connection. If that ends, this raises KeptError."""
        self._passed = False
        self._broker, self._subscribed, broker.on_message = broker, False, self._hear
        if self._hang_ups >= HANG_UPS:  # and yet it has let us in again
            delay = self._hung_up.next() if self.answered else NEVER_ANSWERED_DELAY
            self._shut("the broker hangs up at its topics", delay)
            self._hang_ups, self._shunned = 0, not self.answered
        if tasks.now() < self._shut_until:
            return
        self._shunned = False
        with contextlib.suppress(TimeoutError):
            async with asyncio.timeout(TRIAL_TIMEOUT):
                await self._say(Check(ask=new_ask()))

    def takes_blame(self, topics: Iterable[str]) -> bool:
        """Whether a connection that ended at one of these may have ended at the line's own.

        On a slow link that happens after the trial's time, and some brokers refuse first.
        """
        own = {self._check_topic, self._receipt_topic, COLLECTING}
        if self._passed or own.isdisjoint(topics):
            return False
        self._hang_ups, self._shut_until = self._hang_ups + 1, -math.inf
        return True

    def unreachable(self) -> None:
        """The broker is away altogether, so its hanging up proves nothing."""
        self._hang_ups = 0

    async def ask(self, check: Check) -> list[Span]:
        """The spans that the office lacks. It waits for as long as the connection lasts."""
        self._question, self._answer, delays = check, None, self._delays()
        while True:
            self._news.clear()
            if self._shunned:
                await tasks.forever()
            await tasks.sleep_until(self._shut_until)
            if await self._say(check):
                await tasks.wait(self._news, next(delays))
            if self._answer is not None:
                return self._answer
            if self._greeted:
                self._greeted, delays = False, self._delays()

    def _delays(self) -> Iterator[float]:
        known = self.answered or self._collector_known
        return itertools.chain(EAGER if known else (), iter(tasks.Backoff(*PATIENT).next, None))

    async def _say(self, check: Check) -> bool:
        """False if the broker refuses. If the connection ends, this raises KeptError."""
        broker, payload = self._broker, check.encode()
        assert broker
        reasons: list[ReasonCode] = []
        if not self._subscribed:
            try:
                await broker.subscribe(self._receipt_topic)
                with contextlib.suppress(KeptError):  # without it, a new collector is found later
                    await broker.subscribe(COLLECTING)
            except KeptError as error:
                await broker.until(lambda: True)  # raises if that was no refusal
                self._shut(str(error), self._refused.next())
                return False
            self._subscribed = True
        await broker.publish(self._check_topic, payload, reasons.append, urgent=True, once=True)
        self._count(len(self._check_topic) + len(payload))
        await broker.until(lambda: bool(reasons))
        if reasons[0].value in (0x87, 0x90):  # not authorised, or not a topic that it knows
            self._shut(
                f"the broker refused {self._check_topic}: {reasons[0]}", self._refused.next()
            )
            return False
        if not reasons[0].is_failure:  # or the rate limit turned it away, and it goes again later
            self._passed, self._hang_ups = True, 0
        self.obstacle = None
        self._refused.reset()
        return True

    def _shut(self, obstacle: str, seconds: float) -> None:
        self.obstacle, self._shut_until = obstacle, tasks.now() + seconds

    def _hear(self, topic: str, payload: bytes, retained: bool) -> None:
        if topic == COLLECTING:
            self._collector_known = self._greeted = True
            self._news.set()
        elif self._question and len(payload) <= SIZE_LIMIT:
            with contextlib.suppress(ValueError):
                receipt = Receipt.model_validate_json(payload)
                if receipt.ask == self._question.ask:
                    self._answer, self._question = receipt.spans(self._question), None
                    self.answered = True
                    self._hung_up.reset()
                    self._news.set()
