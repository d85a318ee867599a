"""The conversation with a spreader controller: connect, negotiate, configure, stream.

Strings are stored and answered whenever they come, at any stage of it.
"""

import asyncio
import contextlib
from collections.abc import Sequence

from gateway import tasks
from gateway.devices.answers import IMPATIENCE
from gateway.devices.base import Context, Driver
from gateway.devices.clearroads.codec import STRINGS, ClearRoadsFramer, Kind, Line
from gateway.devices.clearroads.connection import ATTEMPTS, Connection
from gateway.devices.clearroads.events import Connected, PowerDown, RawString
from gateway.devices.clearroads.gap import Noise, NoiseFramer
from gateway.devices.clearroads.header import POLL_TIMEOUT, TICK, Header
from gateway.devices.clearroads.header import STRING_TIMEOUT as STRING_TIMEOUT
from gateway.devices.clearroads.hold import Holder
from gateway.devices.clearroads.intake import QUIET, RESEND_WAIT, Intake, fills
from gateway.devices.clearroads.library import Definition
from gateway.devices.clearroads.outage import Outage
from gateway.devices.clearroads.settings import ClearRoadsSettings
from gateway.errors import DeviceError, NoAnswerError
from gateway.links import Link
from gateway.records import Event
from gateway.wire import Damaged

IDLE_POLL = 15.0  # a controller that restarts at the base rate is found only by asking
RECONFIGURE_INTERVAL = 60.0  # while strings fit no layout
RECALLS = 3  # on one link, to draw a layout from a controller that is sent no %VH

_INTERRUPTIONS = (Kind.SPREADER_READY, Kind.POWER_DOWN)


