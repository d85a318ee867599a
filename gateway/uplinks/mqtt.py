"""The MQTT uplink: topics, batches, the retained status, and what the broker's answers mean."""

import asyncio
import contextlib
import functools
import json
from collections.abc import AsyncIterator, Sequence
from typing import Any

import structlog
from paho.mqtt.reasoncodes import ReasonCode

from gateway import tasks
from gateway.uplinks.base import (
    KeptError,
    Parcel,
    StatusSource,
    Transport,
    Verdict,
    compressed,
    json_lines,
    judge,
)
from gateway.uplinks.broker import Broker, connected
from gateway.uplinks.memory import Memory
from gateway.uplinks.receipts.line import Line
from gateway.uplinks.settings import MqttSettings
from gateway.uplinks.suspects import HANG_UPS
from gateway.uplinks.window import QUOTA_EXCEEDED

__all__ = ["HANG_UPS", "MqttTransport"]

STATUS_CHECK = 5.0  # a change of a link's state is published within this
STATUS_TRIES = 5  # that far apart, if the broker's rate limit turns it away
PACKET_OVERHEAD = 12  # bytes around a topic and payload
TCP_OVERHEAD = 110  # its segment and the confirming one, as far as a rate limit is concerned
NO_SUBSCRIBER = 0x10  # a confirmation, since EMQX says it also when a rule has stored the message

_VERDICTS = {
    0x87: Verdict.FORBIDDEN,
    0x90: Verdict.REJECTED,
    0x95: Verdict.TOO_LARGE,
    0x99: Verdict.REJECTED,
}


