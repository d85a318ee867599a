"""Turns the controller's strings into records, and answers each once it is on disk."""

import asyncio
import contextlib
import math
from collections.abc import Callable, Sequence

from gateway import tasks
from gateway.devices.answers import Answers
from gateway.devices.base import Context, Where
from gateway.devices.clearroads import supply
from gateway.devices.clearroads.codec import DATA, Kind, Line
from gateway.devices.clearroads.custom import CustomRequest
from gateway.devices.clearroads.events import (
    Configuration,
    Grant,
    LayoutChange,
    LayoutField,
    RawString,
    SpreaderEvent,
)
from gateway.devices.clearroads.gap import GIVES_UP_AFTER
from gateway.devices.clearroads.library import Definition
from gateway.devices.clearroads.settings import ClearRoadsSettings, Parameter
from gateway.devices.clearroads.strings import StringReader
from gateway.errors import NotStoredError
from gateway.records import Event

ACK, NAK = Line(Kind.ACK).encode(), Line(Kind.NAK).encode()
QUIET = 2.0  # nothing marks the end of a backlog or a layout, so a pause this long does
RESEND_WAIT = 1.0  # seconds after noise in which the string that it spoilt may yet come
LAYOUT_WAIT = 6.0  # seconds after which a layout that noise has broken off is given up
FLOWING = 3.0  # seconds after a live string in which live strings count as coming
SAVE_WAIT = 5.0  # seconds; a slower disk must not keep a controller from being answered


