"""Listens to the office, on a connection of its own so that no backlog or refusal holds it up.

What arrives is dealt with apart from that connection, so a command outlasts its loss. A topic that
the broker refuses, or hangs up at, is left for a while, and the others go on.
"""

import asyncio
import functools
import random
from collections import deque
from collections.abc import Awaitable, Callable, Mapping
from typing import Protocol

import structlog

from gateway import tasks
from gateway.config import Config
from gateway.daemon.context import DeviceContext
from gateway.daemon.orders import Orders
from gateway.daemon.port import Port
from gateway.daemon.pushed import Pushed
from gateway.fleet import messages
from gateway.fleet.connection import connected, publish
from gateway.fleet.messages import Result, topic
from gateway.uplinks.base import KeptError
from gateway.uplinks.broker import Broker
from gateway.uplinks.health import REFUSED_DELAYS, STABLE, UNREACHABLE_DELAYS
from gateway.uplinks.memory import Memory
from gateway.uplinks.settings import MqttSettings

log = structlog.get_logger()

WAITING = 32  # commands, and likewise results
REPORT_CHECK = 1.0


class Gateway(Protocol):
    local: Config
    config: Config
    pushed: Pushed
    changing: asyncio.Lock

    @property
    def ports(self) -> Mapping[str, Port]: ...

    async def take_up_pushed(self) -> None: ...


class Remote:
    def __init__(self, gateway: Gateway, context: DeviceContext) -> None:
        assert gateway.local.remote
        uplink = gateway.local.remote.uplink
        settings = gateway.local.uplinks[uplink]
        assert isinstance(settings, MqttSettings)
        self._gateway, self._id, self._settings = gateway, gateway.local.id, settings
        self._client_id = f"{settings.client(self._id, uplink)}-remote"
        self._accepts = gateway.local.remote.configuration
        self._orders = Orders(context, gateway.ports)
        self._commands: asyncio.Queue[tuple[bytes, bool]] = asyncio.Queue(WAITING)
        self._results: deque[Result] = deque(maxlen=WAITING)
        self._desired = self._retained_command = b""
        self._offered, self._to_say = asyncio.Event(), asyncio.Event()
        self._memory = Memory()
        self._refused: dict[str, tuple[float, tasks.Backoff]] = {}
        """For each topic that the broker refuses, when to try it again."""

    async def run(self) -> None:
        try:
            await tasks.race(self._stay_connected(), self._run_commands(), self._configure())
        finally:
            while not self._commands.empty():
                self._orders.turn_away(self._commands.get_nowait()[0], "the gateway is stopping")

    async def _stay_connected(self) -> None:
        complaint = None
        pauses = {False: tasks.Backoff(*UNREACHABLE_DELAYS), True: tasks.Backoff(*REFUSED_DELAYS)}
        while True:
            began, reached, pause = tasks.now(), False, 0.0
            try:
                async with connected(
                    self._settings, self._client_id, memory=self._memory
                ) as broker:
                    reached = True
                    await tasks.race(broker.tend(), self._converse(broker))
            except KeptError as error:
                reached, pause = reached or error.answered, error.retry_after
                if complaint != (complaint := str(error)):
                    log.warning("the office cannot reach this gateway", reason=complaint)
            if tasks.now() - began >= STABLE:
                pauses[reached].reset()
            await asyncio.sleep(pause or pauses[reached].next() * random.uniform(0.5, 1))

    async def _converse(self, broker: Broker) -> None:
        broker.on_message, said = self._hear, None
        unsubscribed = [messages.COMMANDS, *([messages.DESIRED] if self._accepts else [])]
        while True:
            self._to_say.clear()
            for leaf in list(unsubscribed):
                if await self._attempt(broker, topic(self._id, leaf), 0, broker.subscribe):
                    unsubscribed.remove(leaf)
            while self._results:
                result = self._results[0]
                if not await self._say(broker, messages.RESULTS, result.model_dump_json().encode()):
                    break
                if self._results[0] is result:
                    self._results.popleft()
            news = not self._gateway.changing.locked() and (report := self._report()) != said
            if news and await self._say(broker, messages.REPORTED, report, broker.retains):
                said = report
            await tasks.wait(self._to_say, REPORT_CHECK)

    async def _say(self, broker: Broker, leaf: str, payload: bytes, retain: bool = False) -> bool:
        action = functools.partial(publish, broker, payload=payload, retain=retain)
        return await self._attempt(broker, topic(self._id, leaf), len(payload), action)

    async def _attempt(
        self, broker: Broker, name: str, size: int, action: Callable[[str], Awaitable[None]]
    ) -> bool:
        """False if the broker will not have the topic. Raises KeptError if the connection ends."""
        due, delays = self._refused.get(name) or (tasks.now(), tasks.Backoff(*REFUSED_DELAYS))
        if tasks.now() < due or self._memory.suspects.barred(name, size, tasks.now()):
            return False
        try:
            await action(name)
        except KeptError as error:
            await broker.until(lambda: True)  # raises if that was no refusal
            if name not in self._refused:
                log.warning("the office cannot reach this gateway in full", reason=str(error))
            self._refused[name] = tasks.now() + delays.next(), delays
            return False
        self._refused.pop(name, None)
        return True

    def _hear(self, name: str, payload: bytes, retained: bool) -> None:
        payload = payload[: messages.SIZE_LIMIT + 1]
        if not payload:  # a retained message is being deleted
            return
        if name == topic(self._id, messages.DESIRED):
            self._desired = payload
            self._offered.set()
        elif self._commands.full():
            self._answer(self._orders.turn_away(payload, f"{WAITING} commands are waiting"))
        elif not (retained and payload == self._retained_command):  # it comes at each connection
            self._retained_command = payload if retained else self._retained_command
            self._commands.put_nowait((payload, retained))

    async def _run_commands(self) -> None:
        while True:
            payload, retained = await self._commands.get()
            self._answer(await self._orders.carry_out(payload, retained, self._gateway.config))

    def _answer(self, result: Result) -> None:
        self._results.append(result)
        self._to_say.set()

    async def _configure(self) -> None:
        while await self._offered.wait():
            self._offered.clear()
            if self._gateway.pushed.offer(self._desired, self._gateway.local):
                await self._gateway.take_up_pushed()
            self._to_say.set()

    def _report(self) -> bytes:
        granted, gateway = {}, self._gateway
        for name, device in gateway.config.devices.items():
            if device.grants_record:
                port = gateway.ports.get(name)
                event = port and port.context.newest(device.grants_record)
                granted[name] = event.model_dump(mode="json")["parameters"] if event else None
        report = gateway.pushed.report.model_copy(update={"granted": granted})
        return report.model_dump_json().encode()
