"""Which of an uplink's records the office has not confirmed yet. No I/O.

A record is *unchecked* until the office has been asked about it. If the office lacked it then, and
it was meant to go, it is *lost* until the office has it. Only spans are saved, so after a restart
the lost ones are unchecked again.
"""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple

from gateway.spool.blocks import Tier
from gateway.uplinks.progress import Progress
from gateway.uplinks.receipts.messages import LOST_SPANS, Span
from gateway.uplinks.spans import ENDLESS, Spans, runs_of

LANES = True, False  # alarms, then all the rest


class Lost(NamedTuple):
    spool: str
    topic: tuple[str, str]
    tries: int
    due: float
    """When it may go again."""


class Books:
    def __init__(self, owed: Progress, saved: Sequence[Mapping[str, Any]], last_seq: int) -> None:
        """`saved` are its own books, or those of the uplinks whose place it has taken.

        With none, what the broker has taken so far is taken on trust.
        """
        same_office = (
            each for each in saved if each["unchecked"]["destination"] == owed.destination
        )
        self.answered = any(each["answered"] for each in same_office)
        self.gone: Span | None = None
        """Encloses the lost records that cannot go again, until the office has been told."""
        for each in saved:
            if each["gone"]:
                self.give_up(*each["gone"])
        formers = [Progress.restored(each["unchecked"]) for each in saved]
        self.unchecked = Progress.inherited("", formers or [owed])
        self.unchecked.key, self.unchecked.former_keys = owed.key, []
        self.unchecked.destination = owed.destination
        self.unchecked.owe_all_after(last_seq)
        for tier, first, last in owed.by_tier():  # a release without receipts may have run since
            self.unchecked.of_tier(tier).add(first, last)
        self.lost: dict[bool, dict[int, Lost]] = {alarms: {} for alarms in LANES}
        """For each lane, by seq, in the order in which they are to go again."""

    def saved(self) -> dict[str, Any]:
        return {
            "answered": self.answered,
            "unchecked": self._unconfirmed().saved(),
            "gone": self.gone and list(self.gone),
        }

    def give_up(self, first: int, last: int) -> None:
        ends = first, last, *(self.gone or ())
        self.gone = min(ends), max(ends)

    def lane(self, alarms: bool) -> Spans:
        return self.unchecked.alarms if alarms else self.unchecked.history

    def done(self) -> dict[Tier, int]:
        """For each tier, the seq up to which the office needs nothing more."""
        unconfirmed = self._unconfirmed()
        return {tier: unconfirmed.done_up_to(tier) for tier in Tier}

    @property
    def confirmed(self) -> int:
        firsts = (min(self.lost[each], default=ENDLESS) for each in LANES)
        return min(*firsts, *(self.lane(each).first for each in LANES)) - 1

    @property
    def lost_count(self) -> int:
        return sum(map(len, self.lost.values()))

    def lost_spans(self, spool: str) -> tuple[Span, ...]:
        seqs = (seq for lane in self.lost.values() for seq, e in lane.items() if e.spool == spool)
        spans = list(runs_of(sorted(seqs)))
        if len(spans) > LOST_SPANS:
            spans[LOST_SPANS - 1 :] = [(spans[LOST_SPANS - 1][0], spans[-1][1])]
        return tuple(spans)

    def check_again(self, spans: Iterable[Span]) -> None:
        """They are sent once more. To delete them is no loss if the office had them before."""
        done = self.done()
        self.unchecked.owe_again(spans)
        self.unchecked.had = [done[tier] for tier in Tier]

    def _unconfirmed(self) -> Progress:
        unconfirmed = Progress.restored(self.unchecked.saved())
        for alarms, lost in self.lost.items():
            if lost:
                (unconfirmed.alarms if alarms else unconfirmed.history).add(min(lost), max(lost))
        return unconfirmed
