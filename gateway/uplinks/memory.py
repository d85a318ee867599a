"""What a client learns of its broker from one connection to the next, and why one has ended."""

from collections.abc import Sequence

from paho.mqtt.reasoncodes import ReasonCode

from gateway import tasks
from gateway.uplinks.base import KeptError
from gateway.uplinks.dialects import Dialects
from gateway.uplinks.pace import PERIOD, SLOWEST, Pace
from gateway.uplinks.suspects import Sent, Suspects

TAKEN_OVER = 0x8E
KEEPALIVE_TIMEOUT = 0x8D
FORBIDDING = 0x87, 0x90  # not authorised, or not a topic that it knows
LIMITING = 0x96, 0x97  # the rate is too high, or a quota is used up
VAGUE = 0x00, 0x80, 0x81, 0x82, 0x83, 0x95, 0x99  # any of these may be due to one message
AT_A_TOPIC = *FORBIDDING, *VAGUE

AFTERMATH = 1.0  # a hang-up this soon after a refusal is taken to be due to it
SHORT_LIFE = 120.0  # of a connection; a rival with the same client id is back within a minute
SHORT_LIVES = 3  # in a row, before such a rival is named
BARRED_PAUSE = 0.5  # before connecting again, to find the topic or to do without it


class Memory:
    def __init__(self, had_5: bool = True) -> None:
        self.dialects = Dialects(had_5)
        self.pace = Pace()
        self.suspects = Suspects()
        self._short_lives = 0
        self._refused: tuple[Sent, ReasonCode, float] | None = None

    def unreachable(self) -> None:
        self._short_lives = 0

    def answered(self, sent: Sent, reason: ReasonCode) -> None:
        """Some brokers hang up after a refusal, so only the next answer clears its topic."""
        if self._refused:
            self.suspects.clear(*self._refused[0])
        self._refused = (sent, reason, tasks.now()) if reason.is_failure else None
        if not reason.is_failure:
            self.suspects.taken(*sent)

    def culprits(
        self, unanswered: list[Sent], reason: ReasonCode | None
    ) -> tuple[list[Sent], ReasonCode | None]:
        """What may have ended a connection, and the reason that goes with it."""
        refused, self._refused = self._refused, None
        fresh = refused and tasks.now() - refused[2] < AFTERMATH
        if refused and fresh and (not reason or reason.value in AT_A_TOPIC):
            return [refused[0]], refused[1]
        return unanswered, reason

    def ended(
        self, client_id: str, life: float, unanswered: Sequence[Sent], reason: ReasonCode | None
    ) -> KeptError:
        """`reason` is the broker's, if it gave one, or KEEPALIVE_TIMEOUT if it fell silent."""
        now, code = tasks.now(), reason.value if reason else 0
        text = f"the broker ended the connection: {reason}"
        rival = f"another gateway has the same `id`, or another client the client id {client_id}"
        if code == TAKEN_OVER:
            return KeptError(f"{text}; most likely {rival}", answered=True)
        if code in LIMITING and unanswered and self.pace.rate != SLOWEST:
            self.pace.turned_away(now, now)
            return KeptError(text, answered=True, busy=True, retry_after=PERIOD)
        if forbidding := code in FORBIDDING:
            bar = self.suspects.hung_up(unanswered, str(reason), now)
        elif code in (*VAGUE, KEEPALIVE_TIMEOUT):
            bar = self.suspects.hung_up(unanswered, None, now)
        else:
            bar = None
        if bar or code or life > SHORT_LIFE:
            self._short_lives = 0
        if bar:
            return KeptError(bar.reason, answered=True, busy=True, retry_after=BARRED_PAUSE)
        if forbidding and unanswered:
            return KeptError(text, answered=True, busy=True, retry_after=BARRED_PAUSE)
        if code not in (0, KEEPALIVE_TIMEOUT):
            return KeptError(text, answered=True)
        self._short_lives += len(unanswered) != 1  # or that message may be the cause
        if self._short_lives >= SHORT_LIVES:
            return KeptError(f"the broker keeps ending new connections; most likely {rival}")
        return KeptError("the connection to the broker was lost")