class MqttTransport(Transport[MqttSettings]):
    _broker: Broker

    def __init__(self, name: str, settings: MqttSettings, gateway: str, status: StatusSource):
        super().__init__(name, settings, gateway, status)
        self._root = f"gateway/{gateway}"
        self._line = self.office = Line(gateway, self._count) if settings.receipts else None
        self._version_5 = settings.version != "3.1.1"
        self._memory = Memory()
        self._retains = True
        self._unmatched, self._last_unmatched = 0, False
        self._status_owed, self._status_misses = False, 0

    def details(self) -> dict[str, Any]:
        notes = []
        if self._last_unmatched:
            notes.append("the broker has no subscriber for the records; is the collector running?")
        if rate := self._memory.pace.rate:
            notes.append(f"the broker limits the rate; sending up to {rate:.3g} messages a second")
        if not self._retains:
            notes.append("the broker does not retain the status")
        return {"notes": notes, "no_subscriber": self._unmatched}

    @contextlib.asynccontextmanager
    async def connected(self) -> AsyncIterator[None]:
        """A hang-up at the receipts' topics is no outage: `Line` soon leaves them alone."""
        line = self._line
        while True:
            async with self._connection() as broker:
                self._broker, ready = broker, False
                try:
                    if line:
                        await line.open(broker)
                    await self._publish_status(await self.status())
                    ready = True
                    yield
                    return
                except KeptError as error:
                    if not (line and line.takes_blame(each.topic for each in broker.hung_up_at)):
                        raise
                    if ready:
                        text = "the broker hung up at a topic for receipts; check its access list"
                        raise KeptError(text, answered=True, busy=True) from error

    @contextlib.asynccontextmanager
    async def _connection(self) -> AsyncIterator[Broker]:
        client_id = self.settings.client(self.gateway, self.name)
        will = json.dumps({"id": self.gateway, "state": "offline"}).encode()
        topic, memory, broker = f"{self._root}/status", self._memory, None
        try:
            async with connected(self.settings, client_id, topic, will, memory=memory) as broker:
                if self._version_5 and not broker.version_5:
                    structlog.get_logger().warning(
                        "the broker speaks only MQTT 3.1.1, which cannot report a refused publish",
                        uplink=self.name,
                    )
                self._version_5, self._retains = broker.version_5, broker.retains
                broker.on_repeat = self._count
                yield broker
        except KeptError:
            if self._line and not broker:
                self._line.unreachable()
            raise

    async def tend(self) -> None:
        await tasks.race(self._broker.tend(), self._keep_status())

    async def send(self, parcels: Sequence[Parcel]) -> None:
        if self.settings.batch:
            messages = [(f"{self._root}/batches", await compressed(json_lines(parcels)), parcels)]
        else:
            messages = [(self._topic(parcel), parcel.line, [parcel]) for parcel in parcels]
        unconfirmed: set[int] = set()
        refusals: list[str] = []
        urgent = any(parcel.header.alarm for parcel in parcels)

        def confirm(index: int, reason: ReasonCode) -> None:
            unconfirmed.remove(index)
            topic, _, carried = messages[index]
            if not reason.is_failure:
                self._last_unmatched = reason.value == NO_SUBSCRIBER
                self._unmatched += len(carried) * self._last_unmatched
                judge(carried, Verdict.ACCEPTED)
                return
            text = f"the broker refused {topic}: {reason}"
            judge(carried, _VERDICTS.get(reason.value), text)
            if reason.value not in _VERDICTS:
                refusals.append(text)

        for index, (topic, payload, carried) in enumerate(messages):
            if not self._judged_unsent(topic, payload, carried):
                confirmation = functools.partial(confirm, index)
                await self._broker.publish(topic, payload, confirmation, urgent=urgent)
                unconfirmed.add(index)
                self._count(len(topic) + len(payload))
        await self._broker.until(lambda: not unconfirmed)
        if refusals:
            raise KeptError(refusals[0], answered=True)

    def _judged_unsent(self, topic: str, payload: bytes, carried: Sequence[Parcel]) -> bool:
        """What would end the connection, by the broker's word or by experience, stays here."""
        size, suspects = len(topic) + len(payload) + PACKET_OVERHEAD, self._memory.suspects
        if size > (limit := self._broker.longest_packet):
            judge(
                carried, Verdict.TOO_LARGE, f"{size} bytes are over the broker's limit of {limit}"
            )
        elif bar := suspects.barred(topic, len(payload), tasks.now()):
            # A weak link does the same, so a single record is tried again later.
            verdict = Verdict.TOO_LARGE if bar.for_size and len(carried) > 1 else Verdict.FORBIDDEN
            judge(carried, verdict, bar.reason)
            if verdict is Verdict.TOO_LARGE:  # its halves get a hearing of their own
                suspects.clear(topic, len(payload))
        return carried[0].verdict is not None

    def _count(self, size: int) -> None:
        self.bytes_sent += size + PACKET_OVERHEAD + TCP_OVERHEAD

    def _topic(self, parcel: Parcel) -> str:
        return f"{self._root}/records/{parcel.header.device}/{parcel.header.type.replace('.', '/')}"

    async def _keep_status(self) -> None:
        due, states = tasks.now() + self.settings.status_every, _states(await self.status())
        while True:
            await asyncio.sleep(min(STATUS_CHECK, self.settings.status_every))
            status = await self.status()
            if tasks.now() >= due - 0.1 or _states(status) != states or self._status_owed:
                due, states = tasks.now() + self.settings.status_every, _states(status)
                await self._publish_status(status)

    async def _publish_status(self, status: dict[str, Any]) -> None:
        topic = f"{self._root}/status"
        payload = json.dumps({"state": "online"} | status, separators=(",", ":")).encode()
        self._status_owed = False

        def confirm(reason: ReasonCode) -> None:
            missed = reason.value == QUOTA_EXCEEDED.value
            self._status_misses = self._status_misses + 1 if missed else 0
            self._status_owed = 0 < self._status_misses < STATUS_TRIES
            if missed and not self._status_owed:
                self.complaint = f"the broker keeps turning away {topic}"
            elif not missed:
                refusal = f"the broker refused {topic}: {reason}"
                self.complaint = refusal if reason.is_failure else None

        if len(topic) + len(payload) + PACKET_OVERHEAD > self._broker.longest_packet:
            self.complaint = "the status is over the broker's size limit"
        elif bar := self._memory.suspects.barred(topic, len(payload), tasks.now()):
            self.complaint = bar.reason
        else:
            await self._broker.publish(topic, payload, confirm, retain=True, urgent=True, once=True)
            self._count(len(topic) + len(payload))


def _states(status: dict[str, Any]) -> object:
    links = [device["state"] for device in status["devices"].values()]
    return (
        links,
        status["spool"]["fault"],
        status["position"] is None,
        status["accepts_configuration"],
    )
