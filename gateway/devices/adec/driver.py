"""The scheduler of one bus.

Each round polls every detector that answers, in one turn on the bus. Commands and pictures get the
time between rounds, one exchange to a turn, so they can delay a round by little. Replies with an
address are recorded whenever they come, in time or not.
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
from gateway.devices.base import Context, Driver
from gateway.errors import NoAnswerError, NotStoredError
from gateway.links import Link

SILENT_POLLS = 6  # before a reset, as in the trace of 7.1
POLLS_A_ROUND = 2
ATTEMPTS = 4  # of a command or a picture packet
DEAD_RETRY = 10.0  # each try at a dead detector keeps the others waiting
DEAD_SPACING = 2.0  # between tries at any of them
STATUS_INTERVAL = 1.0  # between status requests to a detector that has a flag up


@dataclass
class Contact:
    """How the conversation with one detector stands."""

    detector: Detector
    silent_polls: int = 0
    asked_at: float | None = None
    """When the poll that is still unanswered was first sent."""
    tried_at: float = -math.inf
    status_asked_at: float = -math.inf

    @property
    def dead(self) -> bool:
        return self.silent_polls >= SILENT_POLLS


class AdecDriver(Driver[AdecSettings, Frame]):
    def __init__(self, link: Link, settings: AdecSettings, context: Context) -> None:
        super().__init__(link, settings, context)
        self.cameras: dict[int, Camera] = {}
        self._bus = Bus(self)
        self._contacts: dict[int, Contact] = {}
        for each in settings.detectors:
            detector = Detector(each, settings.summary, context)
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
            self._bus.note_reply(frame.address, queued=contact.detector.take(frame, at))
        elif not self.context.memory.get("stranger"):
            self.context.memory["stranger"] = True
            self.context.advise(
                f"a detector answers at address {frame.address}, which is not listed"
            )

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
        for _ in range(POLLS_A_ROUND):
            if (reply := await self._poll(contact)) or contact.dead:
                break
        if not reply:
            return
        cleared = detector.wrong_way_flagged and self.settings.clear_wrong_way
        if cleared:
            detector.wrong_way_flagged = False
            with contextlib.suppress(NoAnswerError):
                await self._insist(Function.USER_DATA, contact, UserData.CLEAR_WRONG_WAY)
        # E5 can mean "no alarm" or "no change", so a flag that was up has to be asked about.
        flagged = detector.ledger.status or detector.ledger.queue
        unclear = (
            reply == ACK and flagged and tasks.now() - contact.status_asked_at >= STATUS_INTERVAL
        )
        if cleared or unclear:
            contact.status_asked_at = tasks.now()
            await self._bus.exchange(Function.STATUS_REQUEST, detector.address)

    async def _poll(self, contact: Contact) -> Frame | None:
        detector = contact.detector
        if contact.asked_at is None:
            contact.asked_at = tasks.now()
        reply = await self._bus.exchange(Function.TRAFFIC, detector.address)
        if isinstance(reply, NoReply):
            contact.silent_polls += reply is NoReply.SILENCE
            return None
        if reply == ACK or reply.is_traffic:
            detector.emptied_at = contact.asked_at
            detector.summarise(contact.asked_at)
        contact.silent_polls, contact.asked_at = 0, None
        detector.set_absent(False)
        return reply

    async def _revive(self, contact: Contact) -> None:
        """A reset empties the detector's buffer, so it is the last resort. SiTOS mode needs one
        after its own restart."""
        first_try, contact.tried_at = contact.tried_at == -math.inf, tasks.now()
        before = contact.silent_polls
        if not first_try:
            await self._poll(contact)
        if first_try or contact.silent_polls > before:
            reply = await self._bus.exchange(Function.RESET, contact.detector.address)
            if reply is not NoReply.SILENCE:
                await self._poll(contact)
        elif contact.dead:  # something answered, unclearly
            await self._poll(contact)
        if contact.dead:
            contact.detector.set_absent(True)
        else:
            contact.tried_at = -math.inf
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
            reply = await self._bus.exchange(function, address, data)
            if isinstance(reply, Frame) and not reply.is_traffic:
                return reply
        raise NoAnswerError(f"detector {address} does not answer")
