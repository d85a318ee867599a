"""Answers the gateways' checks through a broker that may forbid it.

Records come first: the other topics are tried only once the records' subscription stands, and one
after another, so that a hang-up points to its cause. A step that the broker refuses, or hangs up at
twice in a row, is left alone for a while. The session keeps the records meanwhile.
"""

import enum
import math
import time
from collections import Counter
from collections.abc import Callable, Iterable
from typing import NamedTuple

import structlog

from gateway.collector.subscription import CHECKS, Subscription
from gateway.tasks import Backoff
from gateway.uplinks.receipts.messages import COLLECTING, RECEIPT, Receipt

HANG_UPS = 2  # in a row at one step, before that step is taken to be the cause
REFUSED_DELAY = 30.0  # a refusal is cheap, and the access list may be changed at any time
HUNG_UP_DELAYS = 20.0, 3600.0  # each try may cost the connection
UNANSWERED = 30.0  # after this, a step neither holds up the next nor explains a hang-up
GREETING = b"{}"  # an empty payload would not be retained
ALLOW = (
    f"let the collector read {CHECKS}, and write gateway/+/{RECEIPT} and {COLLECTING}; "
    "until then, what the broker loses may not be sent again"
)

log = structlog.get_logger()


class Step(enum.Enum):
    SUBSCRIBE = f"a subscription to {CHECKS}"
    GREET_RETAINED = f"a retained message on {COLLECTING}"
    GREET = f"a message on {COLLECTING}"
    ANSWER = f"a message on gateway/+/{RECEIPT}"


class Trial(NamedTuple):
    packet_id: int
    began: float


class Answers:
    """Outlives the connections, to remember what the broker did to them."""

    def __init__(self, now: Callable[[], float] = time.monotonic) -> None:
        self._now = now
        self._hang_ups = Counter[Step]()
        self._delays = {step: Backoff(*HUNG_UP_DELAYS) for step in Step}
        self._shut_until = dict.fromkeys(Step, -math.inf)
        self._shunned = set[Step]()
        """Those at which the broker hangs up, where a mere refusal would cost nothing."""
        self._reported = set[Step]()
        self._passed = set[Step]()
        self._trials: dict[Step, Trial] = {}
        """What the broker has yet to answer, oldest first."""

    def connected(self) -> None:
        self._passed.clear()
        self._trials.clear()
        for step, count in self._hang_ups.items():
            if count >= HANG_UPS:  # and yet it has let us in again
                self._shut(step, "hangs up at", self._delays[step].next())
                self._shunned.add(step)
                self._hang_ups[step] = HANG_UPS - 1

    def unreachable(self) -> None:
        """The broker is away altogether, so its hanging up proves nothing."""
        self._hang_ups.clear()

    def hung_up(self, subscription: Subscription) -> bool:
        """True if the likely cause is one that the log already has."""
        self._read_verdicts(subscription)
        if (step := next(iter(self._trials), None)) is None:
            return False
        self._hang_ups[step] += 1
        return step in self._reported or step is Step.GREET_RETAINED

    def advance(self, subscription: Subscription) -> None:
        """Takes the next step towards hearing checks, if one is due. It never waits."""
        self._read_verdicts(subscription)
        if self._trials:
            return
        if Step.SUBSCRIBE not in self._passed:
            if self._open(Step.SUBSCRIBE):
                self._try(Step.SUBSCRIBE, subscription.subscribe_to_checks())
        elif not self._passed & {Step.GREET_RETAINED, Step.GREET} and self._open(Step.ANSWER):
            if subscription.retains and self._open(Step.GREET_RETAINED):
                self._try(Step.GREET_RETAINED, subscription.publish(COLLECTING, GREETING, 1, True))
            elif self._open(Step.GREET):
                self._try(Step.GREET, subscription.publish(COLLECTING, GREETING, 1))

    def send(self, subscription: Subscription, receipts: Iterable[tuple[str, Receipt]]) -> None:
        """At QoS 0, since a gateway asks again; but the first at QoS 1, to learn of a refusal."""
        if Step.ANSWER in self._shunned and not self._open(Step.ANSWER):
            return
        for gateway, receipt in receipts:
            topic = f"gateway/{gateway}/{RECEIPT}"
            if Step.ANSWER in {*self._passed, *self._trials} or not self._open(Step.ANSWER):
                subscription.publish(topic, receipt.encode(), 0)
            else:
                self._try(Step.ANSWER, subscription.publish(topic, receipt.encode(), 1))

    def _open(self, step: Step) -> bool:
        return self._now() >= self._shut_until[step]

    def _try(self, step: Step, packet_id: int) -> None:
        self._trials[step] = Trial(packet_id, self._now())

    def _read_verdicts(self, subscription: Subscription) -> None:
        for step, trial in list(self._trials.items()):
            reason = subscription.verdicts.pop(trial.packet_id, None)
            if reason is None and self._now() < trial.began + UNANSWERED:
                continue
            del self._trials[step], self._hang_ups[step]
            self._shunned.discard(step)
            if reason is not None and reason.is_failure:
                self._shut(step, f"refuses ({reason})", REFUSED_DELAY)
                continue
            self._passed.add(step)
            self._delays[step].reset()
            if step in self._reported:
                self._reported.remove(step)
                log.info(f"the broker now takes {step.value}")

    def _shut(self, step: Step, deed: str, seconds: float) -> None:
        self._shut_until[step] = self._now() + seconds
        if step is Step.GREET_RETAINED:  # the plain greeting does nearly as well
            return
        if not self._reported:
            log.warning(f"the broker {deed} {step.value}", remedy=ALLOW)
        self._reported.add(step)
