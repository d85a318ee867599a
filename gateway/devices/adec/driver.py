"""The scheduler of one bus.

Each round polls every detector that answers, in one turn on the bus. Commands and pictures get the
time between rounds, one exchange to a turn, so they can delay a round by little. Replies with an
address are recorded whenever they come, in time or not.

A poll may tell of the status only when it changes, so the status is asked for whenever a change may
have gone unheard. After an outage that comes before the poll, whose vehicles can make the detector
drop its wrong-way flag.
"""

import contextlib
import functools
import math
from dataclasses import dataclass

from gateway import tasks
from gateway.devices.adec.bus import Bus, NoReply
from gateway.devices.adec.camera import Camera
from gateway.devices.adec.codec import ACK, AdecFramer, Frame, Function, UserData
from gateway.devices.adec.detector import Detector
from gateway.devices.adec.settings import AdecSettings
from gateway.devices.adec.traffic import WRONG_WAY
from gateway.devices.adec.watch import Moment
from gateway.devices.base import Context, Driver
from gateway.errors import NoAnswerError, NotStoredError
from gateway.links import Link

SILENT_POLLS = 6  # before a reset, as in the trace of 7.1
FAILED_POLLS = 12  # before a detector whose replies are all damaged counts as dead
POLLS_A_ROUND = 2
ATTEMPTS = 4  # of a command or a picture packet
DEAD_RETRY = 10.0  # each try at a dead detector keeps the others waiting
DEAD_SPACING = 2.0  # between tries at any of them
STATUS_INTERVAL = 1.0  # between status requests to a detector that has a flag up
STATUS_REFRESH = 60.0  # between those to any other, in case its polls tell of no change
STATUS_TRIES = 3  # unanswered in a row, after which they are as rare as tries at a dead detector
CLEAR_INTERVAL = 3.0  # between tries to clear a wrong-way flag that stays up


@dataclass
class Contact:
    """How the conversation with one detector stands."""

    detector: Detector
    silent_polls: int = 0
    failed_polls: int = 0
    """Those answered with damage too."""
    asked_at: float | None = None
    """When the poll that is still unanswered was first sent."""
    asked: Moment | None = None
    """The same, with what the clock showed."""
    last_reply: Frame | None = None
    overtaken: bool = True
    """Whether the next reply to a poll may be older than the status that we hold."""
    old_reply: Frame | None = None
    """The last reply, if it was such a one. It may come again."""
    tried_at: float = -math.inf
    reset_at: float = -math.inf
    status_asked_at: float = -math.inf
    status_tries: int = 0
    cleared_at: float = -math.inf

    @property
    def dead(self) -> bool:
        return self.silent_polls >= SILENT_POLLS or self.failed_polls >= FAILED_POLLS


