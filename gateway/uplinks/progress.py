"""What an uplink is still owed. It is saved in the spool under the uplink's name."""

import hashlib
import secrets
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, Self

from gateway.spool.blocks import Tier
from gateway.uplinks.settings import UplinkSettings
from gateway.uplinks.spans import ENDLESS, Spans


@dataclass
class Progress:
    key: str
    """Marks its records among those set aside."""
    destination: str
    alarms: Spans
    history: Spans
    """Of all other records."""
    had: list[int] = field(default_factory=lambda: [0] * len(Tier))
    """For each tier, the seq up to which it was done before it was last owed records again."""
    former_keys: list[str] = field(default_factory=list)
    """Of the uplinks whose place it has taken."""

    @classmethod
    def starting_at(cls, seq: int) -> Self:
        return cls(secrets.token_hex(4), "", Spans([(seq, ENDLESS)]), Spans([(seq, ENDLESS)]))

    @classmethod
    def restored(cls, saved: Mapping[str, Any]) -> Self:
        return cls(
            **{**saved, "alarms": Spans(saved["alarms"]), "history": Spans(saved["history"])}
        )

    @classmethod
    def inherited(cls, name: str, formers: Sequence["Progress"]) -> Self:
        """Owed whatever any of them was. The key comes out the same if a crash loses this."""
        keys = sorted({key for former in formers for key in (former.key, *former.former_keys)})
        heir = cls(hashlib.sha256(f"{name} {keys}".encode()).hexdigest()[:8], "", Spans(), Spans())
        heir.had = [min(former.done_up_to(tier) for former in formers) for tier in Tier]
        heir.former_keys = keys
        for former in formers:
            for tier, first, last in former.by_tier():
                heir.of_tier(tier).add(first, last)
        return heir

    def saved(self) -> dict[str, Any]:
        return vars(self) | {"alarms": list(self.alarms), "history": list(self.history)}

    def of_tier(self, tier: Tier) -> Spans:
        return self.alarms if tier is Tier.ALARM else self.history

    def by_tier(self) -> Iterator[tuple[Tier, int, int]]:
        return ((tier, first, last) for tier in Tier for first, last in self.of_tier(tier))

    def done_up_to(self, tier: Tier) -> int:
        """What is only owed again counts as done: to delete it is no loss."""
        return max(self.had[tier], self.of_tier(tier).first - 1)

    def owe_again(self, spans: Iterable[tuple[int, int]]) -> None:
        self.had = [self.done_up_to(tier) for tier in Tier]
        for first, last in spans:
            self.alarms.add(first, last)
            self.history.add(first, last)

    def owe_all_after(self, last_seq: int) -> None:
        """A rebuilt spool uses lost numbers again."""
        self.had = [min(seq, last_seq) for seq in self.had]
        self.alarms.add(last_seq + 1, ENDLESS)
        self.history.add(last_seq + 1, ENDLESS)


def state_key(name: str) -> str:
    return f"uplink {name}"


def find_progress(
    names: Iterable[str],
    uplinks: Mapping[str, UplinkSettings],
    state: Mapping[str, Any],
    last_seq: int,
) -> tuple[dict[str, Progress], dict[str, Any]]:
    """The progress of some of the uplinks, and the changes of state that save it.

    A new name for a destination takes over from all its old names that are gone, since there is no
    telling which of them was renamed.
    """
    in_use = set(map(state_key, uplinks))
    gone = {
        key: Progress.restored(saved)
        for key, saved in state.items()
        if key.startswith(state_key("")) and key not in in_use and saved
    }
    found: dict[str, Progress] = {}
    changes: dict[str, Any] = {}
    for name in names:
        settings = uplinks[name]
        formers = {key: old for key, old in gone.items() if old.destination == settings.destination}
        if saved := state.get(state_key(name)):
            progress = Progress.restored(saved)
        elif formers:
            progress = Progress.inherited(name, list(formers.values()))
            changes |= dict.fromkeys(formers)
        else:
            progress = Progress.starting_at(1 if settings.start == "oldest" else last_seq + 1)
        progress.owe_all_after(last_seq)
        progress.destination = settings.destination
        found[name], changes[state_key(name)] = progress, progress.saved()
    return found, changes
