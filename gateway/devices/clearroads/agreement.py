"""Works out which layout the controller is using. No I/O.

A controller sends a layout for two reasons. After it has powered up it announces the one that it
has (H.1.2). After %VH it offers a new one, and takes that up only if it hears the ACK of every line
(G.1.7). It never says whether it did, and two layouts of one width cannot be told apart by their
strings. So this keeps every layout that may be in force, with None for one that was never heard.

A draft stays open from its header until the next header or data string. Only then is it judged, by
its lines and by the gaps around the last of them. All this is saved, for a restart at any point.
"""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

from gateway.devices.clearroads.codec import Kind, Line
from gateway.devices.clearroads.gap import GIVES_UP_AFTER, NO_GAP, Gap
from gateway.devices.clearroads.layout import Layout

POSSIBLE_LIMIT = 4  # layouts; any more count as one that was never heard


class Belief(NamedTuple):
    possible: tuple[Layout | None, ...]
    """The likeliest first."""
    unconfirmed: bool = False
    """One more mishap, of which there is no sign, would make this wrong."""

    @property
    def certain(self) -> bool:
        return len(self.possible) == 1 and self.possible[0] is not None and not self.unconfirmed

    def or_else(self, *others: Layout | None) -> "Belief":
        possible = tuple(dict.fromkeys((*self.possible, *others)))
        if len(possible) > POSSIBLE_LIMIT:
            possible = (possible[0], None)
        return self._replace(possible=possible)


class Agreement:
    def __init__(self, saved: Mapping[str, Any], wanted: Sequence[str] = ()) -> None:
        """`wanted` are the names that %VH asks for."""
        layout, self.draft = restore(saved.get("layout")), restore(saved.get("draft"))
        unfinished = self.draft is not None and self.draft != layout
        as_in_0_2: Any = {
            "possible": [saved.get("layout")],
            "open": unfinished,
            "asked": unfinished,
        }
        more = saved.get("agreement") or as_in_0_2
        self.belief = Belief(tuple(map(restore, more["possible"])), more.get("unconfirmed", False))
        """As it stood before the open draft, if there is one."""
        self.open: bool = more["open"]
        self.asked: bool = more["asked"] and bool(wanted)
        """A %VH may still be answered, so that a draft may be an offer."""
        self.awaited: bool = more.get("awaited", False)
        """The controller may have powered up, or be a spare, and has announced no layout yet."""
        self.acknowledged: bool = more.get("acknowledged", False)
        """The ACK of the draft's latest line has been sent."""
        self.abandoned = False
        """The last draft came to nothing."""
        self.wanted = list(wanted)
        self._copies: int = more.get("copies", 1)  # good ones, of the draft's latest line
        self._tries: int = more.get("tries", 1)  # the most that there can have been at it

    def state(self) -> dict[str, Any]:
        more = {
            "possible": [each and each.lines for each in self.belief.possible],
            "unconfirmed": self.belief.unconfirmed,
            "open": self.open,
            "asked": self.asked,
            "awaited": self.awaited,
            "acknowledged": self.acknowledged,
            "copies": self._copies,
            "tries": self._tries,
        }
        return {"draft": self.draft and self.draft.lines, "agreement": more}

    def take(self, line: Line, gap: Gap) -> None:
        """A line of a layout, and what came before it."""
        self.acknowledged &= line.kind == Kind.HEADER
        if line.kind == Kind.HEADER:
            self.close(gap, line)
            self.draft, self.open, self.acknowledged = Layout((line,)), True, False
            self._copies = self._tries = 0
        elif self.draft is None:
            return
        elif line not in self.draft.lines:
            self.draft, self.open = self.draft.plus(line), True
            self._copies = self._tries = 0
        self._copies += 1
        self._tries += 1 + gap.tries_at(line)

    def close(self, gap: Gap, line: Line) -> None:
        """Judge the draft, now that the controller has gone on to `line`."""
        gap = NO_GAP if gap.is_only(line) else gap
        belief, draft = self.judge(gap), self.draft
        if self.open and draft:
            self.abandoned = draft not in belief.possible
            self.awaited &= not belief.certain
            granted = belief.certain and [entry.name for entry in draft.entries] == self.wanted
            self.asked &= self.abandoned or not granted
            if line.kind != Kind.HEADER and draft.read(line.fields) is None:
                fits = (old for old in self.belief.possible if old and old.read(line.fields))
                belief = belief.or_else(*fits)
        self.awaited &= line.kind == Kind.HEADER
        self.belief, self.open = belief, False

    def judge(self, gap: Gap) -> Belief:
        """What may be in force, if the controller has finished and this followed its last line."""
        before, draft = self.belief, self.draft
        if not (self.open and draft):
            if not self.awaited:
                return before
            if gap:
                return before.or_else(None)
            return before._replace(unconfirmed=before.unconfirmed or bool(self.wanted))
        if not any(old and old.controller == draft.controller for old in before.possible):
            before = Belief((None,))
        if not self._is_whole(draft, gap, before):
            if self.asked:
                # Noise where a last %EU was due, or after a controller that sends no %EU at all.
                if draft.complete and gap.refusals < GIVES_UP_AFTER:
                    before = before._replace(unconfirmed=True)
                return before.or_else(None) if self.awaited else before
            begun = [old for old in before.possible if old and old.begins_with(draft)]
            return Belief((*begun, None))
        if not self.asked or before == Belief((draft,)):
            return Belief((draft,))
        unseen = gap.unwatched and not self.acknowledged
        if gap.pieces or gap.refusals or unseen or self._copies >= GIVES_UP_AFTER:
            return Belief((draft,), before.unconfirmed).or_else(*before.possible)
        return Belief((draft,), gap.unwatched or self._tries >= GIVES_UP_AFTER)

    def _is_whole(self, draft: Layout, gap: Gap, before: Belief) -> bool:
        """With two ways to count, a draft can look complete while its last lines are missing."""
        if not (draft.complete and gap):
            return draft.complete
        if self.asked:
            return len(draft.entries) >= len(self.wanted)
        return draft.announced == len(draft.fields) or draft in before.possible


def restore(lines: list[tuple[str, str]] | None) -> Layout | None:
    return Layout(tuple(Line(Kind(kind), text) for kind, text in lines)) if lines else None
