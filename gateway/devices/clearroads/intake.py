"""Turns the controller's strings into records, and answers each once it is on disk."""

import math
from collections.abc import Callable, Sequence

from gateway import tasks
from gateway.devices.answers import Answers
from gateway.devices.base import Context, Where
from gateway.devices.clearroads import supply
from gateway.devices.clearroads.codec import DATA, Kind, Line
from gateway.devices.clearroads.events import (
    Configuration,
    CustomPoll,
    Grant,
    LayoutChange,
    LayoutField,
    RawString,
    SpreaderEvent,
)
from gateway.devices.clearroads.layout import typed
from gateway.devices.clearroads.library import Definition
from gateway.devices.clearroads.settings import ClearRoadsSettings, Parameter
from gateway.devices.clearroads.strings import StringReader
from gateway.records import Event

ACK, NAK = Line(Kind.ACK).encode(), Line(Kind.NAK).encode()
GIVES_UP_AFTER = 3  # refusals of one string (G.1.7)


class Intake:
    def __init__(
        self, settings: ClearRoadsSettings, context: Context, send: Callable[[bytes], None]
    ) -> None:
        self.reader = StringReader(context.state)
        self.answers = Answers(context, send, NAK, self._on_failed_commit)
        self.custom: Sequence[Definition] = ()
        """What a %PH that is under way has asked for."""
        self.latest: Event | None = None
        """What the last string became."""
        self.heard_at = tasks.now()
        self.backlog_at = -math.inf
        """When the controller was last known to have %EB strings to send."""
        self.stale = True
        """Whether a value may have changed unseen, so that all should be asked for."""
        self._settings = settings
        self._context = context
        self._suppliable = [each for each in settings.parameters if each.source]
        self._refusals = 0
        self._configured = False

    async def take(self, line: Line, at: float) -> None:
        self.heard_at = at
        if line.kind == Kind.STORED:
            self.backlog_at = at
        picky = line.kind in DATA and self._settings.when_full == "nak"
        if not (self._context.has_room if picky else self._context.accepting):
            await self.refuse(at)
            return
        events = self._read(line, at)
        if type(events[-1]) is RawString and type(self.latest) is not RawString:
            self.stale = True
        self.latest, self._refusals = events[-1], 0
        where: Where = None if line.kind == Kind.STORED else "here"  # H.1.6
        self._record(events, at, where)
        await self.answers.owe(ACK, at)

    async def refuse(self, at: float) -> None:
        self.latest = None
        self._refusals += 1
        self.stale |= self._refusals >= GIVES_UP_AFTER or not self._context.accepting
        await self.answers.owe(NAK, at)

    async def settle_layout(self, configured: bool = False) -> None:
        """`configured` says that it answers %VH, as every later layout then does."""
        await self.answers.given()
        self._record(self.reader.settle(), None, "here")
        if configured:
            self._configured = True
            self._record_grants()

    def _read(self, line: Line, at: float) -> list[Event]:
        if self.custom and line.kind == Kind.LIVE and len(line.fields) == len(self.custom):
            pairs = zip(self.custom, line.fields, strict=True)
            return [CustomPoll(values={p.name: typed(t, p.type) if t else None for p, t in pairs})]
        events = self.reader.read(line)
        if self._suppliable and isinstance(last := events[-1], SpreaderEvent):
            events[-1] = self._with_supplied(last, at)
        return events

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