class ClearRoadsDriver(Driver[ClearRoadsSettings, Line]):
    def __init__(self, link: Link, settings: ClearRoadsSettings, context: Context) -> None:
        super().__init__(link, settings, context)
        self.intake = Intake(settings, context, self._answer)
        self._connection = Connection(self, self.intake.save)
        self._holder = Holder(context, self._connection, self.intake)
        self._outage: Outage = context.memory.setdefault("outage", Outage(context))
        self._header = Header(self, self._connection, self.intake, self._holder, self._outage)
        self._turn = asyncio.Lock()
        self._streaming = self._introduced = False
        self._recalls = 0
        self._patience = TICK  # with a layout in doubt; it doubles while asking again does not help
        self._owed_for = 0.0  # when the last thing came that is to be answered

    def framer(self) -> ClearRoadsFramer:
        return NoiseFramer()

    async def handle(self, frame: Line, at: float) -> None:
        if frame.kind in STRINGS:
            self._outage.hear(at, announcement=False)
            if not self._introduced and self._connection.at_base_rate:
                self.intake.reader.distrust_layout()
            self._introduced, self._owed_for = True, at
            await self.intake.take(frame, at)
        elif frame.kind == Kind.SPREADER_READY:
            self._outage.hear(at, announcement=True)
            self._introduced = True
            self.intake.hear_call(powered_up=self._connection.at_base_rate)
        elif frame.kind == Kind.POWER_DOWN:
            self._outage.switch_off(at)
            self.context.emit(PowerDown(), at=at)

    async def handle_damage(self, damage: Damaged, at: float) -> None:
        if isinstance(damage, Noise):
            self.intake.hear_noise(damage.data, at)
        elif damage.reason != "torn":  # the controller has moved on, and would misplace a NAK
            self._owed_for = at
            await self.intake.refuse(at)

    def _answer(self, answers: bytes) -> None:
        """Noise during a slow commit may be the next string, which must not get this one's ACK."""
        noise = self.intake.reader.gap or self.wire.framer.pending
        if not (noise and self.wire.heard_at - self._owed_for >= IMPATIENCE):
            self.wire.send(answers)

    async def converse(self) -> None:
        await tasks.race(self.intake.answers.run(), self._sessions())

    async def _sessions(self) -> None:
        announced = False
        while True:
            if self._outage.switched_off:
                if not await self._connection.listen_for_power():
                    continue
            elif not (announced and await self._connection.authenticate()):
                await tasks.race(self._connection.establish(), self._outage.alarm_if_late())
            self._outage.connected()
            with self.expecting(lambda line: line.kind in _INTERRUPTIONS) as interruption:
                announced = False
                with contextlib.suppress(NoAnswerError):
                    await tasks.race(self._session(), interruption.next(None))
                    announced = True
            self._streaming = False
            self.intake.troubled |= not announced

    async def _session(self) -> None:
        """Ends only with NoAnswerError, when the controller is lost."""
        await self._connection.negotiate_rate()
        baud = self.wire.link.baud
        self.context.emit(Connected(baud=baud), state={"baud": baud})
        await tasks.race(self._configure_and_stream(), self._hold_while_full())

    async def _configure_and_stream(self) -> None:
        await self._take_backlog()
        while True:
            if self.settings.parameters:
                await self._header.configure()
            self._outage.streaming()
            await self._stream()

    async def _take_backlog(self) -> None:
        """The old layout and the %EB strings come first (H.1.2)."""
        with self.expecting(lambda line: line.kind in STRINGS) as strings:
            while (line := await strings.next(QUIET)) and line.kind != Kind.LIVE:
                pass
        await self.intake.settle_layout()

    async def _stream(self) -> None:
        """Keep watch while strings flow. Returns if the layout is in doubt, to ask for it again."""
        intake = self.intake
        self._streaming = intake.stale = True
        began = polled = tick = tasks.now()
        while True:
            if not self.context.has_room or self._holder.holding:
                intake.backlog_at = tasks.now()
            elif not intake.in_backlog and self._poll_is_due(tasks.now() - polled):
                polled = tasks.now()
                await self._refresh()
            tick = max(tick + TICK, tasks.now())
            await tasks.sleep_until(tick)
            lasted = tasks.now() - began
            if intake.layout_failed:
                if self.settings.parameters and lasted >= self._patience:
                    self._patience = min(2 * self._patience, RECONFIGURE_INTERVAL)
                    return
                if lasted >= RECONFIGURE_INTERVAL and self._recalls < RECALLS:
                    self._recalls += 1
                    raise NoAnswerError
            elif lasted >= RECONFIGURE_INTERVAL:
                if isinstance(intake.latest, RawString):
                    return
                self._patience = TICK

    def _poll_is_due(self, since_last: float) -> bool:
        intake, period, now = self.intake, self.settings.poll, tasks.now()
        unended_noise = bool(self.wire.framer.pending) and now - self.wire.heard_at >= RESEND_WAIT
        return (
            intake.stale
            or intake.missing_a_string
            or unended_noise
            or now - intake.heard_at >= IDLE_POLL
            or (intake.incomplete and since_last >= IDLE_POLL)
            or (period is not None and since_last >= period - 0.01)
        )

    async def _refresh(self) -> None:
        intake, noise = self.intake, self.context.counters.skipped_bytes
        whole, intake.stale = intake.stale or intake.incomplete or bool(intake.reader.gap), False
        try:
            await self.poll(Line(Kind.POLL), whole=whole)
        except NoAnswerError:
            if intake.missing_a_string or tasks.now() - intake.heard_at >= IDLE_POLL:
                raise
            intake.stale |= whole
        except DeviceError:
            intake.stale = True
        else:  # the answer has made good whatever went before it, unless noise took the answer
            noisy = self.context.counters.skipped_bytes != noise
            intake.stale = intake.incomplete and (intake.stale or noisy)

    async def poll(
        self, request: Line, custom: Sequence[Definition] = (), whole: bool = False
    ) -> Event:
        """Send %P, %E or %PH, and return what the answering string became (I).

        An answer looks like any other string. With `whole`, one with empty fields is taken only if
        no better one comes.
        """
        self._check_can_poll()
        mask = request.text if request.kind == Kind.POLL_FIELDS else ""
        results: list[Event | None] = []

        def answers(line: Line) -> bool:
            if line.kind != Kind.LIVE or len(custom) not in (0, len(line.fields)):
                return bool(custom) and line.kind == Kind.NAK
            results.append(self.intake.latest)  # now, before another string is handled
            return fills(line, mask) and (not whole or self.intake.reader.is_whole(line))

        async with self._turn:
            await self.intake.answers.given()
            self._check_can_poll()  # the wait may have been long
            self.intake.mask = mask or self.intake.mask
            if custom:
                await self.intake.expect_answer(custom)
            try:
                for _ in range(ATTEMPTS):
                    if mask:
                        self.intake.masked_until = tasks.now() + POLL_TIMEOUT
                    reply = await self.ask(request.encode(), answers, POLL_TIMEOUT)
                    if reply != Line(Kind.NAK) and (reply or custom):
                        break
            finally:
                if custom and not results:  # its answer may have passed for running values
                    self.intake.reader.running.forget()
                    self.intake.stale = True
        if not results:
            raise NoAnswerError(f"the controller does not answer {request.kind}")
        if results[-1] is None:
            raise DeviceError("the answer could not be stored")
        return results[-1]

    def _check_can_poll(self) -> None:
        if not self._streaming:
            raise DeviceError("the controller is not connected and configured yet")
        if self.intake.in_backlog:  # the answer would wait behind it
            raise DeviceError("the controller has a backlog to send; try again when it has")

    async def _hold_while_full(self) -> None:
        self._holder.forget()
        while True:
            full = not self.context.has_room
            self.context.silence_expected = full
            if full and self.settings.when_full == "hold":
                await self._holder.hold()
            elif self._holder.holding:
                await self._holder.resume()
            await asyncio.sleep(TICK)
