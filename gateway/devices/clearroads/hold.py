"""Has the controller keep its strings while the spool has no room for them (M.1.3, M.2)."""

from gateway import tasks
from gateway.devices.base import Context
from gateway.devices.clearroads.codec import Kind, Line
from gateway.devices.clearroads.connection import Connection
from gateway.devices.clearroads.events import Hold
from gateway.devices.clearroads.intake import Intake

RESUME_ROUNDS = 5  # of unanswered %COM_IN, for a controller that is silent too

_HOLDING = 0  # a mark, not state, because it is set just when the spool may take nothing


class Holder:
    def __init__(self, context: Context, connection: Connection, intake: Intake) -> None:
        self._context = context
        self._connection = connection
        self._intake = intake
        self._agreed = False
        self._resume_rounds = 0
        context.marks[_HOLDING] = context.marks[_HOLDING]  # make the file while there is room

    @property
    def holding(self) -> bool:
        """Whether the controller may be holding, perhaps for a gateway that has since died."""
        return bool(self._context.marks[_HOLDING])

    def forget(self) -> None:
        """The controller has authenticated anew, and may have restarted."""
        self._agreed, self._resume_rounds = False, 0

    async def hold(self) -> None:
        self._context.marks[_HOLDING] = True
        if not self._agreed and await self._connection.insist(Line(Kind.HOLD), Kind.HOLD_ACK):
            self._agreed = True
            self._intake.reader.running.forget()  # they change in strings that will come as stored
            self._context.emit(Hold(holding=True))

    async def resume(self) -> None:
        asked, self._agreed = tasks.now(), False
        agreed = await self._connection.insist(Line(Kind.RESUME), Kind.HOLD_ACK)
        if agreed:
            self._context.emit(Hold(holding=False))
        self._resume_rounds += 1
        # One that sends strings is not holding, whether or not it knows these messages.
        if agreed or self._intake.heard_at > asked or self._resume_rounds >= RESUME_ROUNDS:
            self._context.marks[_HOLDING], self._resume_rounds = False, 0
            self._intake.backlog_at, self._intake.stale = tasks.now(), True
