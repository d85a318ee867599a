"""Decides when a silent controller is an alarm (F.1.9, K.1, L.3). It outlives connections."""

import math

from gateway import tasks
from gateway.devices.base import Context
from gateway.devices.clearroads.events import ComLost

CONNECT_DEADLINE = 180.0  # K.1
RECONNECT_DEADLINE = 30.0  # for a controller that has restarted, or is waiting to resend
LAST_WORDS = 5.0  # strings this soon after %PD_SPDR are no power-up


class Outage:
    def __init__(self, context: Context) -> None:
        self._context = context
        self._switched_off_at: float | None = None
        self._raised: str | None = None
        self._deadline = tasks.now() + CONNECT_DEADLINE
        self._reason = f"no connection within {CONNECT_DEADLINE:.0f} s"

    @property
    def switched_off(self) -> bool:
        return self._switched_off_at is not None

    def switch_off(self, at: float) -> None:
        self._switched_off_at, self._context.silence_expected = at, True

    def hear(self, at: float, announcement: bool) -> None:
        off_at = self._switched_off_at
        if off_at is not None and (announcement or at - off_at >= LAST_WORDS):
            self._switched_off_at, self._context.silence_expected = None, False

    def connected(self) -> None:
        self._deadline = math.inf

    def streaming(self) -> None:
        self._raised = None

    async def alarm_if_late(self) -> None:
        """Run while calling the controller. A deadline stands through a renewed TCP link."""
        if self._deadline == math.inf:
            self._deadline = tasks.now() + RECONNECT_DEADLINE
            self._reason = "the controller no longer answers"
        await tasks.sleep_until(self._deadline)
        self.alarm(ComLost(reason=self._reason))
        await tasks.forever()

    def alarm(self, alarm: ComLost) -> None:
        """Once for each outage, and not after a controlled power-down."""
        if not self.switched_off and self._raised != alarm.type:
            self._raised = alarm.type
            self._context.log.error(alarm.message, reason=alarm.reason)
            self._context.emit(alarm)
