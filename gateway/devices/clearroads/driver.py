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
from gateway.devices.clearroads.events import (
    ComLost,
    Connected,
    DataCorrupt,
    Hold,
    PowerDown,
    RawString,
)
from gateway.devices.clearroads.intake import Intake
from gateway.devices.clearroads.library import Definition
from gateway.devices.clearroads.settings import ClearRoadsSettings
from gateway.errors import DeviceError, NoAnswerError
from gateway.links import Link
from gateway.records import Event
from gateway.wire import Damaged, Inbox

CONNECT_DEADLINE = 180.0  # K.1
STRING_TIMEOUT = 30.0  # F.1.8
QUIET = 2.0  # nothing marks the end of the backlog, so a pause this long does
POLL_TIMEOUT = 3.0  # a controller makes at most one string a second
IDLE_POLL = 15.0  # a controller that restarts at the base rate is found only by asking
RECONFIGURE_INTERVAL = 60.0  # while strings fit no layout
TICK = 1.0

_HOLDING = 0  # a mark, not state, because it is set just when the spool takes nothing


class ClearRoadsDriver(Driver[ClearRoadsSettings, Line]):
    def __init__(self, link: Link, settings: ClearRoadsSettings, context: Context) -> None:
        super().__init__(link, settings, context)
        self.intake = Intake(settings.parameters, context)
        self._connection = Connection(self)
        self._turn = asyncio.Lock()
        self._streaming = False
        self._heard_at = tasks.now()
        self._damaged_in_a_row = 0
        self._needs_poll = False
        context.marks[_HOLDING] = context.marks[_HOLDING]  # make the file while there is room

    def framer(self) -> ClearRoadsFramer:
        return ClearRoadsFramer()

    async def handle(self, frame: Line, at: float) -> None:
        if frame.kind in (*STRINGS, Kind.SPREADER_READY):
            self._heard_at, self._damaged_in_a_row = at, 0
            self._switched_off = False
        if frame.kind in STRINGS:
            was_readable = not isinstance(self.intake.latest, RawString)
            self.intake.take(frame, at)
            if was_readable and isinstance(self.intake.latest, RawString):
                self._needs_poll = True  # that string may have changed any value
        elif frame.kind == Kind.POWER_DOWN:
            self._switched_off = True
            self.context.emit(PowerDown(), at=at)
        await self._answer_strings()

    async def handle_damage(self, damage: Damaged) -> None:
        if damage.reason != "torn":  # the controller has moved on, and would misplace a NAK
            self.intake.refuse()
        self._damaged_in_a_row += 1
        if self._damaged_in_a_row >= ATTEMPTS:  # it gives up, and that string's changes are lost
            self._needs_poll = True
        await self._answer_strings()

    async def _answer_strings(self) -> None:
        if not self.wire.backlog:
            self.wire.send(await self.intake.answers())

    async def converse(self) -> None:
        announced = False
        while True:
            if not (announced and await self._connection.authenticate()):
                await tasks.race(self._connection.establish(), self._alarm_if_late())
            with self.expecting(lambda line: line.kind == Kind.SPREADER_READY) as restart:
                try:
                    await tasks.race(self._session(), restart.next(None), self._power_down())
                    announced = True
                except DeviceError:
                    announced = False
                self._streaming = False
                if self._switched_off:
                    announced = await self._wait_for_power(restart)

    async def _session(self) -> None:
        """Ends only with DeviceError, when the controller is lost."""
        await self._connection.negotiate_rate()
        self.context.emit(Connected(baud=self.wire.link.baud))
        await tasks.race(self._configure_and_stream(), self._hold_while_full())

    async def _configure_and_stream(self) -> None:
        await self._take_backlog()
        while True:
            if self.settings.parameters:
                await self._configure()
            self.context.memory.pop("alarm", None)
            await self._stream()

    async def _take_backlog(self) -> None:
        """The old layout and the %EB strings come first (H.1.2)."""
        with self.expecting(lambda line: line.kind in STRINGS) as strings:
            while (line := await strings.next(QUIET)) and line.kind != Kind.LIVE:
                pass
        self.intake.settle_layout()

    async def _configure(self) -> None:
        """Send %VH until it is acknowledged and a whole layout follows (F, G)."""
        triplets = (f"{p.name}|{p.type}|{p.interval}" for p in self.settings.parameters)
        header, refused = Line(Kind.CONFIGURATION, "|".join(triplets)), False
        for _ in range(ATTEMPTS):
            while not self.context.accepting:  # we would only refuse the layout
                await asyncio.sleep(TICK)
            with self.expecting(lambda line: line.kind in (Kind.ACK, Kind.NAK, *LAYOUT)) as inbox:
                self.wire.send(header.encode())
                answer = await _next_of(inbox, (Kind.ACK, Kind.NAK), STRING_TIMEOUT)
                refused |= answer == Line(Kind.NAK)
                if answer == Line(Kind.ACK) and await self._read_layout(inbox):
                    self.intake.settle_layout()
                    self.intake.record_grants()
                    return
        if refused:
            self._raise_alarm(DataCorrupt(reason="the controller refused %VH"))
            await asyncio.sleep(CALL_INTERVAL)  # it refuses at once, so this would spin
        else:
            self._raise_alarm(ComLost(reason="the controller did not confirm %VH"))
        raise NoAnswerError

    async def _read_layout(self, inbox: Inbox[Line]) -> bool:
        if not await _next_of(inbox, (Kind.HEADER,), STRING_TIMEOUT):
            return False
        asked = {parameter.name for parameter in self.settings.parameters}
        while draft := self.intake.reader.draft:
            if draft.complete and asked <= {entry.name for entry in draft.entries}:
                return True
            if not await inbox.next(QUIET if draft.complete else STRING_TIMEOUT):
                return draft.complete
        return False

    async def _stream(self) -> None:
        """Keep watch while strings flow. Returns if they fit no layout, to ask for one again."""
        self._streaming = self._needs_poll = True
        began = polled = tick = tasks.now()
        while True:
            if self.context.accepting and not self.context.marks[_HOLDING]:
                idle = tasks.now() - self._heard_at >= IDLE_POLL
                periodic = self.settings.poll and tasks.now() - polled >= self.settings.poll - 0.01
                if self._needs_poll or idle or periodic:
                    polled = tasks.now()
                    await self._check_presence()
            tick = max(tick + TICK, tasks.now())
            await tasks.sleep_until(tick)
            unfit = isinstance(self.intake.latest, RawString)
            if unfit and tasks.now() - began >= RECONFIGURE_INTERVAL:
                return

    async def _check_presence(self) -> None:
        try:
            await self.poll(Line(Kind.POLL))
        except NoAnswerError:
            if tasks.now() - self._heard_at >= IDLE_POLL:
                self._raise_alarm(ComLost(reason="the controller no longer answers"))
                raise
        except DeviceError:
            return
        self._needs_poll = False

    async def poll(self, request: Line, custom: Sequence[Definition] = ()) -> Event:
        """Send %P, %E or %PH, and return what the answering string became (I)."""
        if not self._streaming:
            raise DeviceError("the controller is not connected and configured yet")
        results: list[Event | None] = []

        def answers(line: Line) -> bool:
            if line.kind == Kind.LIVE and (not custom or len(line.fields) == len(custom)):
                results.append(self.intake.latest)  # now, before another string is handled
                return True
            return bool(custom) and line.kind == Kind.NAK

        async with self._turn:
            self.intake.custom = custom
            try:
                for _ in range(ATTEMPTS):
                    await self.ask(request.encode(), answers, POLL_TIMEOUT)
                    if results:
                        if results[0] is None:
                            raise DeviceError("the answer could not be stored")
                        return results[0]
            finally:
                self.intake.custom = ()
        raise NoAnswerError(f"the controller does not answer {request.kind}")

    async def _hold_while_full(self) -> None:
        """Have the controller keep its strings while the spool cannot (M.1.3, M.2)."""
        marks = self.context.marks
        agreed: bool | None = None if marks[_HOLDING] else False
        while True:
            full = not self.context.accepting
            self.context.silence_expected = full or self._switched_off
            hold = full and self.settings.when_full == "hold"
            if hold != agreed:
                marks[_HOLDING] = True  # until it has surely heard %COM_IN
                request = Line(Kind.HOLD if hold else Kind.RESUME)
                agreed = hold if await self._connection.insist(request, Kind.HOLD_ACK) else None
                if agreed is not None:
                    marks[_HOLDING], self._heard_at = hold, tasks.now()
                    self.context.emit(Hold(holding=hold))
                elif not hold and tasks.now() - self._heard_at >= IDLE_POLL:
                    marks[_HOLDING] = False  # it has restarted meanwhile, or is gone
                    raise NoAnswerError
            await asyncio.sleep(TICK)

    async def _power_down(self) -> None:
        with self.expecting(lambda line: line.kind == Kind.POWER_DOWN) as inbox:
            await inbox.next(None)

    async def _wait_for_power(self, restart: Inbox[Line]) -> bool:
        """Say nothing until the controller speaks (L.3, L.4). True if it announced itself."""
        await self.wire.link.set_baud(self.settings.baud)
        heard = self.context.counters.bytes_in
        while not await restart.next(CALL_INTERVAL):
            if self.context.counters.bytes_in != heard:
                return False
        return True

    async def _alarm_if_late(self) -> None:
        # Counted from the first attempt, since a silent TCP link is reconnected sooner than this.
        since = self.context.memory.setdefault("calling_since", tasks.now())
        heard = self.context.counters.frames
        try:
            await tasks.sleep_until(since + CONNECT_DEADLINE)
            self._raise_alarm(ComLost(reason=f"no connection within {CONNECT_DEADLINE:.0f} s"))
            await tasks.forever()
        finally:
            if self.context.counters.frames != heard:
                del self.context.memory["calling_since"]

    def _raise_alarm(self, alarm: ComLost) -> None:
        """Once for each outage, and not after a controlled power-down."""
        if not self._switched_off and self.context.memory.get("alarm") != alarm.type:
            self.context.memory["alarm"] = alarm.type
            self.log.error(alarm.message, reason=alarm.reason)
            self.context.emit(alarm)

    @property
    def _switched_off(self) -> bool:
        return bool(self.context.memory.get("switched_off"))

    @_switched_off.setter
    def _switched_off(self, off: bool) -> None:
        self.context.memory["switched_off"] = self.context.silence_expected = off


async def _next_of(inbox: Inbox[Line], kinds: tuple[Kind, ...], timeout: float) -> Line | None:
    with contextlib.suppress(TimeoutError):
        async with asyncio.timeout(timeout):
            while line := await inbox.next(None):
                if line.kind in kinds:
                    return line
    return None
