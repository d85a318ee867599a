"""Reads a controller's strings in order, each by the layout in force when it came. No I/O."""

import zlib
from collections.abc import Mapping
from typing import Any

from gateway.devices.clearroads.codec import DATA, Kind, Line
from gateway.devices.clearroads.events import Confirmation, RawString, SpreaderEvent, Value
from gateway.devices.clearroads.layout import Layout
from gateway.records import Event


class StringReader:
    def __init__(self, saved: Mapping[str, Any]) -> None:
        """`saved` holds what `changes` gave before, so that a restart can pick up mid-stream."""
        self.layout = _restore(saved.get("layout"))
        self.draft = _restore(saved.get("draft"))
        """The layout that is being sent, or was last."""
        self.values: dict[str, Value] = {}
        self.width = 0
        """The number of fields in the last string that fitted."""
        self._last_string: int | None = saved.get("last_string")
        self._changes: dict[str, Any] = {}
        self._before_line: tuple[Layout | None] | None = None
        """The draft as it was, if the last string was a line of a layout."""

    def changes(self) -> dict[str, Any]:
        """What must be saved with the events read since the last call."""
        changes, self._changes = self._changes, {}
        return changes

    def read(self, line: Line) -> list[Event]:
        if line.kind in DATA:
            self._before_line = None
            return self._data(line)
        events: list[Event] = []
        self._before_line = (self.draft,)
        if line.kind == Kind.HEADER:
            events += self.settle()
            self.draft = Layout((line,))
        elif self.draft:
            self.draft = self.draft.plus(line)
        self._changes["draft"] = self.draft and self.draft.lines
        return [*events, Confirmation(prefix=line.kind, text=line.text)]

    def settle(self) -> list[Event]:
        """Put the draft into force if it is complete (G.1.7).

        That is not done as each line comes, because with two ways to count, a layout can look
        complete while more of it is on the way.
        """
        draft = self.draft
        if draft is None or not draft.complete:
            return []
        if draft == self.layout:
            self.layout = draft  # so that a string is not read by both
            return []
        self.layout, self.width = draft, len(draft.fields)
        self._changes["layout"] = draft.lines
        return [draft.as_event()]

    def take_back_layout_line(self) -> None:
        if self._before_line:
            (self.draft,), self._before_line = self._before_line, None
            self._changes["draft"] = self.draft and self.draft.lines

    def is_whole(self, line: Line) -> bool:
        """Whether a string leaves no field of the layout empty."""
        return self.layout is None or sum(map(bool, line.fields)) >= len(self.layout.fields)

    def fits(self, width: int) -> bool:
        return any(each and each.slots(width) is not None for each in (self.layout, self.draft))

    def _data(self, line: Line) -> list[Event]:
        texts, stored = line.fields, line.kind == Kind.STORED
        digest = zlib.crc32(line.text.encode())
        repeat, self._last_string = digest == self._last_string, digest
        self._changes["last_string"] = digest
        events: list[Event] = []
        # A controller whose last line went unacknowledged keeps its old layout.
        if self.draft and self.draft is not self.layout and self.draft.read(texts) is not None:
            events = self.settle()
        given = self.layout.read(texts) if self.layout else None
        if self.layout is None or given is None:
            return [*events, RawString(text=line.text, stored=stored, possible_duplicate=repeat)]
        before, names = self.values, self.layout.names
        changed = [name for name, value in given.items() if value != before.get(name)]
        whole = len(given) == len(names)
        self.values = given if whole else {name: before.get(name) for name in names} | given
        self.width = len(texts)
        event = SpreaderEvent(
            values=self.values, changed=changed, stored=stored, possible_duplicate=repeat
        )
        return [*events, event]


def _restore(lines: list[tuple[str, str]] | None) -> Layout | None:
    return Layout(tuple(Line(Kind(kind), text) for kind, text in lines)) if lines else None
