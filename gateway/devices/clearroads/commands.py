"""What `gateway send` can ask of a spreader controller: the three polls of section I."""

from collections.abc import Iterator
from typing import Annotated

from pydantic import Field

from gateway.devices.base import Answer, Command, Progress
from gateway.devices.clearroads.codec import Kind, Line
from gateway.devices.clearroads.driver import ClearRoadsDriver
from gateway.devices.clearroads.events import CustomPoll, SpreaderEvent, Value
from gateway.devices.clearroads.layout import FIELD_LIMIT
from gateway.devices.clearroads.library import Definition
from gateway.devices.clearroads.settings import Word
from gateway.errors import DeviceError
from gateway.records import Event
from gateway.settings import Finding, Listed, suggest

DEFAULT_SIZE = 32  # bytes allowed for a value, where neither the user nor the library says


def _values(event: Event) -> dict[str, Value]:
    if not isinstance(event, SpreaderEvent | CustomPoll):
        raise DeviceError("the answer fits no layout; it is stored as clearroads.raw")
    return event.values


class Poll(Command[ClearRoadsDriver]):
    """Ask for every value (%P)."""

    command = "poll"

    async def run(self, driver: ClearRoadsDriver, progress: Progress) -> Answer:
        return {"values": _values(await driver.poll(Line(Kind.POLL), whole=True))}


class PollFields(Command[ClearRoadsDriver]):
    """Ask for some of the layout's values (%E)."""

    command = "poll-fields"
    names: Annotated[tuple[Word, ...], Listed] = Field(examples=["SolidRate,SolidTotal"])
    """With commas between."""

    async def run(self, driver: ClearRoadsDriver, progress: Progress) -> Answer:
        reader = driver.intake.reader
        slots = reader.layout and reader.layout.slots(reader.width or len(reader.layout.fields))
        known = [field.name if field else "" for field in slots or ()]
        for name in self.names:
            if name not in known:
                raise DeviceError(
                    f"{name} is not in the layout; {suggest(name, filter(None, known))}"
                )
        mask = "".join("1" if name in self.names else "0" for name in known)
        values = _values(await driver.poll(Line(Kind.POLL_FIELDS, mask)))
        return {"values": {name: values.get(name) for name in self.names}}


class PollCustom(Command[ClearRoadsDriver]):
    """Ask once for any parameters, in the layout or not (%PH)."""

    command = "poll-custom"
    parameters: Annotated[tuple[Word, ...], Listed] = Field(
        max_length=FIELD_LIMIT, examples=["Material:STRING:16,SolidRate"]
    )
    """NAME:TYPE:SIZE, with commas between. For a known parameter the name is enough."""

    def mistakes(self) -> Iterator[Finding]:
        for text in self.parameters:
            name, *rest = text.split(":")
            if not name or len(rest) > 2 or not all(size.isdigit() for size in rest[1:]):
                yield Finding(("parameters",), f"{text!r} is not NAME:TYPE:SIZE")

    async def run(self, driver: ClearRoadsDriver, progress: Progress) -> Answer:
        asked = [_define(text, driver) for text in self.parameters]
        # The answer has the prefix of every other string, so its width must tell it apart.
        while not driver.intake.can_tell_answer(len(asked)):
            asked.append(asked[-1])
        request = "|".join(f"{each.name}|{each.type}|{each.size}" for each in asked)
        return {"values": _values(await driver.poll(Line(Kind.POLL_CUSTOM, request), asked))}


def _define(text: str, driver: ClearRoadsDriver) -> Definition:
    name, type_name, size = [*text.split(":"), "", ""][:3]
    configured = {each.name: each.type for each in driver.settings.parameters}
    known = driver.settings.definitions.get(name) or Definition(
        name, configured.get(name, ""), None
    )
    if not (type_name or known.type):
        raise DeviceError(f"the type of {name} is not known; write {name}:TYPE")
    return Definition(name, type_name or known.type, int(size or known.size or DEFAULT_SIZE))


COMMANDS = (Poll, PollFields, PollCustom)
