"""The conversation with a spreader controller: connect, negotiate, configure, stream.

Strings are stored and answered whenever they come, at any stage of it.
"""

import asyncio
import contextlib
from collections.abc import Sequence

from gateway import tasks
from gateway.devices.base import Context, Driver
from gateway.devices.clearroads.codec import LAYOUT, STRINGS, ClearRoadsFramer, Kind, Line
from gateway.devices.clearroads.connection import ATTEMPTS, CALL_INTERVAL, Connection
from gateway.devices.clearroads.events import ComLost, Connected, DataCorrupt, PowerDown, RawString
from gateway.devices.clearroads.hold import Holder
from gateway.devices.clearroads.intake import Intake
from gateway.devices.clearroads.library import Definition
from gateway.devices.clearroads.outage import Outage
from gateway.devices.clearroads.settings import ClearRoadsSettings
from gateway.errors import DeviceError, NoAnswerError
from gateway.links import Link
from gateway.records import Event
from gateway.wire import Damaged, Inbox

STRING_TIMEOUT = 30.0  # F.1.8
QUIET = 2.0  # nothing marks the end of the backlog, so a pause this long does
POLL_TIMEOUT = 3.0  # a controller makes at most one string a second
IDLE_POLL = 15.0  # a controller that restarts at the base rate is found only by asking
RECONFIGURE_INTERVAL = 60.0  # while strings fit no layout
TICK = 1.0

_INTERRUPTIONS = (Kind.SPREADER_READY, Kind.POWER_DOWN)
_ABOUT_CONFIGURATION = (Kind.ACK, Kind.NAK, Kind.STORED, *LAYOUT)


