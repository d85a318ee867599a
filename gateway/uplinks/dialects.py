"""Finds a CONNECT that a broker takes, also where it does not say what it dislikes. No I/O.

Some brokers just hang up at MQTT 5, or at a retained will, and so does a weak link at anything.
So after such a refusal the plainest CONNECT is tried, only to see whether the broker is there. If
it is, the best is tried again, and then each lesser one. The next connection starts from the best.
"""

import enum
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

from gateway.uplinks.base import KeptError
from gateway.uplinks.clients import versions
from gateway.uplinks.servers import BrokerSettings


class Will(enum.Enum):
    """From the best to the plainest."""

    RETAINED = "retained"
    PLAIN = "not retained"
    NONE = "none"


class Refusal(enum.IntEnum):
    """Of several, the highest tells a user the most."""

    VERSION = 1
    """The broker says that it does not speak this one."""
    SILENT = 2
    WILL = 3
    """It gives a reason that the will may have caused."""


class UnwelcomeError(KeptError):
    """The broker may take a CONNECT of another kind."""

    def __init__(self, reason: str, refusal: Refusal = Refusal.VERSION, **details: Any) -> None:
        super().__init__(reason, **details)
        self.refusal = refusal


class OldBrokerError(UnwelcomeError):
    """The broker does not speak this version of MQTT."""


class Dialect(NamedTuple):
    version_5: bool
    will: Will


@dataclass
class Attempt:
    dialect: Dialect
    trial: bool = False
    """If it succeeds, disconnect and go on."""
    refusal: Refusal | None = None
    """For the caller to fill in before it asks for the next."""


class Dialects:
    def __init__(self, version_5: bool = True) -> None:
        self._version_5 = version_5
        """False only once the broker has refused MQTT 5 in so many words."""
        self._last: Dialect | None = None

    def attempts(self, settings: BrokerSettings, has_will: bool) -> Iterator[Attempt]:
        """They end when nothing is left to try. Pass the one that succeeds to `worked`."""
        wills = list(Will) if has_will else [Will.NONE]
        for version_5 in versions(settings, self._version_5):
            yield (best := Attempt(Dialect(version_5, wills[0])))
            if best.refusal is not Refusal.VERSION:
                break
            self._version_5 = not version_5
        else:
            self._version_5 = True
            return
        silent = best.refusal is Refusal.SILENT
        spoken = [True, False] if silent and version_5 and settings.version == "auto" else []
        lesser = [Dialect(each, will) for will in wills for each in spoken or [version_5]][1:]
        if not lesser:
            return
        if self._last in lesser:
            yield Attempt(self._last)
        yield (plainest := Attempt(lesser[-1], trial=True))
        if not plainest.refusal:
            yield from map(Attempt, [best.dialect] * (2 if silent else 1) + lesser)

    def worked(self, attempt: Attempt) -> None:
        self._last = attempt.dialect
