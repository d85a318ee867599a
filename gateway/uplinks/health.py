"""Whether an uplink works, why not, and how long to leave it after a failure.

The status follows every change. The log and the records call an uplink up again only once it has
stayed up, since each such record is itself something to send, and so to fail at.
"""

import asyncio
import random
from typing import Any, Literal

import structlog

from gateway import tasks
from gateway.devices.base import Context
from gateway.records import format_time
from gateway.uplinks.base import KeptError, Parcel, Transport
from gateway.uplinks.events import UplinkChange

UNREACHABLE_DELAYS = 0.25, 5.0  # trying costs little, and the link may be back at any moment
REFUSED_DELAYS = 0.5, 60.0  # each try costs a handshake on a metered link
STABLE = 120.0  # longer than any of those, for two clients that keep displacing each other
ANSWER_LIMIT = 200  # characters shown of a server's own words


class Health:
    def __init__(self, transport: Transport[Any], context: Context) -> None:
        self.state: Literal["idle", "up", "down"] = "idle"
        self._transport = transport
        self._context = context
        self._log = structlog.get_logger().bind(uplink=transport.name)
        self._recorded: Literal["up", "down"] | None = None
        self._logged: str | None = None
        self._error: str | None = None
        self._answer: str | None = None
        self._error_time: str | None = None
        self._up, self._up_since = asyncio.Event(), 0.0
        self._unreachable = tasks.Backoff(*UNREACHABLE_DELAYS)
        self._refused = tasks.Backoff(*REFUSED_DELAYS)
        self._busy = tasks.Backoff(*REFUSED_DELAYS)

    def status(self) -> dict[str, Any]:
        return {
            "state": self.state,
            "last_error": self._error or self._transport.complaint,
            "last_answer": self._answer,
            "last_error_time": self._error_time,
            **self._transport.details(),
        }

    def works(self) -> None:
        self._busy.reset()
        if self.state != "up":
            self.state, self._up_since = "up", tasks.now()
            self._up.set()
        if self._recorded is None:
            self._record("up")

    async def settle(self) -> None:
        """Runs for as long as a connection lasts."""
        await self._up.wait()
        await tasks.sleep_until(self._up_since + STABLE)
        self._unreachable.reset()
        self._refused.reset()
        self._record("up")
        await tasks.forever()

    def rejected(self, parcel: Parcel) -> None:
        news = parcel.reason != self._error
        self._note(parcel.reason, parcel.answer)
        if news:
            self._warn("set aside", seq=parcel.header.seq)

    def failed(self, error: KeptError) -> float:
        """Returns a pause, spread out so that a fleet does not return all at once."""
        self._note(str(error), error.answer)
        if self._error != self._logged:
            self._logged = self._error
            self._warn("uplink slowed" if error.busy else "uplink down; records are kept")
        if error.busy:
            backoff = self._busy
        else:
            backoff = self._refused if error.answered else self._unreachable
            self.state = "down"
            self._up.clear()
            self._record("down", self._error)
        return backoff.next() * random.uniform(0.5, 1)

    def _note(self, reason: str, answer: str) -> None:
        self._error, self._error_time = reason, format_time(self._context.stamp().time)
        words = self._transport.settings.redact(answer).split()
        self._answer = " ".join(words)[:ANSWER_LIMIT] or None

    def _warn(self, text: str, **details: Any) -> None:
        answer = {"answer": self._answer} if self._answer else {}
        self._log.warning(text, **details, reason=self._error, **answer)

    def _record(self, state: Literal["up", "down"], reason: str | None = None) -> None:
        if state == self._recorded:
            return
        self._recorded = state
        self._context.emit(UplinkChange(uplink=self._transport.name, state=state, reason=reason))
        if state == "up":
            self._logged = None
            self._log.info("uplink up", server=self._transport.settings.server)
