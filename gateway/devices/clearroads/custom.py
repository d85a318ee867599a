"""Tells the answer to %PH from the running values, though it has their prefix (I.1.6).

The answer is known by its width, which the request is padded to make unique. But it may come late,
and a controller may leave out what it lacks or what was asked for twice. So until an answer of the
right width comes, any string that is narrower and has no empty field may be the answer too.
"""

from collections.abc import Mapping, Sequence
from typing import Any

from gateway import tasks
from gateway.devices.clearroads.codec import Kind, Line
from gateway.devices.clearroads.events import CustomPoll
from gateway.devices.clearroads.layout import typed
from gateway.devices.clearroads.library import Definition

LATEST_ANSWER = 35.0  # seconds; a controller may first wait 30 for an ACK
BEHIND_ANOTHER = 5.0  # seconds after the first string that ends a longer silence


class CustomRequest:
    def __init__(self, saved: Mapping[str, Any]) -> None:
        self.asked: Sequence[Definition] = ()
        """What the last %PH asked for."""
        self.names: int = saved.get("custom_names", 0)
        """How many different ones, while it is unanswered. A restart must not forget that."""
        self._until = tasks.now() + LATEST_ANSWER
        self._silent_since = False
        """Whether no live string has come since the request, whose answer may then be held up."""

    @property
    def recent(self) -> bool:
        return tasks.now() < self._until

    def send(self, asked: Sequence[Definition]) -> None:
        self.asked, self.names = asked, len({each.name for each in asked})
        self._until, self._silent_since = tasks.now() + LATEST_ANSWER, True

    def answer(self, line: Line) -> CustomPoll | None:
        if line.kind == Kind.LIVE and self._silent_since:
            self._silent_since = False
            self._until = max(self._until, tasks.now() + BEHIND_ANOTHER)
        if not (self.recent or self._silent_since):
            self.asked, self.names = (), 0
        if line.kind != Kind.LIVE or len(line.fields) != len(self.asked):
            return None
        self.names = 0
        pairs = zip(self.asked, line.fields, strict=True)
        return CustomPoll(values={p.name: typed(t, p.type) if t else None for p, t in pairs})

    def may_be_answer(self, line: Line) -> bool:
        return line.kind == Kind.LIVE and len(line.fields) <= self.names and all(line.fields)