class AdecDriver(Driver[AdecSettings, Frame]):
    def __init__(self, link: Link, settings: AdecSettings, context: Context) -> None:
        super().__init__(link, settings, context)
        self.cameras: dict[int, Camera] = {}
        self._bus = Bus(self)
        self._contacts: dict[int, Contact] = {}
        for each in settings.detectors:
            detector = Detector(each, settings.summary, context, settings.longest_wait)
            self._contacts[each.address] = Contact(detector)
            if each.has_camera:
                ask = functools.partial(self.request, Function.USER_DATA, each.address)
                camera = self.cameras[each.address] = Camera(
                    detector, context, ask, settings.max_picture
                )
                detector.on_incident = camera.on_incident

    def framer(self) -> AdecFramer:
        return AdecFramer()

    async def handle(self, frame: Frame, at: float) -> None:
        if not frame.has_status:
            return
        if contact := self._contacts.get(frame.address):
            queued = contact.detector.take(frame, at, self._may_be_old(contact, frame))
            self._bus.note_reply(frame.address, queued)
        elif not self.context.memory.get("stranger"):
            self.context.memory["stranger"] = True
            self.context.advise(
                f"a detector answers at address {frame.address}, which is not listed"
            )

    def _may_be_old(self, contact: Contact, reply: Frame) -> bool:
        if not reply.is_traffic:
            contact.overtaken |= contact.asked is not None
            return False
        repeat = reply == contact.last_reply and reply.address in self._bus.may_repeat
        old = contact.overtaken or repeat or reply == contact.old_reply
        contact.overtaken, contact.old_reply = False, reply if old else None
        return old

    async def converse(self) -> None:
        try:
            await tasks.race(
                self._poll_forever(), *(each.serve() for each in self.cameras.values())
            )
        finally:
            for contact in self._contacts.values():
                if contact.detector.emptied_at is not None:
                    contact.detector.mark_incomplete()
                    contact.detector.close_interval(tasks.now())

    async def _poll_forever(self) -> None:
        due = tasks.now()
        while True:
            await tasks.sleep_until(due)
            due = max(due, tasks.now() - self.settings.poll / 2) + self.settings.poll
            # Without a spool the detectors keep what they can, and their counters tell the rest.
            if self.context.accepting:
                with contextlib.suppress(NotStoredError):
                    async with self._bus.turn:
                        await self._round()

    async def _round(self) -> None:
        contacts = self._contacts.values()
        for contact in contacts:
            if contact.dead:
                contact.detector.summarise(tasks.now())
            else:
                await self._visit(contact)
        dead = [contact for contact in contacts if contact.dead]
        if dead:
            longest_ago = min(dead, key=lambda contact: contact.tried_at)
            last_try = max(contact.tried_at for contact in dead)
            due = max(longest_ago.tried_at + DEAD_RETRY, last_try + DEAD_SPACING)
            if tasks.now() >= due or len(dead) == len(contacts):
                await self._revive(longest_ago)

    async def _visit(self, contact: Contact) -> None:
        detector = contact.detector
        returning = contact.asked is None and detector.ledger.status is not None
        if returning and self._status_is_unknown(contact):
            await self._ask_status(contact)
        for _ in range(POLLS_A_ROUND):
            if (reply := await self._poll(contact)) or contact.dead:
                break
        if not reply:
            return
        cleared, ledger = await self._clear_wrong_way(contact), detector.ledger
        # E5 can mean "no alarm" or "no change", so a flag that was up has to be asked about.
        pause = STATUS_INTERVAL if reply == ACK and ledger.status else STATUS_REFRESH
        due = tasks.now() - contact.status_asked_at >= pause
        if cleared or due or self._status_is_unknown(contact):
            await self._ask_status(contact)

    def _status_is_unknown(self, contact: Contact) -> bool:
        detector, now = contact.detector, tasks.now()
        if contact.status_tries >= STATUS_TRIES and now - contact.status_asked_at < DEAD_RETRY:
            return False
        return detector.watch.doubts_status or not detector.watch.knows_status(detector.moment(now))

    async def _ask_status(self, contact: Contact) -> Frame | NoReply:
        contact.status_asked_at = tasks.now()
        reply = await self._bus.exchange(Function.STATUS_REQUEST, contact.detector.address)
        answered = isinstance(reply, Frame) and reply.has_status
        contact.status_tries = 0 if answered else contact.status_tries + 1
        return reply

    async def _clear_wrong_way(self, contact: Contact) -> bool:
        """False if there was nothing to do."""
        if not (contact.detector.ledger.status or 0) & WRONG_WAY:
            contact.cleared_at = -math.inf
            return False
        if not self.settings.clear_wrong_way or tasks.now() - contact.cleared_at < CLEAR_INTERVAL:
            return False
        await self.context.stored()
        contact.cleared_at = tasks.now()
        with contextlib.suppress(NoAnswerError):
            await self._insist(Function.USER_DATA, contact, UserData.CLEAR_WRONG_WAY)
        return True

    async def _poll(self, contact: Contact) -> Frame | None:
        detector, bus = contact.detector, self._bus
        if (asked := contact.asked) is None:
            contact.asked_at = tasks.now()
            contact.asked = asked = detector.moment(contact.asked_at)
        reply = await bus.exchange(Function.TRAFFIC, detector.address)
        if isinstance(reply, NoReply):
            contact.silent_polls += reply is NoReply.SILENCE
            contact.failed_polls += 1
            return None
        repeated = reply == contact.last_reply and detector.address in bus.may_repeat
        bus.may_repeat.discard(detector.address)
        if repeated:  # the next poll's bit is new however the detector counts
            return await self._poll(contact)
        if reply == ACK:
            contact.overtaken, contact.old_reply = False, None
            if bus.fresh:
                detector.note_quiet(tasks.now())
        if reply == ACK or reply.is_traffic:
            contact.last_reply = reply
            detector.note_poll(asked, detector.moment(tasks.now()), bus.fresh)
        contact.silent_polls = contact.failed_polls = 0
        contact.asked = contact.asked_at = None
        detector.set_absent(False)
        return reply

    async def _poll_twice(self, contact: Contact) -> None:
        """A detector may only seem silent: its slow reply to one is heard during the other."""
        if not await self._poll(contact) and contact.silent_polls >= SILENT_POLLS:
            await self._poll(contact)

    async def _revive(self, contact: Contact) -> None:
        """A reset empties the detector's buffer, so it is the last resort, and only for silence.
        SiTOS mode needs one after its own restart."""
        first_try, contact.tried_at = contact.tried_at == -math.inf, tasks.now()
        silent = contact.silent_polls >= SILENT_POLLS
        if not (first_try or (silent and await self._ask_status(contact) is NoReply.SILENCE)):
            before = contact.silent_polls
            await self._poll_twice(contact)
            silent = contact.silent_polls >= max(before + 2, SILENT_POLLS)
        if silent and tasks.now() - contact.reset_at >= DEAD_RETRY - 1:
            contact.reset_at = tasks.now()
            reply = await self._bus.exchange(Function.RESET, contact.detector.address)
            contact.detector.note_reset()
            silent = reply is NoReply.SILENCE
        if contact.dead and not silent:  # something answered, if unclearly
            await self._poll_twice(contact)
        if contact.dead:
            contact.detector.set_absent(True)
        else:
            contact.tried_at = contact.reset_at = -math.inf
            contact.status_tries = 0
            contact.detector.mark_incomplete()

    async def request(self, function: Function, address: int, data: bytes = b"") -> Frame:
        """One exchange between two rounds."""
        async with self._bus.turn:
            return await self._insist(function, self._contacts[address], data)

    async def _insist(self, function: Function, contact: Contact, data: bytes) -> Frame:
        address = contact.detector.address
        for _ in range(1 if contact.dead else ATTEMPTS):
            # User data shares the count bit, and must not confirm a poll's reply that was lost.
            poll_open = function == Function.USER_DATA and contact.asked_at is not None
            if poll_open and not await self._poll(contact):
                continue
            if function == Function.RESET:
                contact.detector.note_reset()
            reply = await self._bus.exchange(function, address, data)
            if isinstance(reply, Frame) and not reply.is_traffic:
                return reply
        raise NoAnswerError(f"detector {address} does not answer")
