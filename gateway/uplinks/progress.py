"""What an uplink is still owed. It is saved in the spool under the uplink's name."""

import secrets
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any, Self

from gateway.spool.blocks import Tier
from gateway.uplinks.settings import UplinkSettings
from gateway.uplinks.spans import ENDLESS, Spans


@dataclass
class Progress:
    key: str
    """Marks its records among those set aside, and stays through a renaming."""
    destination: str
    alarms: Spans
    history: Spans
    """Of all other records."""

    @classmethod
    def starting_at(cls, seq: int) -> Self:
        return cls(secrets.token_hex(4), "", Spans([(seq, ENDLESS)]), Spans([(seq, ENDLESS)]))

    @classmethod
    def restored(cls, saved: Mapping[str, Any]) -> Self:
        return cls(
            saved["key"], saved["destination"], Spans(saved["alarms"]), Spans(saved["history"])
        )

    def saved(self) -> dict[str, Any]:
        spans = {"alarms": list(self.alarms), "history": list(self.history)}
        return {"key": self.key, "destination": self.destination, **spans}

    def of_tier(self, tier: Tier) -> Spans:
        return self.alarms if tier is Tier.ALARM else self.history

    def by_tier(self) -> Iterator[tuple[Tier, int, int]]:
        return ((tier, first, last) for tier in Tier for first, last in self.of_tier(tier))


def state_key(name: str) -> str:
    return f"uplink {name}"


def find_progress(
    name: str, uplinks: Mapping[str, UplinkSettings], state: Mapping[str, Any], last_seq: int
) -> tuple[Progress, dict[str, Any]]:
    """An uplink's progress, and the changes of state that save it.

    A new name for a destination whose old name is gone takes over that one's progress.
    """
    settings, in_use = uplinks[name], set(map(state_key, uplinks))
    orphans = (
        key
        for key, saved in state.items()
        if key.startswith(state_key("")) and key not in in_use
        if saved and saved["destination"] == settings.destination
    )
    found = state_key(name) if state.get(state_key(name)) else next(orphans, None)
    if found:
        progress = Progress.restored(state[found])
        for spans in (progress.alarms, progress.history):  # a rebuilt spool uses lost numbers again
            spans.add(last_seq + 1, ENDLESS)
    else:
        progress = Progress.starting_at(1 if settings.start == "oldest" else last_seq + 1)
    progress.destination = settings.destination
    return progress, {found or state_key(name): None, state_key(name): progress.saved()}
