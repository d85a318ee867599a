"""One connection to an MQTT broker: paho's client, driven by the event loop.

paho is used directly because only its own callback gives the reason with which a broker refuses a
publish. It keeps nothing: a lost connection is discarded, and the spool has what was unconfirmed.
"""

import asyncio
import contextlib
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
from gateway.uplinks.base import SLOWEST_LINK, KeptError, tls_advice
from gateway.uplinks.clients import UNSUPPORTED_VERSION
from gateway.uplinks.servers import BrokerSettings

CONNECT_TIMEOUT = 15.0
TICK = 1.0
LONGEST_PACKET = 2**28 - 1
LONGEST_RECEIVED = 1_000_000  # bytes; only MQTT 5 can ask a broker to keep to it

_CLOSED_AT_ONCE = (
    "the broker closed the connection at once; "
    "check the port, mqtt:// against mqtts://, and the client certificate"
)

Confirmation = Callable[[ReasonCode], None]


class OldBrokerError(KeptError):
    """The broker does not speak this version of MQTT."""


class Broker:
    def __init__(self, settings: BrokerSettings, client_id: str, version_5: bool) -> None:
        self.longest_packet = LONGEST_PACKET
        self.retains = True
        self.hung_up = False
        """Whether it was the broker's side that ended the connection."""
        self.on_message: Callable[[str, bytes, bool], None] = lambda topic, payload, retained: None
        self._settings = settings
        self.version_5 = version_5
        self._subscribed: dict[int, ReasonCode] = {}
        self._loop = asyncio.get_running_loop()
        self._window = settings.window
        self._unconfirmed: dict[int, tuple[Confirmation, int]] = {}
        self._urgent_waiting = 0
        self._last_heard = tasks.now()
        self._last_refusal: ReasonCode | None = None
        self._accepted = False
        self._failure: KeptError | None = None
        self._changed = asyncio.Event()
        self._descriptor: int | None = None
        self._client = client = clients.new_client(settings, client_id, version_5)
        client.max_inflight_messages = 0  # the window is ours, so that an alarm gets the next place
        client.connect_timeout = min(settings.timeout, CONNECT_TIMEOUT)

    async def connect(self, will_topic: str | None = None, will: bytes = b"") -> None:
        client, server = self._client, self._settings.server
        if will_topic:
            client.will_set(will_topic, will, qos=1, retain=True)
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
        self._descriptor = connection.fileno()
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
    ) -> None:
        """Returns once the message is on its way, which takes a free place in the window."""
        await self._free_place(urgent)
        if not self._unconfirmed:
            self._last_heard = tasks.now()
        message = self._client.publish(topic, payload, qos=1, retain=retain and self.retains)
        self._unconfirmed[message.mid] = confirm, len(payload)
        self._watch_writes()

    async def subscribe(self, topic: str) -> None:
        """Under MQTT 5, a retained message is marked as such even when it comes live."""
        options = SubscribeOptions(qos=1, retainAsPublished=True)
        _, mid = self._client.subscribe([(topic, options)] if self.version_5 else [(topic, 1)])
        self._watch_writes()
        try:
            async with asyncio.timeout(self._settings.timeout):
                await self.until(lambda: mid in self._subscribed)
        except TimeoutError:
            raise KeptError("the broker does not answer a subscription", answered=True) from None
        if (reason := self._subscribed.pop(mid or 0)).is_failure:
            raise KeptError(f"the broker refused to send {topic}: {reason}", answered=True)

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
            size = sum(size for _, size in self._unconfirmed.values())
            patience = self._settings.timeout + size / SLOWEST_LINK
            if self._unconfirmed and tasks.now() - self._last_heard > patience:
                self._fail(KeptError("the broker is connected and confirms nothing", answered=True))

    def close(self) -> None:
        """Without a DISCONNECT, so that the broker publishes the last will."""
        if self._descriptor is not None:
            self._unwatch()
            self._client.on_socket_close = None
            if connection := self._client.socket():
                connection.close()

    async def _free_place(self, urgent: bool) -> None:
        def has_room() -> bool:
            return len(self._unconfirmed) < self._window

        if not urgent:
            await self.until(lambda: has_room() and not self._urgent_waiting)
            return
        self._urgent_waiting += 1
        try:
            await self.until(has_room)
        finally:
            self._urgent_waiting -= 1
            self._announce()

    def _open(self) -> socket.socket:
        limits = Properties(PacketTypes.CONNECT)  # type: ignore[no-untyped-call]
        limits.MaximumPacketSize = LONGEST_RECEIVED
        properties = limits if self.version_5 else None
        if connection := clients.open_socket(self._client, self._settings, properties=properties):
            return connection
        raise KeptError(_CLOSED_AT_ONCE)

    def _read(self) -> None:
        try:
            self._client.loop_read()
            while clients.has_decrypted_bytes(self._client):
                self._client.loop_read()
        except Exception as error:  # paho raises all sorts at a packet that it cannot parse
            self.hung_up = True
            reason = "the broker's answer cannot be read"
            self._fail(KeptError(reason, answer=repr(error), answered=True))
            self.close()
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
            kind = OldBrokerError if reason.value == UNSUPPORTED_VERSION else KeptError
            text = f"the broker refused the connection: {clients.explain_refusal(reason)}"
            self._fail(kind(text, answered=True))
        elif getattr(properties, "MaximumQoS", 1) < 1:
            self._fail(
                KeptError("the broker allows only QoS 0, which confirms nothing", answered=True)
            )
        self._accepted = not self._failure
        self._window = min(self._window, getattr(properties, "ReceiveMaximum", self._window))
        self.longest_packet = getattr(properties, "MaximumPacketSize", LONGEST_PACKET)
        self.retains = bool(getattr(properties, "RetainAvailable", True))

    def _on_subscribe(self, _: Any, __: Any, mid: int, reasons: list[ReasonCode], ___: Any) -> None:
        self._subscribed[mid] = reasons[0]

    def _on_publish(self, _: Any, __: Any, mid: int, reason: ReasonCode, ___: Any) -> None:
        self._last_heard = tasks.now()
        self._last_refusal = reason if reason.is_failure else None
        if mid in self._unconfirmed:
            self._unconfirmed.pop(mid)[0](reason)

    def _on_disconnect(
        self, _: Any, __: Any, flags: paho.DisconnectFlags, reason: ReasonCode, ___: Any
    ) -> None:
        self.hung_up = True
        if flags.is_disconnect_packet_from_server:
            self._fail(KeptError(f"the broker ended the connection: {reason}", answered=True))
        elif reason.value == UNSUPPORTED_VERSION:
            self._fail(OldBrokerError("the broker does not speak this version of MQTT"))
        elif self._last_refusal:
            text = f"the broker refused a message ({self._last_refusal}) and hung up"
            self._fail(KeptError(text, answered=True))
        elif self._accepted:
            self._fail(KeptError("the connection to the broker was lost"))
        else:
            self._fail(KeptError(_CLOSED_AT_ONCE))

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
) -> AsyncIterator[Broker]:
    """In a version that the broker speaks. The caller must run `tend`. Failures raise KeptError."""
    tries = clients.versions(settings, had_5)
    for version_5 in tries:
        with contextlib.closing(Broker(settings, client_id, version_5)) as broker:
            try:
                await broker.connect(will_topic, will)
            except OldBrokerError:
                if version_5 == tries[-1]:
                    raise
            else:
                yield broker
                return
