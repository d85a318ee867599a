"""The conversation with an interlock: take its events, and now and then check its clock."""

import asyncio
import contextlib
import math
import re
from collections import deque
from collections.abc import Callable
from datetime import datetime
from typing import Literal

from gateway import tasks
from gateway.devices.answers import Answers
from gateway.devices.base import Context, Driver, device_time
from gateway.devices.vbs.codec import TIME_FORMAT, Kind, Number, Packet, VbsFramer, parse_time
from gateway.devices.vbs.crc import AGREEMENT, CrcDetector
from gateway.devices.vbs.events import (
    POWER_UP,
    TAB_CONNECTED,
    Calibration,
    ClockCheck,
    CrcFound,
    Information,
    InterlockEvent,
)
from gateway.devices.vbs.resends import REMEMBERED, RESEND_WINDOW, LastEvent, Replies
from gateway.devices.vbs.settings import VbsSettings
from gateway.errors import DeviceError, NoAnswerError
from gateway.links import Link
from gateway.wire import Damaged

__all__ = ["REMEMBERED", "RESEND_WINDOW", "VbsDriver"]

REPLY_TIMEOUT = 2.0  # the specification gives no timings
LATE_REPLY = 5.0  # for which a reply may still come after its time
ATTEMPTS = 3
CHECK_DELAY = 3.0  # lets the unit send the events that it has queued first
CHECK_RETRY = 10.0  # after a check that failed; it doubles up to `check_every`
CLOCK_REVIEW = 5.0  # between looks at whether the gateway's own time is trusted yet
CROSSING = 0.25  # a resend this soon after our ACK may have left before the unit had it

_READS = (Number.INFORMATION, Number.GET_TIME, Number.GET_CONFIGURATION, Number.CALIBRATION)
_WELL_FORMED = re.compile(r"[ -~]{6}[0-9]{18}[ -~]{6}")


