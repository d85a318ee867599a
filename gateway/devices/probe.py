"""What a protocol provides so that `gateway scan` can find its devices.

A probe is a party that talks to a stranger. Its `handle` sees the port's traffic whenever the line
is at one of its rates, whichever probe is asking, and sets `recognised` on a frame that only its
device sends. Whatever it sends must change nothing, in its own device or in any other.
"""

import asyncio
import itertools
import re
from abc import abstractmethod
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, ClassVar, TypeVar

from pydantic import BeforeValidator

from gateway.links import Link
from gateway.links.address import Parity
from gateway.settings import Settings
from gateway.wire import Party

F = TypeVar("F")

MOST_NUMBERS = 1000  # in one range; each costs a request and a wait


@dataclass(frozen=True)
class Sighting:
    """What a probe has learned. Its texts may quote the device, and are escaped where shown."""

    details: Sequence[str] = ()
    """Short facts, such as a serial number."""
    settings: Mapping[str, Any] = field(default_factory=dict)
    """For its block of the configuration, besides the driver, the port and the rate found."""
    notes: Sequence[str] = ()
    """Sentences about what the installer should know or check."""


class Probe(Party[F]):
    Options: ClassVar[type[Settings]] = Settings
    title: ClassVar[str]
    """What the device is, such as `MD30 road sensor`."""
    name: ClassVar[str]
    """What to call it in a configuration, such as `road`."""
    rates: ClassVar[tuple[int, ...]]
    """The usual one first. With none, it is looked for over TCP only."""
    parity: ClassVar[Parity] = "none"
    sweeps: ClassVar[bool] = False
    """Whether `call` runs through addresses. An address can be any byte, and so another protocol's
    acknowledgement: such probes ask after the others have had their turn at that rate."""
    easily_misled: ClassVar[bool] = False
    """Whether a stray byte can mean something to the device. It is then asked for first."""

    def __init__(self, link: Link, options: Any, patience: float = 1.0) -> None:
        self.options = options
        self.patience = patience
        self.recognised = asyncio.Event()
        super().__init__(link)

    async def call(self) -> None:
        """Ask whether such a device is there. Cancelled as soon as any device is recognised."""

    async def call_again(self) -> None:
        """The last try, at the usual rate. It may take longer than `call`."""
        await self.call()

    @abstractmethod
    async def survey(self) -> Sighting:
        """Once the device is recognised, find out what its configuration needs."""

    async def pause(self, seconds: float) -> None:
        await asyncio.sleep(seconds * self.patience)

    async def send_each(self, requests: Iterable[bytes], spacing: float, wait: float) -> None:
        """Send requests `spacing` apart, and wait for late replies, which all go to `handle`."""
        for request in requests:
            self.wire.send(request)
            await self.pause(spacing)
        await self.pause(wait)


def numbers_between(lowest: int, highest: int) -> BeforeValidator:
    """Put on a tuple of integers, so that it is typed as `1-8,12`."""

    def parse(typed: object) -> object:
        if not isinstance(typed, str):
            return typed
        numbers: set[int] = set()
        for part in typed.split(","):
            span = re.fullmatch(r"\s*([0-9]{1,9})(?:\s*-\s*([0-9]{1,9}))?\s*", part)
            if not span or not lowest <= int(span[1]) <= int(span[2] or span[1]) <= highest:
                raise ValueError(f"write numbers from {lowest} to {highest}, such as 1-8,12")
            numbers.update(range(int(span[1]), int(span[2] or span[1]) + 1))
        if len(numbers) > MOST_NUMBERS:
            raise ValueError(f"too many to ask for; write up to {MOST_NUMBERS} numbers")
        return tuple(sorted(numbers))

    return BeforeValidator(parse)


def spans(numbers: Iterable[int]) -> str:
    """Numbers as they are typed: `1-8,12`."""
    runs = itertools.groupby(enumerate(sorted(numbers)), lambda pair: pair[1] - pair[0])
    members = ([number for _, number in run] for _, run in runs)
    return ",".join(f"{run[0]}-{run[-1]}" if run[1:] else str(run[0]) for run in members)
