"""What a kind of uplink provides, and the three ways in which a delivery ends.

accepted   the server has confirmed it
rejected   the server will not take it: it is set aside, if the server takes others
kept       anything else, raised as KeptError: it stays in the backlog

A `reason` is in the gateway's words, and may be recorded and published. An `answer` is in a
server's or a library's, which may repeat a breath result or a secret, so it stays on this machine.
"""

import asyncio
import enum
import functools
import gzip
from abc import ABC, abstractmethod
from collections.abc import Awaitable, Callable, Sequence
from contextlib import AbstractAsyncContextManager
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, Generic, Protocol, TypeVar

from gateway import tasks
from gateway.errors import GatewayError
from gateway.spool.blocks import Header
from gateway.uplinks.certificates import date_advice
from gateway.uplinks.settings import UplinkSettings

if TYPE_CHECKING:
    from gateway.uplinks.receipts.messages import Check

S = TypeVar("S", bound=UplinkSettings)

SLOWEST_LINK = 2000  # bytes a second; a large message gets this much longer than the timeout

StatusSource = Callable[[], Awaitable[dict[str, Any]]]
Topic = tuple[str, str]
"""A record's device and type, by which a server is likely to allow or refuse it."""


class KeptError(GatewayError):
    """Nothing more can be delivered for now."""

    def __init__(
        self,
        reason: str,
        *,
        answer: str = "",
        answered: bool = False,
        busy: bool = False,
        retry_after: float = 0,
    ) -> None:
        super().__init__(reason)
        self.answer = answer
        self.answered = answered
        """The server was reached and said no, so asking again soon is of little use."""
        self.busy = busy
        """The server works, and only asks for a slower pace."""
        self.retry_after = retry_after


class Verdict(enum.Enum):
    ACCEPTED = "accepted"
    REJECTED = "rejected for what it holds"
    TOO_LARGE = "rejected for its size"
    FORBIDDEN = "rejected for now: worth trying again later"


_ACCEPTED = Verdict.ACCEPTED  # a member is slow to look up, and this one is for every record


@dataclass(slots=True)
class Parcel:
    """One record on its way."""

    header: Header
    line: bytes
    verdict: Verdict | None = None
    reason: str = ""
    answer: str = ""

    @property
    def accepted(self) -> bool:
        return self.verdict is _ACCEPTED

    @property
    def topic(self) -> Topic:
        return self.header.device, self.header.type


def judge(
    parcels: Sequence[Parcel], verdict: Verdict | None, reason: str = "", answer: str = ""
) -> None:
    for parcel in parcels:
        parcel.verdict, parcel.reason, parcel.answer = verdict, reason, answer


class Office(Protocol):
    answered: bool
    obstacle: str | None

    async def ask(self, check: "Check") -> list[tuple[int, int]]: ...


class Transport(ABC, Generic[S]):
    def __init__(self, name: str, settings: S, gateway: str, status: StatusSource) -> None:
        self.name = name
        self.settings = settings
        self.gateway = gateway
        self.status = status
        self.bytes_sent = 0
        self.complaint: str | None = None
        """Something wrong that stops no record."""
        self.office: Office | None = None
        """Where the office itself can be asked what it has."""
        self._takes = functools.lru_cache(maxsize=1024)(settings.takes)

    def wants(self, record: Header, line: bytes) -> bool:
        return self._takes(record.device, record.type)

    def details(self) -> dict[str, Any]:
        """For the status. Its `notes` are sentences on how the server behaves."""
        return {"notes": []}

    @abstractmethod
    def connected(self) -> AbstractAsyncContextManager[None]:
        """Raises KeptError if there is no way through."""

    @abstractmethod
    async def send(self, parcels: Sequence[Parcel]) -> None:
        """Give each parcel its verdict as it becomes known, or raise KeptError.

        It may stop at a rejection, and is then offered the rest again. Two calls may be under way
        at once, so that an alarm never waits for a batch.
        """

    def refusal(self, rejected: Parcel) -> KeptError:
        """What a rejection means when the server accepts nothing else either."""
        return KeptError(rejected.reason, answer=rejected.answer, answered=True)

    async def tend(self) -> None:
        """Look after the connection, and raise KeptError when it is lost."""
        await tasks.forever()


def json_lines(parcels: Sequence[Parcel]) -> bytes:
    return b"\n".join([*(parcel.line for parcel in parcels), b""])


async def compressed(text: bytes) -> bytes:
    """A large batch takes milliseconds, which the event loop does not have."""
    work = functools.partial(gzip.compress, text, compresslevel=6, mtime=0)
    return await asyncio.to_thread(work) if len(text) > 50_000 else work()


def tls_advice(error: BaseException) -> str:
    if problem := getattr(error, "verify_message", None):
        advice = date_advice(error) or "check `tls.ca` and the url's host"
        return f"the server's certificate is not trusted: {problem}; {advice}"
    return f"TLS failed: {getattr(error, 'reason', None) or error}; check the port and `tls.cert`"