class Intake:
    def __init__(
        self, settings: ClearRoadsSettings, context: Context, send: Callable[[bytes], None]
    ) -> None:
        self.reader = StringReader(context.state, [each.name for each in settings.parameters])
        self.answers = Answers(context, send, NAK, self._on_failed_commit)
        self.request = CustomRequest(context.state)
        self.mask = ""
        """That of a %E whose answer has not come. Its empty fields need not be unchanged."""
        self.masked_until = -math.inf
        """Until then it may still come, although another string has passed for it."""
        self.latest: Event | None = None
        """What the last string became."""
        self.heard_at = tasks.now()
        self.backlog_at = -math.inf
        """When the controller was last known to have %EB strings to send."""
        self.stale = True
        """Whether a value may have changed unseen, so that all should be asked for."""
        self.troubled = self.reader.layout is not None
        """Whether the controller may have given up on a string since it was last configured."""
        self._live_at = self._mixed_at = self._gap_began = -math.inf
        self._last_line: Line | None = None
        self._settings = settings
        self._context = context
        self._suppliable = [each for each in settings.parameters if each.source]
        self._configured = False

    @property
    def custom(self) -> Sequence[Definition]:
        """What a %PH that is under way has asked for."""
        return self.request.asked if self.request.names else ()

    @property
    def flowing(self) -> bool:
        return tasks.now() - self._live_at < FLOWING

    @property
    def in_backlog(self) -> bool:
        """Whether stored strings are coming, with no live ones among them."""
        now = tasks.now()
        return now - self.backlog_at < QUIET and now - self._mixed_at >= FLOWING

    @property
    def incomplete(self) -> bool:
        """Whether the last string left any value stale or unknown."""
        running = self.reader.running
        return bool(running.stale) or None in running.live.values()

    @property
    def missing_a_string(self) -> bool:
        """Whether noise has come, and no good string soon after it."""
        return bool(self.reader.gap) and tasks.now() - self._gap_began >= RESEND_WAIT

    @property
    def layout_failed(self) -> bool:
        """Whether the layout is in doubt, and no more of it is to be expected."""
        reader = self.reader
        if reader.agreed:
            return False
        if not reader.agreement.open or reader.gap.refusals >= GIVES_UP_AFTER:
            return True
        return bool(reader.gap) and tasks.now() - self._gap_began >= LAYOUT_WAIT

    async def take(self, line: Line, at: float) -> None:
        self.heard_at = at
        self.troubled |= line == self._last_line
        self._last_line = line
        if line.kind == Kind.STORED:
            self.backlog_at = at
        elif line.kind == Kind.LIVE:
            self._live_at = at
            if at - self.backlog_at < QUIET:
                self._mixed_at = at
        picky = line.kind in DATA and self._settings.when_full == "nak"
        if not (self._context.has_room if picky else self._context.accepting):
            self.hear_noise(line.encode().rstrip(b"\r\n"), at)
            await self.refuse(at)
            return
        was_stale = bool(self.reader.running.stale)
        self.stale |= bool(self.reader.gap) and not self.reader.gap.is_only(line)
        events = self._read(line, at)
        if type(events[-1]) is RawString and type(self.latest) is not RawString:
            self.stale = True
        self.stale |= line.kind == Kind.STORED or (
            bool(self.reader.running.stale) and not was_stale
        )
        self.latest = events[-1]
        where: Where = None if line.kind == Kind.STORED else "here"  # H.1.6
        self._record(events, at, where)
        await self.answers.owe(ACK, at)

    async def refuse(self, at: float) -> None:
        self.latest = None
        gap = self.reader.gap = self.reader.gap.refused()
        self.stale |= gap.refusals >= GIVES_UP_AFTER or not self._context.accepting
        await self.answers.owe(NAK, at)

    def hear_noise(self, noise: bytes, at: float) -> None:
        if not self.reader.gap:
            self._gap_began = at
        self.reader.gap, self.troubled = self.reader.gap.plus(noise), True

    def hear_call(self, powered_up: bool) -> None:
        self.reader.hear_call(powered_up)
        self._context.emit(state=self.reader.changes())

    async def expect_offer(self) -> None:
        self.reader.expect_offer()
        await self.save()

    async def expect_answer(self, asked: Sequence[Definition]) -> None:
        self.request.send(asked)
        self._context.emit(state={"custom_names": self.request.names})
        await self.save()

    def can_tell_answer(self, width: int) -> bool:
        """Whether no other string can be taken for an answer to %PH of this width."""
        last_width = len(self.request.asked) if self.request.recent else 0
        return width != last_width and not self.reader.fits(width)

    async def save(self) -> None:
        """Before saying what may change the meaning of strings, in case the gateway then dies."""
        self._context.emit(state=self.reader.changes())
        with contextlib.suppress(NotStoredError, TimeoutError):
            async with asyncio.timeout(SAVE_WAIT):
                await self._context.stored()

    async def settle_layout(self, configured: bool = False) -> None:
        """`configured` says that it answers %VH, as every later layout then does."""
        await self.answers.given()
        self._record(self.reader.settle(), None, "here")
        if configured:
            self._configured, self.troubled = True, False
            self._record_grants()

    def _read(self, line: Line, at: float) -> list[Event]:
        doubtful = bool(self.request.names) and self.request.may_be_answer(line)
        if (self.request.asked or self.request.names) and (answer := self._answer(line)):
            self.reader.running.doubt()  # the controller may count these values as reported
            return [answer]
        if line.kind == Kind.LIVE and (self.mask or at < self.masked_until):
            self.reader.running.doubt()
            if fills(line, self.mask):
                self.mask = ""
        events = self.reader.read(line)
        if isinstance(last := events[-1], SpreaderEvent):
            if doubtful:  # also if it has the answer's width, and a new layout's too
                last = self.reader.distrust(last)
            events[-1] = self._with_supplied(last, at) if self._suppliable else last
        return events

    def _answer(self, line: Line) -> Event | None:
        unanswered = self.request.names
        answer = self.request.answer(line)
        if unanswered and not self.request.names:
            self.stale = True
            self._context.emit(state={"custom_names": 0})
        return None if answer and self.reader.fits(len(line.fields)) else answer

    def _record(self, events: list[Event], at: float | None, where: Where) -> None:
        self._context.emit(*events, at=at, where=where, state=self.reader.changes())
        if self._configured and at and type(events[0]) is LayoutChange:
            self._record_grants()

    def _on_failed_commit(self) -> None:
        """The controller will hear NAK, so its last line must not complete a layout (G.1.7)."""
        self.stale = True
        self.reader.take_back_layout_line()
        self._context.emit(state=self.reader.changes())

    def _record_grants(self) -> None:
        layout = self.reader.layout
        fields = {field.name: field for field in layout.fields} if layout else {}
        grants = [_grant(asked, fields.get(asked.name)) for asked in self._settings.parameters]
        if refused := [grant.name for grant in grants if grant.status == "refused"]:
            self._context.log.warning("the controller lacks some parameters", names=refused)
        self._context.emit(Configuration(parameters=grants))

    def _with_supplied(self, event: SpreaderEvent, at: float) -> SpreaderEvent:
        lacking = [each for each in self._suppliable if each.name not in event.values]
        if not lacking:
            return event
        values, supplied, stamp = dict(event.values), {}, self._context.stamp(at)
        for parameter in lacking:
            values[parameter.name] = None
            if parameter.source and not event.stored:  # what holds now did not hold back then
                value = supply.value_of(parameter.source, parameter.unit, stamp, self._context)
                values[parameter.name], supplied[parameter.name] = value, parameter.source
        return event.model_copy(update={"values": values, "supplied": supplied})


def fills(line: Line, mask: str) -> bool:
    """Whether a string has every field that a %E asked for."""
    return all(text or bit == "0" for text, bit in zip(line.fields, mask, strict=False))


def _grant(asked: Parameter, field: LayoutField | None) -> Grant:
    return Grant(
        name=asked.name,
        status="granted" if field else "supplied" if asked.source else "refused",
        requested_interval=asked.interval,
        interval=field.interval if field else None,
        interval_granted=field is not None and field.interval == asked.interval,
        size=field.size if field else None,
        source="controller" if field else asked.source,
        role=asked.role,
        unit=asked.unit,
    )
