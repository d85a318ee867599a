"""Judges a link from its counters, and says so once for each change."""

import dataclasses

from gateway import tasks
from gateway.daemon.context import DeviceContext
from gateway.daemon.events import LinkChange, LinkState, Unreadable
from gateway.links import LinkSettings
from gateway.units import format_duration
from gateway.wire import Counters

UNREADABLE_INTERVAL = 60.0  # a noisy line gets at most one record in this time


class Health:
    def __init__(self, settings: LinkSettings, context: DeviceContext) -> None:
        self.state: LinkState | None = None
        self.reason: str | None = None
        self._settings = settings
        self._context = context
        self._limit = settings.silence or settings.usual_silence
        self._heard = Counters()  # as they stood at the last good frame
        self._heard_at = 0.0
        self._reported = Counters()
        self._report_due = 0.0

    def opened(self) -> None:
        self._heard, self._heard_at = dataclasses.replace(self._context.counters), tasks.now()

    def review(self) -> bool:
        """Look at an open link. False if it has been silent for too long."""
        if tasks.now() >= self._report_due:
            self.report_unreadable()
        if self.notice_frames():
            return True
        overdue = tasks.now() - self._heard_at >= self._limit
        counters, quiet = self._context.counters, self._context.silence_expected
        only_noise = not counters.frames and counters.skipped_bytes > self._heard.skipped_bytes
        if overdue and (only_noise or not quiet):
            self.change("silent", self._diagnosis())
        elif quiet and self.state != "silent":
            self.change("up", None if counters.frames else "open, and nothing heard yet")
        return not overdue

    def notice_frames(self) -> bool:
        if self._context.counters.frames == self._heard.frames:
            return False
        self.opened()
        self.change("up")
        return True

    def change(self, state: LinkState, reason: str | None = None) -> None:
        if (state, reason) == (self.state, self.reason):
            return
        self.state, self.reason = state, reason
        port, log = str(self._settings.port), self._context.log
        if state in ("silent", "down"):
            log.warning(f"link {state}", reason=reason)
        else:
            log.info(f"link {state}", port=port, **({"reason": reason} if reason else {}))
        self._context.tap.remark(f"link {state}")
        self._context.emit(LinkChange(state=state, reason=reason, port=port))

    def report_unreadable(self) -> None:
        counters = self._context.counters
        frames = counters.bad_frames - self._reported.bad_frames
        skipped = counters.skipped_bytes - self._reported.skipped_bytes
        if frames or skipped:
            self._reported = dataclasses.replace(counters)
            self._report_due = tasks.now() + UNREADABLE_INTERVAL
            self._context.log.info("skipped unreadable data", frames=frames, bytes=skipped)
            self._context.emit(Unreadable(count=frames, bytes=skipped))

    def _diagnosis(self) -> str:
        counters, span = self._context.counters, format_duration(self._limit)
        if self._context.advice:
            return self._context.advice
        if counters.bad_frames > self._heard.bad_frames:
            return f"only damaged frames for {span}; check the wiring, shielding and line settings"
        if counters.skipped_bytes > self._heard.skipped_bytes:
            return f"bytes but no frames for {span}; check the baud rate, and which device this is"
        if counters.bytes_in > self._heard.bytes_in:
            return f"no answer for {span}; check the device's address and power"
        advice = "check the device's power and cable"
        if counters.bytes_out > self._heard.bytes_out:  # a request that it cannot read is ignored
            advice += ", and with `gateway scan` its rate and address"
        return f"no bytes at all for {span}; {advice}"
