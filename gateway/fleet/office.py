"""The office's end: who is out there, pushing a configuration, and sending a command."""

import asyncio
import contextlib
import json
import secrets
from collections.abc import AsyncIterator, Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import Any

from pydantic import ValidationError

from gateway import tasks
from gateway.config.vehicle import digest
from gateway.errors import GatewayError, InputError
from gateway.fleet import messages
from gateway.fleet.connection import connected, publish
from gateway.fleet.messages import Order, Presence, Report, Result, topic
from gateway.uplinks.broker import Broker
from gateway.uplinks.servers import BrokerSettings

QUIET = 1.0  # seconds; nothing marks the last retained message
LONGEST_SURVEY = 60.0
LOOKUPS = 45  # subscriptions at once, since AWS IoT allows a connection 50
GATEWAY_LIMIT = 100_000
OFFLINE_GRACE = 3.0
ANSWER_GRACE = 30.0  # for a command that starts just before it expires

_RETAINED = messages.STATUS, messages.DESIRED, messages.REPORTED


@dataclass
class Member:
    """What the broker retains about one gateway."""

    id: str
    online: bool | None = None
    accepts: bool | None = None
    desired: dict[str, Any] | None = None
    report: Report | None = None

    def standing(self) -> tuple[str, str]:
        """One word on its configuration, and why."""
        report, wanted = self.report, self.desired
        if wanted is None:
            return "local" if not (report and report.revision) else "differs", "nothing is pushed"
        if self.accepts is False or (report and not report.accepts):
            return "differs", "its file does not allow `remote.configuration`"
        if report and report.refused and report.refused.digest == digest(wanted):
            return "refused", report.refused.reason
        if not report or report.digest != digest(wanted):
            if report and report.revision == wanted.get("revision"):
                return "differs", "it has other contents under this revision"
            return "behind", f"{wanted.get('revision')} is waiting"
        shortfalls = list(_shortfalls(report))
        silent = [f"{name} has not answered" for name, got in report.granted.items() if got is None]
        return "differs" if shortfalls else "current", "; ".join(shortfalls + silent)


def _shortfalls(report: Report) -> Iterable[str]:
    for spreader, grants in report.granted.items():
        for grant in grants or ():
            if grant.get("status") == "refused":
                yield f"{spreader} lacks {grant.get('name')}"
            elif grant.get("status") == "granted" and not grant.get("interval_granted"):
                yield f"{spreader} gives {grant.get('name')} at interval {grant.get('interval')}"


class Fleet:
    def __init__(self, broker: Broker) -> None:
        self.members: dict[str, Member] = {}
        self._broker = broker
        self._news = asyncio.Event()
        self._retained: set[str] = set()
        """The topics whose retained message has come."""
        self._results: dict[tuple[str, str | None], asyncio.Future[Result]] = {}
        broker.on_message = self._hear

    async def survey(self, named: Iterable[str] = ()) -> None:
        """One topic at a time, since a broker queues only so many messages for a client.

        RabbitMQ and AWS IoT give a wildcard no retained messages, so those that are `named` are
        also asked for by name. If none came at all, so are those that have spoken meanwhile.
        """
        deadline = tasks.now() + LONGEST_SURVEY
        for leaf in _RETAINED:
            await self._broker.subscribe(topic("+", leaf))
            await self._quiet(deadline)
        ids = sorted({*named, *(() if self._retained else self.members)})
        topics = [topic(each, leaf) for each in ids for leaf in _RETAINED]
        unheard = [each for each in topics if each not in self._retained]
        while unheard:
            some, unheard = unheard[:LOOKUPS], unheard[LOOKUPS:]
            for each in some:
                await self._broker.subscribe(each)
            await self._quiet(tasks.now() + LONGEST_SURVEY)
            for each in some if unheard else ():
                self._broker.unsubscribe(each)

    async def _quiet(self, deadline: float) -> None:
        while await tasks.wait(self._news, QUIET) and tasks.now() < deadline:
            self._news.clear()
        await self._broker.until(lambda: True)  # raises if the quiet was a lost connection

    async def push(self, gateways: Sequence[str], typed: dict[str, Any], patience: float) -> None:
        """After a survey. Waits a while for those that are online to say what they made of it."""
        payload = json.dumps(typed, separators=(",", ":")).encode()
        messages.parse(payload)
        members = [self.members.setdefault(each, Member(each)) for each in gateways]
        # As they are now: to take up a push, a gateway may reconnect, and be offline for a moment.
        awaited = [each for each in members if each.online and each.accepts and each.report]
        await asyncio.gather(
            *(
                publish(self._broker, topic(each, messages.DESIRED), payload, True)
                for each in gateways
            )
        )
        for member in members:
            member.desired = typed
        await self._wait(lambda: all(map(_has_answered, awaited)), patience)

    async def send(self, gateway: str, order: Order, lifetime: float) -> Result:
        result: asyncio.Future[Result] = asyncio.Future()
        self._results[gateway, order.id] = result
        await self._broker.subscribe(topic(gateway, messages.RESULTS))
        await self._broker.subscribe(topic(gateway, messages.STATUS))
        await publish(
            self._broker, topic(gateway, messages.COMMANDS), order.model_dump_json().encode()
        )

        def offline() -> bool:
            return gateway in self.members and self.members[gateway].online is False

        await self._wait(result.done, OFFLINE_GRACE)  # its status may be behind the times
        await self._wait(lambda: result.done() or offline(), lifetime + ANSWER_GRACE)
        if not result.done():
            why = "is offline" if offline() else "has not answered; is `remote` set in its file?"
            if gateway not in self.members:
                why = "has never been seen by the broker; check the id"
            trace = f"If the command began, it left a record with the remote_id {order.id}."
            raise GatewayError(f"{gateway} {why}\n{trace}")
        return result.result()

    async def _wait(self, condition: Callable[[], bool], seconds: float) -> None:
        with contextlib.suppress(TimeoutError):
            async with asyncio.timeout(seconds):
                await self._broker.until(condition)

    def _hear(self, name: str, payload: bytes, retained: bool) -> None:
        """A gateway can write anything on its own topics, and that must not hide the others."""
        _, gateway, leaf = name.split("/", 2)
        if gateway not in self.members and len(self.members) >= GATEWAY_LIMIT:
            return
        member = self.members.setdefault(gateway, Member(gateway))
        if retained and leaf in _RETAINED:
            self._retained.add(name)
            self._news.set()
        with contextlib.suppress(InputError, ValidationError):
            if leaf == messages.STATUS:
                presence = Presence.model_validate_json(payload)
                member.online = presence.state == "online"
                member.accepts = presence.accepts_configuration
            elif leaf == messages.DESIRED:
                member.desired = messages.parse(payload)
            elif leaf == messages.REPORTED:
                member.report = Report.model_validate_json(payload)
            else:
                result = Result.model_validate_json(payload)
                if (waiting := self._results.get((gateway, result.id))) and not waiting.done():
                    waiting.set_result(result)


def _has_answered(member: Member) -> bool:
    report, wanted = member.report, digest(member.desired)
    if not (member.online and report):
        return False
    if report.digest == wanted:
        return None not in report.granted.values()
    return bool(report.refused and report.refused.digest == wanted)


@contextlib.asynccontextmanager
async def fleet_at(settings: BrokerSettings) -> AsyncIterator[Fleet]:
    async with connected(settings, f"fleet-{secrets.token_hex(6)}") as broker:
        tending = asyncio.create_task(broker.tend())
        try:
            yield Fleet(broker)
        finally:
            await tasks.cancel([tending])