class VbsDriver(Driver[VbsSettings, Packet]):
    def __init__(self, link: Link, settings: VbsSettings, context: Context) -> None:
        super().__init__(link, settings, context)
        context.silence_expected = True
        remembered = CrcDetector(settings.variants, context.state.get("crc"))
        self._crc: CrcDetector = context.memory.setdefault("crc", remembered)
        self._turn = asyncio.Lock()
        self._check_due = asyncio.Event()
        self._admitted: Packet | None = None
        self._drift_noted = -math.inf
        self._doubted: deque[tuple[Packet, float]] = deque(maxlen=AGREEMENT)
        self._late_until: dict[Number, float] = {}
        self._answers = Answers(context, self._answer)
        self._answered_at = -math.inf
        self._crossed = asyncio.Event()
        self._last = LastEvent(context.state)
        self._replies = Replies(settings.ack_replies)

    def framer(self) -> VbsFramer:
        return VbsFramer(self.settings)

    async def handle(self, frame: Packet, at: float) -> None:
        self._crossed.clear()
        if frame.kind == Kind.EVENT and _WELL_FORMED.fullmatch(frame.payload):
            self._meet(frame.payload[:6], frame.crcs)
        if not self._crc.admit(frame.crcs):
            self.context.counters.bad_frames += 1
            if frame.kind == Kind.EVENT:
                self._doubted.append((frame, at))
                await self.handle_damage(Damaged("checksum"), at)
            return
        if (variant := self._crc.settled) and variant != self.context.state.get("crc"):
            self.context.emit(CrcFound(variant=variant), at=at, state={"crc": variant})
            for doubted, then in self._doubted:
                if variant in doubted.crcs:  # the unit may have given these up
                    self._store(doubted.payload, then)
        self._doubted.clear()
        if frame.kind == Kind.EVENT:
            await self._take_event(frame.payload, at)
        elif frame.payload and not self.settings.listen_only:
            self._admitted = frame if self._replies.take(frame) else None
            if self._replies.want_ack:
                await self._answers.owe(self.settings.ack, at)

    async def handle_damage(self, damage: Damaged, at: float) -> None:
        self._crossed.clear()
        if not self.settings.listen_only:
            await self._answers.owe(self.settings.nak if damage.reason == "checksum" else b"", at)

    def _meet(self, serial: str, crcs: tuple[str, ...]) -> None:
        """Another serial number is a spare, which may have another CRC."""
        if serial == self.context.state.get("serial"):
            return
        state: dict[str, str | None] = {"serial": serial}
        if self._crc.settled and self._crc.settled not in crcs:
            self._crc.reset()
            state["crc"] = None
        self.context.emit(state=state)
        self._replies.forget()
        self._drift_noted = -math.inf
        self._check_due.set()

    async def _take_event(self, payload: str, at: float) -> None:
        outcome = self._store(payload, at)
        if self.settings.listen_only:
            return
        if outcome == "resent" and at - self._answered_at < CROSSING:
            self._crossed.set()
        else:
            await self._answers.owe(b"" if outcome == "lost" else self.settings.ack, at)

    def _store(self, payload: str, at: float) -> Literal["new", "resent", "lost"]:
        stamp = self.context.stamp(at)
        event = InterlockEvent.of(payload, self.context.zone, stamp.time)
        state = LastEvent.state_after(payload, stamp)
        if self._last.repeated_by(payload, event, stamp, at):
            if self._last.heard_at is None:  # after a reload, the first copy may still be queued
                self.context.emit(state=state)
            self._last.heard_at = at
            return "resent"
        # The unit discards an event after a few tries, so it is queued even while the disk fails.
        if not self.context.emit(event, at=at, state=state):
            return "lost"
        self._last.heard_at = at
        if event.code in (POWER_UP, TAB_CONNECTED):
            self._check_due.set()
        if self.settings.listen_only and at - self._drift_noted >= self.settings.check_every:
            self._drift_noted = at
            self._note_clock(_drift(event.device_time, stamp.time))
        return "new"

    def _answer(self, answer: bytes) -> None:
        if answer.endswith(self.settings.ack):
            self._answered_at = tasks.now()
        self.wire.send(answer)

    async def converse(self) -> None:
        if self.settings.listen_only:
            await tasks.forever()
        await tasks.race(self._answers.run(), self._answer_crossings(), self._check_now_and_then())

    async def _answer_crossings(self) -> None:
        """If a resend has crossed our ACK, the unit would take a second one for its next event.
        So that is sent only if no next event follows."""
        while await self._crossed.wait():
            await asyncio.sleep(CROSSING)
            if self._crossed.is_set():
                self._crossed.clear()
                await self._answers.owe(self.settings.ack, tasks.now())

    async def _check_now_and_then(self) -> None:
        retry = tasks.Backoff(CHECK_RETRY, self.settings.check_every)
        while True:
            await asyncio.sleep(CHECK_DELAY)
            self._check_due.clear()
            pause, trusted = self.settings.check_every, self._trusted()
            try:
                await self._check()
                retry.reset()
            except DeviceError as error:
                pause = retry.next()
                if self.context.memory.get("complaint") != str(error):
                    self.context.memory["complaint"] = str(error)
                    self.log.info("the interlock's clock was not checked", reason=str(error))
                await asyncio.sleep(LATE_REPLY)  # a late time must not pass for the next check's
            waits = [] if trusted else [self._await_trust()]
            await tasks.race(tasks.wait(self._check_due, pause), *waits)
            if self._check_due.is_set():
                retry.reset()

    async def _await_trust(self) -> None:
        """A drift from an unverified time says little, so it is read again from a trusted one."""
        while True:
            await asyncio.sleep(CLOCK_REVIEW)
            if self._trusted():
                return

    def _trusted(self) -> bool:
        return self.context.stamp().clock != "unverified"

    async def _check(self) -> None:
        information = await self.information()
        if self.context.memory.get("information") != information:
            self.context.memory["information"] = information
            self.context.emit(information, state={"serial": information.serial})
        clock = await self.read_clock()
        may_set = self.settings.set_clock and self.context.zone_given and self._trusted()
        if may_set and self._drifted(clock):
            with contextlib.suppress(DeviceError):
                await self.set_clock()
                clock = clock.model_copy(update={"corrected": True})
        self._note_clock(clock)
        await self.calibration()

    def _drifted(self, clock: ClockCheck) -> bool:
        return clock.drift_s is None or abs(clock.drift_s) > self.settings.max_drift

    def _note_clock(self, clock: ClockCheck) -> None:
        if self._drifted(clock) and not clock.corrected:
            self.log.warning("the interlock's clock is off", drift_s=clock.drift_s)
        self.context.emit(clock)

    async def information(self) -> Information:
        with self.context.confidential():  # the reply has the offset from which codes are made
            reply = await self.request(Number.INFORMATION, fits=lambda r: r.count(",") == 5)
        return Information.of(reply)

    async def read_clock(self) -> ClockCheck:
        reply, now = await self.request(Number.GET_TIME), self.context.stamp().time
        return _drift(device_time(parse_time(reply, TIME_FORMAT), self.context.zone, now), now)

    async def set_clock(self) -> datetime:
        async with self._turn:  # before reading the time, which would else be stale when sent
            await tasks.sleep_until(self._late_until.get(Number.SET_TIME, 0))
            local = self.context.trusted_local_time()
            if await self._request(Number.SET_TIME, local.strftime(TIME_FORMAT), bool) != "PASS":
                raise DeviceError("the interlock refused the time")
        return local

    async def calibration(self) -> Calibration:
        """Read the handset's calibration date, and record it if it is news."""
        reply = await self.request(Number.CALIBRATION)
        calibration = Calibration.of(reply)
        if reply != self.context.state.get("calibration"):
            self.context.emit(calibration, state={"calibration": reply})
        return calibration

    def send(self, data: bytes) -> None:
        self._require_wiring()
        self.wire.send(data)

    async def request(
        self, number: Number, payload: str = "", fits: Callable[[str], bool] = bool
    ) -> str:
        """A command and its reply's payload. One that changes anything is sent once only."""
        async with self._turn:
            return await self._request(number, payload, fits)

    async def _request(self, number: Number, payload: str, fits: Callable[[str], bool]) -> str:
        self._require_wiring()
        # 5.7.3 prints the reply to command 07 with the number 06.
        numbers = (6, 7) if number == Number.GET_CONFIGURATION else (number,)

        def answers(reply: Packet) -> bool:
            return reply is self._admitted and reply.number in numbers and fits(reply.payload)

        if number not in _READS:  # a late PASS or FAIL must not pass for this one's
            await tasks.sleep_until(self._late_until.get(number, 0))
        likely = [*self._crc.likely]
        variants = likely[:1]
        if number in _READS:  # these are harmless, so they may also find out the CRC
            variants = likely * ATTEMPTS if len(likely) == 1 else likely
        for variant in variants:
            self._replies.asked(number, variant)
            message = self.settings.message(number, payload, variant)
            if reply := await self.ask(message, answers, REPLY_TIMEOUT):
                return reply.payload
        self._late_until[number] = tasks.now() + LATE_REPLY
        raise NoAnswerError(f"the interlock does not answer command {number:02}")

    def _require_wiring(self) -> None:
        if self.settings.listen_only:
            raise DeviceError("this interlock is set to listen_only, so nothing is sent to it")


def _drift(unit_time: datetime | None, now: datetime) -> ClockCheck:
    if unit_time is None:
        return ClockCheck(device_time=None, drift_s=None, corrected=False)
    # A clock that is off may have passed the hour at which daylight saving changes, and we not.
    by_the_dial = (unit_time - now.astimezone(unit_time.tzinfo)).total_seconds()
    ahead = min(unit_time.timestamp() - now.timestamp(), by_the_dial, key=abs)
    # The unit cuts off the fraction of a second, so on average it reads half a second early.
    return ClockCheck(device_time=unit_time, drift_s=round(ahead + 0.5), corrected=False)
