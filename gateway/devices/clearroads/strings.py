"""Reads a controller's strings in order, each by the layout in force when it came. No I/O.

`agreement` says which layouts may be in force, and `running` fills in empty fields. A string is
read if all the layouts that fit it give the same values, and is otherwise kept raw.
"""

import zlib
from collections.abc import Mapping, Sequence
from typing import Any

from gateway.devices.clearroads.agreement import Agreement, restore
from gateway.devices.clearroads.codec import DATA, Kind, Line
from gateway.devices.clearroads.events import Confirmation, RawString, SpreaderEvent
from gateway.devices.clearroads.gap import NO_GAP, Gap
from gateway.devices.clearroads.layout import Layout
from gateway.devices.clearroads.running import RunningValues, Values
from gateway.records import Event

SURELY_LOST = 2  # refusals, with nothing like them in the string that follows


class StringReader:
    def __init__(self, saved: Mapping[str, Any], wanted: Sequence[str] = ()) -> None:
        """`saved` holds what `changes` gave before, so that a restart can pick up mid-stream.
        `wanted` are the names that %VH asks for."""
        self.layout = restore(saved.get("layout"))
        """That of the last layout record."""
        self.agreement = Agreement(saved, wanted)
        self.running = RunningValues()
        self.gap = Gap(unwatched=self.agreement.open or self.agreement.awaited)
        """What has come since the last good string."""
        self.width = 0
        """The number of fields in the last string that fitted."""
        self._last_string: int | None = saved.get("last_string")
        self._changes: dict[str, Any] = {}
        self._before_line: tuple[Layout | None] | None = None
        """The draft as it was, if the last string was a line of a layout."""

    @property
    def draft(self) -> Layout | None:
        """The layout that is being sent, or was last."""
        return self.agreement.draft

    @property
    def values(self) -> Values:
        return self.running.latest

    @property
    def agreed(self) -> bool:
        """Whether the layout is beyond doubt, and no later one has come to nothing."""
        agreement = self.agreement
        belief = agreement.judge(self.gap)
        taken_up = self.draft in belief.possible if agreement.open else not agreement.abandoned
        return belief.certain and taken_up

    def changes(self) -> dict[str, Any]:
        """What must be saved with the events read since the last call."""
        changes, self._changes = self._changes, {}
        return changes

    def hear_call(self, powered_up: bool) -> None:
        """%CR_SPDR. If it may have `powered_up`, this may be any controller."""
        self.running.forget()
        if powered_up:
            self.agreement.close(self.gap, Line(Kind.HEADER))
            self.agreement.awaited, self.gap = True, NO_GAP
            self._save_agreement()

    def expect_offer(self) -> None:
        """%VH is being sent."""
        self.agreement.asked = True
        self._save_agreement()

    def distrust_layout(self) -> None:
        """Strings come from a controller that has not said who it is."""
        if self.agreement.wanted:
            self.agreement.belief = self.agreement.belief._replace(unconfirmed=True)

    def read(self, line: Line) -> list[Event]:
        gap, self.gap = self.gap, NO_GAP
        if gap and not gap.is_only(line):
            self.running.doubt()
            if gap.refusals >= SURELY_LOST and not gap.has_trace_of(line):
                self.running.forget()
        if line.kind in DATA:
            self._before_line = None
            return self._data(line, gap)
        self._before_line = (self.draft,)
        events = self._put_draft_in_force(gap) if line.kind == Kind.HEADER else []
        self.agreement.take(line, gap)
        self._save_agreement()
        return [*events, Confirmation(prefix=line.kind, text=line.text)]

    def settle(self) -> list[Event]:
        """Put the draft into force if it is complete (G.1.7). All its lines have been answered.

        That is not done as each line comes, because with two ways to count, a layout can look
        complete while more of it is on the way.
        """
        if self.agreement.open and not self.gap.unwatched:
            self.agreement.acknowledged = True
            self._save_agreement()
        return self._put_draft_in_force(self.gap)

    def take_back_layout_line(self) -> None:
        self.gap = self.gap.refused()
        if self._before_line:
            (self.agreement.draft,), self._before_line = self._before_line, None
            self._save_agreement()

    def is_whole(self, line: Line) -> bool:
        """Whether a string leaves no field of the layout empty."""
        return self.layout is None or sum(map(bool, line.fields)) >= len(self.layout.fields)

    def fits(self, width: int) -> bool:
        layouts = (self.layout, self.draft, *self.agreement.belief.possible)
        return any(each and each.slots(width) is not None for each in layouts)

    def _put_draft_in_force(self, gap: Gap) -> list[Event]:
        if (
            self.agreement.open
            and self.draft
            and self.agreement.judge(gap).possible == (self.draft,)
        ):
            return self._use(self.draft)
        return []

    def _use(self, layout: Layout) -> list[Event]:
        before, self.layout = self.layout, layout
        if layout == before:
            return []
        if before and before.controller == layout.controller:
            self.running.doubt()
        else:
            self.running.forget()
        self.width, self._changes["layout"] = len(layout.fields), layout.lines
        return [layout.as_event()]

    def _data(self, line: Line, gap: Gap) -> list[Event]:
        texts, stored = line.fields, line.kind == Kind.STORED
        digest = zlib.crc32(line.text.encode())
        repeat, self._last_string = digest == self._last_string, digest
        self._changes["last_string"] = digest
        if self.agreement.open or self.agreement.awaited:
            self.agreement.close(gap, line)
            self._save_agreement()
        layout, given, sure = self._reading(texts)
        if layout is None or given is None:
            self.running.doubt()
            return [RawString(text=line.text, stored=stored, possible_duplicate=repeat)]
        events = [] if layout is self.layout else self._use(layout)
        before = self.running.latest if stored else self.running.live
        changed = [name for name, value in given.items() if value != before.get(name)]
        if stored:
            continues = repeat or gap.has_trace_of(line)
            values, stale = self.running.take_stored(layout.names, given, continues, bool(gap))
        else:
            values, stale = self.running.take_live(layout.names, given)
        self.width = len(texts)
        event = SpreaderEvent(
            values=values, changed=changed, stored=stored, possible_duplicate=repeat, stale=stale
        )
        return [*events, event if sure else self.distrust(event)]

    def distrust(self, event: SpreaderEvent) -> SpreaderEvent:
        """The event of a string that may not mean what it was taken for."""
        self.running.doubt()
        stale = [name for name, value in event.values.items() if value is not None]
        return event.model_copy(update={"stale": stale})

    def _reading(self, texts: list[str]) -> tuple[Layout | None, Values | None, bool]:
        """The layout to go by, what it makes of a string, and whether that is beyond doubt.

        If the layout may be one that was never heard, %VH will soon settle it, and until then
        nothing is read. Where there is no %VH to send, the likeliest reading is better than none.
        """
        possible, unconfirmed = self.agreement.belief
        if len(possible) == 1:
            return possible[0], possible[0].read(texts) if possible[0] else None, not unconfirmed
        readings = [(each, each.read(texts)) for each in possible if each]
        readings = [(each, given) for each, given in readings if given is not None]
        if not readings or (None in possible and self.agreement.wanted):
            return None, None, False
        layout, given = readings[0]
        if any((each.controller, other) != (layout.controller, given) for each, other in readings):
            return None, None, False
        return layout, given, not unconfirmed and None not in possible

    def _save_agreement(self) -> None:
        self._changes |= self.agreement.state()
