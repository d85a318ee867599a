"""The MQTT uplink: topics, batches, the retained status, and what the broker's answers mean."""

import asyncio
import contextlib
import functools
import json
from collections import Counter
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
from gateway.uplinks.receipts.line import Line
from gateway.uplinks.settings import MqttSettings

STATUS_CHECK = 5.0  # a change of a link's state is published within this
PACKET_OVERHEAD = 12  # bytes around a topic and payload
TCP_OVERHEAD = 110  # its segment and the confirming one, as far as a rate limit is concerned
HANG_UPS = 3  # in a row at one large message, before its size is taken to be the cause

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
        self._longest_confirmed = 0
        self._hang_ups = Counter[int]()
        """By the size of the largest message that was unconfirmed at the time."""

    @contextlib.asynccontextmanager
    async def connected(self) -> AsyncIterator[None]:
        while True:
            async with self._connection() as self._broker:
                if not self._line or await self._line.open(self._broker):
                    await self._publish_status(await self.status())
                    yield
                    return

    @contextlib.asynccontextmanager
    async def _connection(self) -> AsyncIterator[Broker]:
        client_id = self.settings.client(self.gateway, self.name)
        will = json.dumps({"id": self.gateway, "state": "offline"}).encode()
        topic, had_5 = f"{self._root}/status", self._version_5
        try:
            async with connected(self.settings, client_id, topic, will, had_5) as broker:
                self._version_5 = broker.version_5
                if had_5 and not self._version_5:
                    structlog.get_logger().warning(
                        "the broker speaks only MQTT 3.1.1, which cannot report a refused publish",
                        uplink=self.name,
                    )
                yield broker
        except KeptError:
            if self._line:
                self._line.unreachable()
            raise

    async def tend(self) -> None:
        await tasks.race(self._broker.tend(), self._keep_status())

    async def send(self, parcels: Sequence[Parcel]) -> None:
        if self.settings.batch:
            messages = [(f"{self._root}/batches", await compressed(json_lines(parcels)), parcels)]
        else:
            messages = [(self._topic(parcel), parcel.line, [parcel]) for parcel in parcels]
        unconfirmed: dict[int, int] = {}
        refusals: list[str] = []
        urgent = any(parcel.header.alarm for parcel in parcels)

        def confirm(index: int, reason: ReasonCode) -> None:
            size, (topic, _, carried) = unconfirmed.pop(index), messages[index]
            if not reason.is_failure:
                self._longest_confirmed = max(self._longest_confirmed, size)
                judge(carried, Verdict.ACCEPTED)
                return
            text = f"the broker refused {topic}: {reason}"
            judge(carried, _VERDICTS.get(reason.value), text)
            if reason.value not in _VERDICTS:
                refusals.append(text)

        try:
            for index, (topic, payload, carried) in enumerate(messages):
                size = len(topic) + len(payload) + PACKET_OVERHEAD
                if not self._judged_by_size(size, carried):
                    confirmation = functools.partial(confirm, index)
                    await self._broker.publish(topic, payload, confirmation, urgent=urgent)
                    unconfirmed[index] = size
                    self.bytes_sent += size + TCP_OVERHEAD
            await self._broker.until(lambda: not unconfirmed)
        finally:
            largest = max(unconfirmed.values(), default=0)
            if self._broker.hung_up and largest > self._longest_confirmed:
                self._hang_ups = Counter({largest: self._hang_ups[largest] + 1})
        if refusals:
            raise KeptError(refusals[0], answered=True)

    def _judged_by_size(self, size: int, carried: Sequence[Parcel]) -> bool:
        """A broker ends the connection at a message that is too large, with or without warning."""
        if size > (limit := self._broker.longest_packet):
            judge(
                carried, Verdict.TOO_LARGE, f"{size} bytes are over the broker's limit of {limit}"
            )
        elif self._hang_ups[size] >= HANG_UPS:
            self._hang_ups.clear()
            # A weak link does the same, so a single record is tried again later.
            verdict = Verdict.TOO_LARGE if len(carried) > 1 else Verdict.FORBIDDEN
            judge(carried, verdict, f"the connection keeps ending at a message of {size} bytes")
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
            if tasks.now() >= due - 0.1 or _states(status) != states:
                due, states = tasks.now() + self.settings.status_every, _states(status)
                await self._publish_status(status)

    async def _publish_status(self, status: dict[str, Any]) -> None:
        topic = f"{self._root}/status"
        payload = json.dumps({"state": "online"} | status, separators=(",", ":")).encode()
        size = len(topic) + len(payload) + PACKET_OVERHEAD

        def confirm(reason: ReasonCode) -> None:
            self.complaint = f"the broker refused {topic}: {reason}" if reason.is_failure else None
            self._longest_confirmed = max(self._longest_confirmed, size)

        if size > self._broker.longest_packet:
            self.complaint = "the status is over the broker's size limit"
        else:
            await self._broker.publish(topic, payload, confirm, retain=True)
            self.bytes_sent += size + TCP_OVERHEAD


def _states(status: dict[str, Any]) -> object:
    links = [device["state"] for device in status["devices"].values()]
    return (
        links,
        status["spool"]["fault"],
        status["position"] is None,
        status["accepts_configuration"],
    )
