"""One request and its reply on the shared line, and the frame count bit that goes with them."""

import asyncio
import enum
import math
from collections.abc import Callable

from gateway import tasks
from gateway.devices.adec.codec import ACK, Frame, Function
from gateway.devices.adec.settings import AdecSettings
from gateway.devices.base import Driver
from gateway.wire import Inbox

LATE_WINDOW = 2.0  # seconds for which a reply that did not come may still be on its way
LATE_REPLIES = 6  # the most that are waited for, one after another

_COUNTED = (Function.TRAFFIC, Function.USER_DATA)
_ANSWERS = {
    Function.RESET: (),
    Function.TICK: (Function.TICK,),
    Function.STATUS_REQUEST: (Function.STATUS,),
    # With the bit unchanged, a detector repeats its last reply, whatever that answered.
    Function.TRAFFIC: (Function.TRAFFIC, Function.RESET, Function.USER_DATA),
    Function.USER_DATA: (Function.TRAFFIC, Function.RESET, Function.USER_DATA),
}


class NoReply(enum.Enum):
    SILENCE = "nothing came"
    UNCLEAR = "something came, but it was damaged or may have been another detector's"


class Bus:
    def __init__(self, driver: Driver[AdecSettings, Frame]) -> None:
        self.turn = asyncio.Lock()
        self.may_repeat: set[int] = set()
        """Whose poll has the bit of its last answered one, because user data came between.

        A detector that counts only polls, as 4.3.1 has it, answers that with its old reply.
        """
        self._polled_with: dict[int, bool] = {}
        self._driver = driver
        self._context = driver.context
        self._timeout = driver.settings.reply_timeout
        self._gap = driver.settings.frame_gap
        self._given_up_at = 0.0
        self._unanswered: tuple[Frame | None, float] = None, -math.inf
        self._answered: set[int] = set()
        """Whose bit is to be toggled before its next request."""
        self._unsynced: set[int] = set()
        self._refused: set[int] = set()

    def note_reply(self, address: int, queued: bool) -> None:
        """A reply with data has been handled, in time or late."""
        (self._unsynced if queued else self._refused).add(address)

    async def exchange(
        self, function: Function, address: int, data: bytes = b""
    ) -> Frame | NoReply:
        """The caller holds `turn`. What is not on disk is not confirmed: NotStoredError."""
        bit = await self._count_bit(address) if function in _COUNTED else None
        if function == Function.TRAFFIC and self._polled_with.get(address) == bit:
            self.may_repeat.add(address)
        self._refused.discard(address)
        request, wire = Frame.request(function, address, data, bit), self._driver.wire
        await tasks.sleep_past(max(self._given_up_at, wire.heard_at) + self._gap)
        reply: Frame | NoReply = NoReply.SILENCE
        try:
            reply = await self._send(request)
        finally:
            if isinstance(reply, NoReply):
                self._given_up_at = tasks.now()
        if bit is not None and isinstance(reply, Frame) and address not in self._refused:
            self._answered.add(address)
            if function == Function.TRAFFIC:
                self._polled_with[address] = bit
        if function == Function.RESET and reply is not NoReply.SILENCE:  # it now expects a 1
            self._answered.discard(address)
            self._polled_with.pop(address, None)
            self._context.marks[address] = 0
        return reply

    async def _count_bit(self, address: int) -> bool:
        """Toggling tells the detector to forget its last reply.

        The bit is noted before it is sent: a gateway that is killed and guesses it would confirm a
        reply that it never stored. Mark 0 means a 1, which is what a first request has (4.3.1).
        """
        marks = self._context.marks
        if address in self._answered:
            if address in self._unsynced:
                waiting = set(self._unsynced)
                await self._context.stored()
                self._unsynced -= waiting
            self._answered.remove(address)
            marks[address] = not marks[address]
        return not marks[address]

    async def _send(self, request: Frame) -> Frame | NoReply:
        wire, counters = self._driver.wire, self._context.counters
        wire.abandon_partial_frame()
        earlier, until = self._unanswered
        doubtful, damaged = tasks.now() < until, counters.bad_frames
        self._unanswered = request, tasks.now() + self._timeout + LATE_WINDOW
        with self._driver.expecting(_answering(request)) as inbox:
            wire.send(request.encode())
            replies = await self._replies(inbox, LATE_REPLIES if doubtful else 1)
        if not replies and counters.bad_frames == damaged:
            if doubtful and earlier != request:  # now an E5 could be for either
                self._unanswered = None, self._unanswered[1]
            return NoReply.SILENCE
        self._unanswered = None, -math.inf
        if addressed := [reply for reply in replies if reply != ACK]:
            return addressed[-1]
        # A lone E5 may be the late answer to an earlier request. Asking again costs nothing.
        lone = doubtful and len(replies) == 1 and earlier != request
        return ACK if replies and not lone and counters.bad_frames == damaged else NoReply.UNCLEAR

    async def _replies(self, inbox: Inbox[Frame], most: int) -> list[Frame]:
        replies: list[Frame] = []
        while len(replies) < most:
            reply = await inbox.next(self._timeout)
            if reply is None and self._driver.wire.framer.pending:  # one is still arriving
                reply = await inbox.next(self._timeout)
            if reply is None:
                break
            replies.append(reply)
        return replies


def _answering(request: Frame) -> Callable[[Frame], bool]:
    functions = _ANSWERS[Function(request.function)]

    def answers(reply: Frame) -> bool:
        if reply == ACK:
            return True
        ours = not reply.is_request and reply.address == request.address
        return ours and (reply.function in functions or not reply.data)

    return answers
