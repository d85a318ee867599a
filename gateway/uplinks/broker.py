"""One connection to an MQTT broker: paho's client, driven by the event loop.

paho is used directly because only its own callback gives the reason with which a broker refuses a
publish. It keeps nothing: a lost connection is discarded, and the spool has what was unconfirmed.
"""

import asyncio
import contextlib
import functools
import math
import socket
import ssl
from collections.abc import AsyncIterator, Callable
from typing import Any

import paho.mqtt.client as paho
from paho.mqtt.packettypes import PacketTypes
from paho.mqtt.properties import Properties
from paho.mqtt.reasoncodes import ReasonCode
from paho.mqtt.subscribeoptions import SubscribeOptions

from gateway import tasks
from gateway.uplinks import clients
from gateway.uplinks.base import KeptError, tls_advice
from gateway.uplinks.clients import UNSUPPORTED_VERSION
from gateway.uplinks.dialects import OldBrokerError, Refusal, UnwelcomeError, Will
from gateway.uplinks.memory import AT_A_TOPIC, FORBIDDING, KEEPALIVE_TIMEOUT, Memory
from gateway.uplinks.servers import BrokerSettings
from gateway.uplinks.suspects import Sent
from gateway.uplinks.window import Confirmation, Message, Window

CONNECT_TIMEOUT = 15.0
TICK = 1.0
REVIEW = 0.25  # between looks for dropped messages, while any is unanswered
LONGEST_PACKET = 2**28 - 1
LONGEST_RECEIVED = 1_000_000  # bytes; only MQTT 5 can ask a broker to keep to it

_CLOSED_AT_ONCE = (
    "the broker closed the connection at once; "
    "check the port, mqtt:// against mqtts://, and the client certificate"
)

_WILL_REFUSALS = *FORBIDDING, 0x9A  # the last: it retains nothing