class ClearRoadsDriver(Driver[ClearRoadsSettings, Line]):
    def __init__(self, link: Link, settings: ClearRoadsSettings, context: Context) -> None:
        super().__init__(link, settings, context)
        self.intake = Intake(settings, context, self.wire.send)
        self._connection = Connection(self)
        self._holder = Holder(context, self._connection, self.intake)
        self._outage: Outage = context.memory.setdefault("outage", Outage(context))
        self._turn = asyncio.Lock()
        self._streaming = False

    def framer(self) -> ClearRoadsFramer:
        return ClearRoadsFramer()

    async def handle(self, frame: Line, at: float) -> None:
        if frame.kind in STRINGS:
            self._outage.hear(at, announcement=False)
            await self.intake.take(frame, at)
        elif frame.kind == Kind.SPREADER_READY:
            self._outage.hear(at, announcement=True)
        elif frame.kind == Kind.POWER_DOWN:
            self._outage.switch_off(at)
            self.context.emit(PowerDown(), at=at)

    async def handle_damage(self, damage: Damaged, at: float) -> None:
        if damage.reason != "torn":  # the controller has moved on, and would misplace a NAK
            await self.intake.refuse(at)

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

    async def _session(self) -> None:
        """Ends only with NoAnswerError, when the controller is lost."""
        await self._connection.negotiate_rate()
        self.context.emit(Connected(baud=self.wire.link.baud))
        await tasks.race(self._configure_and_stream(), self._hold_while_full())

    async def _configure_and_stream(self) -> None:
        await self._take_backlog()
        while True:
            if self.settings.parameters:
                await self._configure()
            self._outage.streaming()
            await self._stream()

    async def _take_backlog(self) -> None:
        """The old layout and the %EB strings come first (H.1.2)."""
        with self.expecting(lambda line: line.kind in STRINGS) as strings:
            while (line := await strings.next(QUIET)) and line.kind != Kind.LIVE:
                pass
        await self.intake.settle_layout()

    async def _configure(self) -> None:
        """Send %VH until it is acknowledged and a whole layout follows (F, G)."""
        triplets = (f"{p.name}|{p.type}|{p.interval}" for p in self.settings.parameters)
        header, refused = Line(Kind.CONFIGURATION, "|".join(triplets)), False
        for _ in range(ATTEMPTS):
            while not self.context.accepting or self._holder.holding:  # no layout would come in
                await asyncio.sleep(TICK)
            with self.expecting(lambda line: line.kind in _ABOUT_CONFIGURATION) as inbox:
                self.wire.send(header.encode())
                answer = await _next_of(inbox, (Kind.ACK, Kind.NAK))
                refused |= answer == Line(Kind.NAK)
                if answer == Line(Kind.ACK) and await self._read_layout(inbox):
                    await self.intake.settle_layout(configured=True)
                    return
        if refused:
            self._outage.alarm(DataCorrupt(reason="the controller refused %VH"))
            await asyncio.sleep(CALL_INTERVAL)  # it refuses at once, so this would spin
        else:
            self._outage.alarm(ComLost(reason="the controller did not confirm %VH"))
        raise NoAnswerError

    async def _read_layout(self, inbox: Inbox[Line]) -> bool:
        if not await _next_of(inbox, (Kind.HEADER,)):
            return False
        asked = {parameter.name for parameter in self.settings.parameters}
        while True:
            await self.intake.answers.given()
            draft = self.intake.reader.draft
            complete = bool(draft and draft.complete)
            if draft and complete and asked <= {entry.name for entry in draft.entries}:
                return True
            if not await inbox.next(QUIET if complete else STRING_TIMEOUT):
                return complete

    async def _stream(self) -> None:
        """Keep watch while strings flow. Returns if they fit no layout, to ask for one again."""
        intake, period = self.intake, self.settings.poll
        self._streaming = intake.stale = True
        began = polled = tick = tasks.now()
        while True:
            if not self.context.has_room or self._holder.holding:
                intake.backlog_at = tasks.now()
            elif tasks.now() - intake.backlog_at >= QUIET:
                idle = tasks.now() - intake.heard_at >= IDLE_POLL
                if intake.stale or idle or (period and tasks.now() - polled >= period - 0.01):
                    polled = tasks.now()
                    await self._refresh()
            tick = max(tick + TICK, tasks.now())
            await tasks.sleep_until(tick)
            if isinstance(intake.latest, RawString) and tasks.now() - began >= RECONFIGURE_INTERVAL:
                return

    async def _refresh(self) -> None:
        whole, self.intake.stale = self.intake.stale, False
        try:
            await self.poll(Line(Kind.POLL), whole=whole)
        except NoAnswerError:
            if tasks.now() - self.intake.heard_at >= IDLE_POLL:
                raise
        except DeviceError:
            self.intake.stale = True

    async def poll(
        self, request: Line, custom: Sequence[Definition] = (), whole: bool = False
    ) -> Event:
        """Send %P, %E or %PH, and return what the answering string became (I).

        An answer looks like any other string. With `whole`, one with empty fields is taken only if
        no better one comes.
        """
        if not self._streaming:
            raise DeviceError("the controller is not connected and configured yet")
        if tasks.now() - self.intake.backlog_at < QUIET:  # today's values would enter old strings
            raise DeviceError("the controller has a backlog to send; try again when it has")
        results: list[Event | None] = []

        def answers(line: Line) -> bool:
            if line.kind != Kind.LIVE or len(custom) not in (0, len(line.fields)):
                return bool(custom) and line.kind == Kind.NAK
            results.append(self.intake.latest)  # now, before another string is handled
            return not whole or self.intake.reader.is_whole(line)

        async with self._turn:
            await self.intake.answers.given()
            self.intake.custom = custom
            try:
                for _ in range(ATTEMPTS):
                    reply = await self.ask(request.encode(), answers, POLL_TIMEOUT)
                    if reply != Line(Kind.NAK) and (reply or custom):
                        break
            finally:
                self.intake.custom = ()
                # An answer of a width that we did not expect may have passed for running values.
                self.intake.stale |= bool(custom) and not results
        if not results:
            raise NoAnswerError(f"the controller does not answer {request.kind}")
        if results[-1] is None:
            raise DeviceError("the answer could not be stored")
        return results[-1]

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


async def _next_of(inbox: Inbox[Line], kinds: tuple[Kind, ...]) -> Line | None:
    """The time starts again at each %EB string, since a controller sends its backlog first."""
    deadline = tasks.now() + STRING_TIMEOUT
    while line := await inbox.next(deadline - tasks.now()):
        if line.kind in kinds:
            return line
        if line.kind == Kind.STORED:
            deadline = tasks.now() + STRING_TIMEOUT
    return None
