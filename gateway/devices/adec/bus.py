"""One request and its reply on the shared line, and the frame count bit that goes with them."""

import asyncio
import enum
import math
from collections import deque
from collections.abc import Callable

from gateway import tasks
from gateway.devices.adec.codec import ACK, Frame, Function
from gateway.devices.adec.settings import AdecSettings
from gateway.devices.base import Driver
from gateway.wire import Inbox

LATE_WINDOW = 2.0  # seconds for which a reply that did not come may still be on its way
LATE_REPLIES = 6  # the most that are waited for, one after another
JITTER = 0.05  # seconds by which one late reply may be later than another
HABITUALLY_LATE = 3, 10.0  # so many late replies within so many seconds double the timeout
LONGEST_STRETCH = 4  # times `reply_timeout`; each try at a dead detector costs as much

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
        self.fresh = False
        """Whether the reply to the last poll was surely made after that poll was first sent.

        The first of a connection may be answered with a repeat of any age. So may one that follows
        another request whose fate is unknown, since that may have used up its bit.
        """
        self._unsettled: set[int] = set()
        self._polled_with: dict[int, bool] = {}
        self._driver = driver
        self._context = driver.context
        self._timeout = driver.settings.reply_timeout
        self._gap = driver.settings.frame_gap
        self._given_up_at = 0.0
        self._unanswered: tuple[Frame | None, float] = None, -math.inf
        self._owed = 0
        """How many replies may still come."""
        self._sent_at = -math.inf
        self._stray_until = -math.inf
        """Until when the second answer to a repeated request may yet come."""
        self._late_at: deque[float] = deque(maxlen=HABITUALLY_LATE[0])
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
        if function == Function.TRAFFIC:
            self.fresh = address in self._polled_with and address not in self._unsettled
        elif function in (Function.USER_DATA, Function.RESET):
            self._unsettled.add(address)
        self._refused.discard(address)
        request, wire = Frame.request(function, address, data, bit), self._driver.wire
        await tasks.sleep_past(max(self._given_up_at, wire.heard_at) + self._gap)
        reply: Frame | NoReply = NoReply.SILENCE
        stray_until = self._stray_until
        try:
            reply = await self._send(request)
        finally:
            if isinstance(reply, NoReply):
                self._given_up_at = tasks.now()
        if bit is not None and isinstance(reply, Frame) and address not in self._refused:
            self._answered.add(address)
            self._unsettled.discard(address)
            if function == Function.TRAFFIC:
                self._polled_with[address] = bit
        if address in self._refused or (reply == ACK and wire.heard_at <= stray_until):
            self.fresh = False
            self._unsettled.add(address)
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
        """Replies come in the order of their requests, so any that are overdue come first."""
        wire, counters = self._driver.wire, self._context.counters
        wire.abandon_partial_frame()
        earlier, until = self._unanswered
        doubtful, damaged = tasks.now() < until, counters.bad_frames
        self._unanswered = request, tasks.now() + self._timeout + LATE_WINDOW
        self._owed = min(self._owed + 1, LATE_REPLIES) if doubtful else 1
        spacing, self._sent_at = tasks.now() - self._sent_at, tasks.now()
        with self._driver.expecting(lambda frame: not frame.is_request) as inbox:
            wire.send(request.encode())
            replies = await self._replies(inbox, _answering(request))
        if not replies and counters.bad_frames == damaged:
            if doubtful and earlier != request:  # now an E5 could be for either
                self._unanswered = None, self._unanswered[1]
            return NoReply.SILENCE
        self._unanswered = None, -math.inf
        if self._owed and earlier == request:
            self._stray_until = wire.heard_at + spacing + JITTER
        if addressed := [reply for reply in replies if reply != ACK]:
            return addressed[-1]
        # A lone E5 may be the late answer to an earlier request. Asking again costs nothing.
        lone = self._owed and len(replies) == 1 and earlier != request
        return ACK if replies and not lone and counters.bad_frames == damaged else NoReply.UNCLEAR

    async def _replies(self, inbox: Inbox[Frame], answers: Callable[[Frame], bool]) -> list[Frame]:
        """Listen until every request has had a reply, or the line is quiet."""
        replies: list[Frame] = []
        patience = self._timeout
        for heard in range(LATE_REPLIES):
            reply = await inbox.next(patience)
            if reply is None and self._driver.wire.framer.pending:  # one is still arriving
                reply = await inbox.next(self._timeout)
            if reply is None:
                break
            if heard == 1:
                self._note_lateness()
            self._owed = max(self._owed - 1, 0 if replies or answers(reply) else 1)
            if answers(reply):
                replies.append(reply)
            if not self._owed:
                break
            patience = self._timeout + self._gap + JITTER  # as far apart as their requests were
        return replies

    def _note_lateness(self) -> None:
        """Two replies came after one request, so one of them was late."""
        (count, within), late_at = HABITUALLY_LATE, self._late_at
        late_at.append(tasks.now())
        longest = LONGEST_STRETCH * self._driver.settings.reply_timeout
        if len(late_at) == count and late_at[-1] - late_at[0] <= within and self._timeout < longest:
            late_at.clear()
            self._timeout *= 2
            self._context.advise("replies often come too late; raise `reply_timeout`")


def _answering(request: Frame) -> Callable[[Frame], bool]:
    functions = _ANSWERS[Function(request.function)]

    def answers(reply: Frame) -> bool:
        if reply == ACK:
            return True
        ours = not reply.is_request and reply.address == request.address
        return ours and (reply.function in functions or not reply.data)

    return answers