class Broker:
    def __init__(
        self,
        settings: BrokerSettings,
        client_id: str,
        version_5: bool,
        memory: Memory | None = None,
    ) -> None:
        self.longest_packet = LONGEST_PACKET
        self.retains = True
        self.hung_up = False
        """Whether it was the broker's side that ended the connection."""
        self.hung_up_at: list[Sent] = []
        """What may have made it do so."""
        self.on_message: Callable[[str, bytes, bool], None] = lambda topic, payload, retained: None
        self.on_repeat: Callable[[int], None] = lambda size: None
        """Is told the bytes of the topic and payload of each message that goes again."""
        self._settings, self._client_id = settings, client_id
        self.version_5 = version_5
        self._memory = memory or Memory()
        self._subscribing: dict[int | None, str] = {}
        self._subscribed: dict[int, ReasonCode] = {}
        self._loop = asyncio.get_running_loop()
        self._began = tasks.now()
        self._accepted = False
        self._failure: KeptError | None = None
        self._changed = asyncio.Event()
        self._descriptor: int | None = None
        self._timer: asyncio.TimerHandle | None = None
        self._timer_due = math.inf
        self._client = client = clients.new_client(settings, client_id, version_5)
        client.max_inflight_messages = 0  # the window is ours, so that an alarm gets the next place
        client.connect_timeout = min(settings.timeout, CONNECT_TIMEOUT)
        forget = functools.partial(clients.forget, client)
        self._window = Window(settings.window, settings.timeout, self._memory.pace, forget)

    async def connect(
        self, will_topic: str | None = None, will: bytes = b"", kind: Will = Will.RETAINED
    ) -> None:
        client, server = self._client, self._settings.server
        if will_topic:
            self.retains = kind is Will.RETAINED  # or nothing would ever replace "online"
        if will_topic and kind is not Will.NONE:
            client.will_set(will_topic, will, qos=1, retain=self.retains)
        try:
            connection = await tasks.in_thread(self._open)
        except ssl.SSLError as error:
            raise KeptError(tls_advice(error), answered=True) from error
        except ValueError as error:
            raise KeptError(str(error), answered=True) from error
        except OSError as error:
            raise KeptError(f"cannot reach {server}: {error.strerror or error}") from error
        client.on_connect, client.on_publish = self._on_connect, self._on_publish
        client.on_disconnect, client.on_subscribe = self._on_disconnect, self._on_subscribe
        client.on_message = lambda _, __, got: self.on_message(
            got.topic, bytes(got.payload), got.retain
        )
        client.on_socket_close = lambda *_: self._unwatch()
        clients.read_to_the_end(client)
        self._descriptor, self._began = connection.fileno(), tasks.now()
        self._loop.add_reader(self._descriptor, self._read)
        self._write()
        try:
            async with asyncio.timeout(client.connect_timeout):
                await self.until(lambda: self._accepted)
        except TimeoutError:
            raise KeptError(f"{server} does not answer as an MQTT broker") from None

    async def publish(
        self,
        topic: str,
        payload: bytes,
        confirm: Confirmation,
        *,
        retain: bool = False,
        urgent: bool = False,
        once: bool = False,
    ) -> None:
        """Returns once the message is on its way, which takes a free place in the window.

        If the broker's rate limit turns it away, it goes again, unless `once` is set.
        """
        message = Message(topic, payload, confirm, retain and self.retains, urgent, once)
        message.alone = self._memory.suspects.holds(topic, len(payload))
        self._window.urgent_waiting += urgent
        try:
            await self.until(lambda: self._admits(message))
        finally:
            self._window.urgent_waiting -= urgent
            if urgent:
                self._announce()
        self._send(message)

    async def subscribe(self, topic: str) -> None:
        """Under MQTT 5, a retained message is marked as such even when it comes live."""
        options = SubscribeOptions(qos=1, retainAsPublished=True)
        _, mid = self._client.subscribe([(topic, options)] if self.version_5 else [(topic, 1)])
        self._subscribing[mid] = topic
        self._watch_writes()
        try:
            async with asyncio.timeout(self._settings.timeout):
                await self.until(lambda: mid in self._subscribed)
        except TimeoutError:
            self._subscribing.pop(mid, None)
            raise KeptError("the broker does not answer a subscription", answered=True) from None
        if (reason := self._subscribed.pop(mid or 0)).is_failure:
            raise KeptError(f"the broker refused to send {topic}: {reason}", answered=True)

    def unsubscribe(self, topic: str) -> None:
        self._client.unsubscribe(topic)
        self._watch_writes()

    async def until(self, condition: Callable[[], bool]) -> None:
        """Wait for something that the broker's answers bring about, or raise KeptError."""
        while self._failure or not condition():
            if self._failure:
                raise self._failure
            await self._changed.wait()

    async def tend(self) -> None:
        while True:
            if self._failure:
                raise self._failure
            await asyncio.sleep(TICK)
            self._client.loop_misc()
            self._watch_writes()
            if failure := self._window.failure(tasks.now()):
                self._fail(failure)

    def leave(self) -> None:
        """With a DISCONNECT, so that the broker discards the last will."""
        self._client.on_disconnect = None
        self._client.disconnect()

    def close(self) -> None:
        """Without a DISCONNECT, so that the broker publishes the last will."""
        if self._timer:
            self._timer.cancel()
        if self._descriptor is not None:
            self._unwatch()
            self._client.on_socket_close = None
            if connection := self._client.socket():
                connection.close()

    def _admits(self, message: Message) -> bool:
        if self._window.admits(message, now := tasks.now()):
            return True
        self._plan_review(now)
        return False

    def _send(self, message: Message) -> None:
        sent = self._client.publish(message.topic, message.payload, qos=1, retain=message.retain)
        self._window.sent(message, sent.mid, now := tasks.now())
        self._plan_review(now)
        self._watch_writes()

    def _send_again(self) -> None:
        while not self._failure and (message := self._window.repeat(tasks.now())):
            self._send(message)
            self.on_repeat(len(message.topic) + len(message.payload))
        if self._window.busy:
            self._plan_review(tasks.now())

    def _plan_review(self, now: float) -> None:
        turn = self._memory.pace.due
        due = min(now + REVIEW, turn if turn > now else math.inf)
        if due < self._timer_due and self._descriptor is not None:
            if self._timer:
                self._timer.cancel()
            self._timer_due = due
            self._timer = self._loop.call_later(due - now + 1e-3, self._review)

    def _review(self) -> None:
        self._timer_due = math.inf
        for message in self._window.expire(tasks.now()):
            self._memory.suspects.clear(message.topic, len(message.payload))
        self._send_again()
        self._announce()

    def _open(self) -> socket.socket:
        limits = Properties(PacketTypes.CONNECT)  # type: ignore[no-untyped-call]
        limits.MaximumPacketSize = LONGEST_RECEIVED
        properties = limits if self.version_5 else None
        if connection := clients.open_socket(self._client, self._settings, properties=properties):
            return connection
        raise UnwelcomeError(_CLOSED_AT_ONCE, Refusal.SILENT)

    def _read(self) -> None:
        try:
            self._client.loop_read()
            while clients.has_decrypted_bytes(self._client):
                self._client.loop_read()
        except Exception as error:  # paho raises all sorts at a packet that it cannot parse
            if not self.hung_up:
                self._ended(None)
            reason = "the broker's answer cannot be read"
            self._fail(KeptError(reason, answer=repr(error), answered=True))
            self.close()
        self._send_again()
        self._watch_writes()
        self._announce()

    def _write(self) -> None:
        self._client.loop_write()
        if self._descriptor is not None and not self._client.want_write():
            self._loop.remove_writer(self._descriptor)
        self._watch_writes()

    def _watch_writes(self) -> None:
        if self._descriptor is not None and self._client.want_write():
            self._loop.add_writer(self._descriptor, self._write)

    def _unwatch(self) -> None:
        if self._descriptor is not None:
            self._loop.remove_reader(self._descriptor)
            self._loop.remove_writer(self._descriptor)
            self._descriptor = None

    def _on_connect(
        self, _: Any, __: Any, ___: Any, reason: ReasonCode, properties: Properties | None
    ) -> None:
        if reason.is_failure:
            text = f"the broker refused the connection: {clients.explain_refusal(reason)}"
            if reason.value in _WILL_REFUSALS:
                self._fail(UnwelcomeError(text, Refusal.WILL, answered=True))
            kind = OldBrokerError if reason.value == UNSUPPORTED_VERSION else KeptError
            self._fail(kind(text, answered=True))
        elif getattr(properties, "MaximumQoS", 1) < 1:
            self._fail(
                KeptError("the broker allows only QoS 0, which confirms nothing", answered=True)
            )
        self._accepted = not self._failure
        window = self._window
        window.broker_limit = getattr(properties, "ReceiveMaximum", window.broker_limit)
        window.round_trip = tasks.now() - self._began
        self.longest_packet = getattr(properties, "MaximumPacketSize", LONGEST_PACKET)
        self.retains &= bool(getattr(properties, "RetainAvailable", True))

    def _on_subscribe(self, _: Any, __: Any, mid: int, reasons: list[ReasonCode], ___: Any) -> None:
        self._subscribed[mid] = reasons[0]
        if topic := self._subscribing.pop(mid, None):
            self._memory.answered(Sent(topic), reasons[0])

    def _on_publish(self, _: Any, __: Any, mid: int, reason: ReasonCode, ___: Any) -> None:
        if message := self._window.answered(mid, reason, tasks.now()):
            self._memory.answered(Sent(message.topic, len(message.payload)), reason)

    def _on_disconnect(
        self, _: Any, __: Any, flags: paho.DisconnectFlags, reason: ReasonCode, ___: Any
    ) -> None:
        stated = flags.is_disconnect_packet_from_server
        if self._accepted:
            self._fail(self._ended(reason if stated or reason.value == KEEPALIVE_TIMEOUT else None))
        elif reason.value == UNSUPPORTED_VERSION:
            self._fail(OldBrokerError("the broker does not speak this version of MQTT"))
        elif stated:
            self._fail(KeptError(f"the broker ended the connection: {reason}", answered=True))
        else:
            self._fail(UnwelcomeError(_CLOSED_AT_ONCE, Refusal.SILENT))
        self.hung_up = True

    def _ended(self, reason: ReasonCode | None) -> KeptError:
        unanswered = [Sent(topic) for topic in self._subscribing.values()]
        unanswered += [Sent(each.topic, len(each.payload)) for each in self._window.unanswered]
        self.hung_up = True
        unanswered, reason = self._memory.culprits(unanswered, reason)
        self.hung_up_at = unanswered if not reason or reason.value in AT_A_TOPIC else []
        life = tasks.now() - self._began
        return self._memory.ended(self._client_id, life, unanswered, reason)

    def _fail(self, error: KeptError) -> None:
        self._failure = self._failure or error
        self._announce()

    def _announce(self) -> None:
        self._changed.set()
        self._changed = asyncio.Event()


@contextlib.asynccontextmanager
async def connected(
    settings: BrokerSettings,
    client_id: str,
    will_topic: str | None = None,
    will: bytes = b"",
    had_5: bool = True,
    memory: Memory | None = None,
) -> AsyncIterator[Broker]:
    """In a version that the broker speaks. The caller must run `tend`. Failures raise KeptError."""
    memory, failure = memory or Memory(had_5), None
    for attempt in memory.dialects.attempts(settings, bool(will_topic)):
        version_5, kind = attempt.dialect
        with contextlib.closing(Broker(settings, client_id, version_5, memory)) as broker:
            try:
                await broker.connect(will_topic, will, kind)
            except UnwelcomeError as error:
                attempt.refusal = error.refusal
                failure = max(error, failure or error, key=lambda each: each.refusal)
                continue
            except KeptError:
                memory.unreachable()
                raise
            if attempt.trial:
                broker.leave()
                continue
            memory.dialects.worked(attempt)
            yield broker
            return
    memory.unreachable()
    assert failure
    raise failure
