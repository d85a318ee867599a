"""Asks the controller for a layout with %VH, until it is sure to have taken it up (F, G)."""

import asyncio

from gateway import tasks
from gateway.devices.base import Driver
from gateway.devices.clearroads.codec import LAYOUT, Kind, Line
from gateway.devices.clearroads.connection import ATTEMPTS, CALL_INTERVAL, Connection
from gateway.devices.clearroads.events import ComLost, DataCorrupt
from gateway.devices.clearroads.gap import GIVES_UP_AFTER
from gateway.devices.clearroads.hold import Holder
from gateway.devices.clearroads.intake import QUIET, Intake
from gateway.devices.clearroads.outage import Outage
from gateway.devices.clearroads.settings import ClearRoadsSettings
from gateway.errors import NoAnswerError
from gateway.wire import Inbox

STRING_TIMEOUT = 30.0  # F.1.8
POLL_TIMEOUT = 3.0  # a controller makes at most one string a second
SUSPICIOUS_SILENCE = 7.0  # in the wait for a layout; the controller may no longer be listening
TICK = 1.0

_ABOUT_CONFIGURATION = (Kind.ACK, Kind.NAK, Kind.STORED, *LAYOUT)


class Header:
    def __init__(
        self,
        driver: Driver[ClearRoadsSettings, Line],
        connection: Connection,
        intake: Intake,
        holder: Holder,
        outage: Outage,
    ) -> None:
        self._driver, self._connection, self._intake = driver, connection, intake
        self._holder, self._outage = holder, outage
        self._parameters = driver.settings.parameters
        self._calling = asyncio.Lock()  # a call may be at another rate, where %VH would be lost
        self._attempts = 0  # they count on when the controller calls anew

    async def configure(self) -> None:
        """Send %VH until it is acknowledged and a whole layout follows, or raise NoAnswerError."""
        await tasks.race(self._insist(), self._keep_watch())

    async def _insist(self) -> None:
        triplets = (f"{p.name}|{p.type}|{p.interval}" for p in self._parameters)
        header, refused = Line(Kind.CONFIGURATION, "|".join(triplets)), False
        for _ in range(max(1, ATTEMPTS - self._attempts)):
            # Otherwise no layout would come in.
            while not self._driver.context.accepting or self._holder.holding:
                await asyncio.sleep(TICK)
            await self._intake.expect_offer()
            async with self._calling:
                self._attempts += 1
            with self._driver.expecting(lambda line: line.kind in _ABOUT_CONFIGURATION) as inbox:
                self._driver.wire.send(header.encode())
                answer = await self._next_of(inbox, (Kind.ACK, Kind.NAK))
                refused |= answer == Line(Kind.NAK)
                if answer == Line(Kind.ACK) and await self._read_layout(inbox):
                    await self._intake.settle_layout(configured=True)
                    self._attempts = 0
                    return
        self._attempts = 0
        if refused:
            self._outage.alarm(DataCorrupt(reason="the controller refused %VH"))
            await asyncio.sleep(CALL_INTERVAL)  # it refuses at once, so this would spin
        else:
            self._outage.alarm(ComLost(reason="the controller did not confirm %VH"))
        raise NoAnswerError

    async def _read_layout(self, inbox: Inbox[Line]) -> bool:
        if not await self._next_of(inbox, (Kind.HEADER,)):
            return False
        reader, asked = self._intake.reader, {parameter.name for parameter in self._parameters}
        last_line = tasks.now()
        while tasks.now() - last_line < STRING_TIMEOUT:
            await self._intake.answers.given()
            draft = reader.draft
            if draft and draft.complete and asked <= {entry.name for entry in draft.entries}:
                return True
            if await inbox.next(TICK):
                last_line = tasks.now()
            elif self._intake.layout_failed:
                return False
            elif reader.agreed and tasks.now() - last_line >= QUIET:
                return True
        return False

    async def _next_of(self, inbox: Inbox[Line], kinds: tuple[Kind, ...]) -> Line | None:
        """The time starts again at each %EB string, since a controller sends its backlog first.
        It is cut short when the controller has been refused a string for good."""
        deadline, reader = tasks.now() + STRING_TIMEOUT, self._intake.reader
        refused_before = reader.gap.refusals
        while (left := deadline - tasks.now()) > 0:
            if (line := await inbox.next(min(left, TICK))) is None:
                if reader.gap.refusals - refused_before >= GIVES_UP_AFTER:
                    break
            elif line.kind in kinds:
                return line
            elif line.kind == Kind.STORED:
                deadline = tasks.now() + STRING_TIMEOUT
        return None

    async def _keep_watch(self) -> None:
        """Three tries take 90 s, which is too long to leave values stale or a controller unheard.

        One that has restarted, or given up on a string, ignores %VH until it is called. Its answer
        to a call begins a new session, so the last try is left to run its course.
        """
        intake, wire, looked = self._intake, self._driver.wire, tasks.now()
        while True:
            await asyncio.sleep(POLL_TIMEOUT)
            if not self._driver.context.has_room or self._holder.holding:
                looked = tasks.now()
            elif tasks.now() - max(looked, intake.heard_at) >= SUSPICIOUS_SILENCE:
                if self._attempts < ATTEMPTS:
                    async with self._calling:
                        await self._connection.check(intake.troubled or bool(wire.framer.pending))
                looked = tasks.now()
            elif intake.flowing and intake.incomplete and not intake.reader.agreement.open:
                wire.send(Line(Kind.POLL).encode())
