"""Turns the controller's strings into records, and answers each once it is on disk."""

from collections.abc import Sequence

from gateway.devices.base import Context, Where
from gateway.devices.clearroads import supply
from gateway.devices.clearroads.codec import Kind, Line
from gateway.devices.clearroads.events import Configuration, CustomPoll, Grant, SpreaderEvent
from gateway.devices.clearroads.layout import typed
from gateway.devices.clearroads.library import Definition
from gateway.devices.clearroads.settings import Parameter
from gateway.devices.clearroads.strings import StringReader
from gateway.errors import NotStoredError
from gateway.records import Event

ACK, NAK = Line(Kind.ACK).encode(), Line(Kind.NAK).encode()


class Intake:
    def __init__(self, parameters: Sequence[Parameter], context: Context) -> None:
        self.reader = StringReader(context.state)
        self.custom: Sequence[Definition] = ()
        """What a %PH that is under way has asked for."""
        self.latest: Event | None = None
        """What the last string became."""
        self._parameters = parameters
        self._context = context
        self._answers: list[bytes] = []

    def take(self, line: Line, at: float) -> None:
        if not self._context.accepting:
            self.refuse()
            return
        if self.custom and line.kind == Kind.LIVE and len(line.fields) == len(self.custom):
            pairs = zip(self.custom, line.fields, strict=True)
            values = {
                asked.name: typed(text, asked.type) if text else None for asked, text in pairs
            }
            events: list[Event] = [CustomPoll(values=values)]
        else:
            events = self.reader.read(line)
        if isinstance(events[-1], SpreaderEvent):
            events[-1] = self._with_supplied(events[-1], at)
        self.latest = events[-1]
        where: Where = None if line.kind == Kind.STORED else "here"  # H.1.6
        self._context.emit(*events, at=at, where=where, state=self.reader.changes())
        self._answers.append(ACK)

    def refuse(self) -> None:
        self.latest = None
        self._answers.append(NAK)

    async def answers(self) -> bytes:
        """The answers to all strings taken so far, in order. One commit serves them all."""
        answers, self._answers = self._answers, []
        try:
            if ACK in answers:
                await self._context.stored()
        except NotStoredError:
            return NAK * len(answers)
        return b"".join(answers)

    def settle_layout(self) -> None:
        self._context.emit(*self.reader.settle(), state=self.reader.changes())

    def record_grants(self) -> None:
        fields = (
            {field.name: field for field in self.reader.layout.fields} if self.reader.layout else {}
        )
        grants = []
        for asked in self._parameters:
            field = fields.get(asked.name)
            grants.append(
                Grant(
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
            )
        if refused := [grant.name for grant in grants if grant.status == "refused"]:
            self._context.log.warning("the controller lacks some parameters", names=refused)
        self._context.emit(Configuration(parameters=grants))

    def _with_supplied(self, event: SpreaderEvent, at: float) -> SpreaderEvent:
        lacking = [
            each for each in self._parameters if each.source and each.name not in event.values
        ]
        if not lacking:
            return event
        values, supplied, stamp = dict(event.values), {}, self._context.stamp(at)
        for parameter in lacking:
            values[parameter.name] = None
            if parameter.source and not event.stored:  # what holds now did not hold back then
                value = supply.value_of(parameter.source, parameter.unit, stamp, self._context)
                values[parameter.name], supplied[parameter.name] = value, parameter.source
        return event.model_copy(update={"values": values, "supplied": supplied})
