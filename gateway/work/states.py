"""A state's recent changes, by which a leg of the track is shared out."""

import math
from collections import defaultdict, deque
from typing import Generic, TypeVar

CHANGE_LIMIT = 2500  # a minute of the fastest sensor, changing its mind at every reading

S = TypeVar("S")


class States(Generic[S]):
    """None stands for unknown, as does any time before the first change."""

    def __init__(self) -> None:
        self._changes: deque[tuple[float, S | None]] = deque(maxlen=CHANGE_LIMIT)
        self._expires = math.inf

    def set(self, at: float, state: S | None, lasts: float = math.inf) -> None:
        if self._changes and at < self._changes[-1][0]:  # the clock went back between two runs
            self._changes.clear()
        if at > self._expires:
            self._changes.append((self._expires, None))
        if not self._changes or self._changes[-1][1] != state:
            self._changes.append((at, state))
        self._expires = at + lasts

    def forget(self, before: float) -> None:
        while len(self._changes) > 1 and self._changes[1][0] <= before:
            self._changes.popleft()

    def current(self, at: float) -> S | None:
        return self._changes[-1][1] if self._changes and at <= self._expires else None

    def shares(self, start: float, end: float) -> dict[S | None, float]:
        """The fraction of this span that each state held."""
        if end <= start:
            return {self.current(end): 1.0}
        shares: dict[S | None, float] = defaultdict(float)
        until = max(start, min(end, self._expires))
        shares[None] += end - until
        for at, state in reversed(self._changes):
            if until <= start:
                break
            since = max(start, min(at, until))
            shares[state] += until - since
            until = since
        shares[None] += until - start
        return {state: seconds / (end - start) for state, seconds in shares.items() if seconds}
