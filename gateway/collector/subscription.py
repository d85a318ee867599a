"""One connection to the broker, on a session that outlives it.

The broker keeps each message until it is acknowledged, so a connection may be dropped at any time.
The socket is read only when the next message is asked for, which bounds the memory.
"""

import select
import ssl
import time
from collections import deque
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import paho.mqtt.client as paho
import structlog
from paho.mqtt.packettypes import PacketTypes
from paho.mqtt.properties import Properties
from paho.mqtt.reasoncodes import ReasonCode

from gateway.collector.copies import Copies
from gateway.collector.office import CollectingOffice
from gateway.collector.outage import OutageError
from gateway.uplinks import clients
from gateway.uplinks.base import tls_advice
from gateway.uplinks.clients import UNSUPPORTED_VERSION
from gateway.uplinks.receipts.messages import CHECK

TOPICS = ("gateway/+/records/#", "gateway/+/batches")
CHECKS = f"gateway/+/{CHECK}"
TICK = 1.0  # the longest wait between two looks at the keepalive
NO_SHARING = "the broker has no shared subscriptions; write `part` in place of `group`"

log = structlog.get_logger()


class BrokerError(OutageError):
    """The connection to the broker could not be made, or has ended."""


class OtherVersionError(BrokerError):
    """The broker does not speak this version of MQTT."""


class Receipt(NamedTuple):
    """What it takes to acknowledge a message, on the connection that brought it."""

    packet_id: int
    qos: int


class Message(NamedTuple):
    topic: str
    payload: bytes
    receipt: Receipt


class Subscription:
    def __init__(self, office: CollectingOffice, version_5: bool) -> None:
        self.confirmed = False
        """Whether the broker has answered the request to subscribe, or to unsubscribe."""
        self.retains = True
        """False if the broker has said that it takes no retained messages."""
        self.verdicts: dict[int, ReasonCode] = {}
        """By packet id, its answers about the topics of checks, until they are taken from here."""
        self._request: int | None = None
        self._awaited = set[int]()
        self._copies = Copies()
        self._broker, self._collector = office.broker, office.collector
        self._version_5 = version_5
        self._accepted = False
        self._answer_due = 0.0
        self._failure: OutageError | None = None
        self._arrived = deque[Message]()
        self._client = client = clients.new_client(
            office.broker,
            office.client_id,
            version_5,
            clean_session=None if version_5 else False,
            manual_ack=True,
        )
        client.connect_timeout = self._broker.timeout
        client.on_connect, client.on_disconnect = self._on_connect, self._on_disconnect
        client.on_subscribe = client.on_unsubscribe = self._on_answer
        client.on_message, client.on_publish = self._on_message, self._on_publish

    def connect(self) -> None:
        try:
            self._open()
        except ssl.SSLError as error:
            raise self._outage(tls_advice(error)) from None
        except (OSError, ValueError) as error:
            raise self._outage(f"cannot connect: {error}") from None
        self._answer_due = time.monotonic() + self._broker.timeout
        while not self._accepted:
            self._exchange(TICK)

    def subscribe(self) -> None:
        """Does not wait for the answer, which may come behind the session's backlog."""
        _, self._request = self._client.subscribe([(self._shared(topic), 1) for topic in TOPICS])

    def unsubscribe(self) -> None:
        _, self._request = self._client.unsubscribe([self._shared(topic) for topic in TOPICS])

    def subscribe_to_checks(self) -> int:
        """At QoS 1, so that a check waits behind the records. Returns the packet id."""
        return self._await(self._client.subscribe(self._shared(CHECKS), 1)[1] or 0)

    def unsubscribe_from_checks(self) -> None:
        self._client.unsubscribe(self._shared(CHECKS))

    def publish(self, topic: str, payload: bytes, qos: int, retain: bool = False) -> int:
        """Returns the packet id."""
        packet_id = self._client.publish(topic, payload, qos, retain).mid
        return self._await(packet_id) if qos else packet_id

    def receive(self, patience: float) -> Message | None:
        deadline = time.monotonic() + patience
        while not self._arrived:
            left = deadline - time.monotonic()
            if not self._exchange(min(max(left, 0), TICK)) and left <= 0:
                return None
            if self.verdicts and not self._arrived:
                deadline = 0  # the next step need not wait
        return self._arrived.popleft()

    def acknowledge(self, receipts: Iterable[Receipt]) -> None:
        for receipt in dict.fromkeys(receipts):
            self._client.ack(*receipt)

    def end_session(self) -> None:
        """Has the broker forget this collector. Only MQTT 5 can."""
        self._client.disconnect(properties=_properties(PacketTypes.DISCONNECT, expiry=0))

    def close(self) -> None:
        if connection := self._client.socket():
            connection.close()

    def _shared(self, topic: str) -> str:
        group = self._collector.group
        return f"$share/{group}/{topic}" if group else topic

    def _await(self, packet_id: int) -> int:
        self._awaited.add(packet_id)
        return packet_id

    def _open(self) -> None:
        options = {}
        if self._version_5:
            # No MaximumPacketSize: the broker would discard a larger message and tell nobody.
            properties = _properties(PacketTypes.CONNECT, round(self._collector.session_expiry))
            properties.ReceiveMaximum = self._collector.in_flight
            options = {"clean_start": False, "properties": properties}
        clients.open_socket(self._client, self._broker, **options)

    def _exchange(self, patience: float) -> bool:
        """Reads at most one packet and writes what is due. False if there was nothing to read."""
        client, connection, readable = self._client, self._client.socket(), False
        if connection is not None:
            readable = clients.has_decrypted_bytes(client)
            writers = [connection] if client.want_write() else []
            ready = select.select([connection], writers, [], 0 if readable else patience)
            if readable := readable or bool(ready[0]):
                self._guarded(client.loop_read)
            if ready[1]:
                self._guarded(client.loop_write)
            client.loop_misc()
        if self._failure or connection is None:
            raise self._failure or self._outage("the connection was lost")
        if readable and self._accepted:
            self._answer_due = time.monotonic() + self._broker.timeout
        elif not self.confirmed and time.monotonic() > self._answer_due:
            raise self._outage("no answer as from an MQTT broker")
        return readable

    def _guarded(self, step: Callable[[], object]) -> None:
        try:
            step()
        except Exception as error:  # paho raises all sorts at a packet that it cannot parse
            self._fail(f"its answer cannot be read ({type(error).__name__})")

    def _on_connect(
        self,
        _: Any,
        __: Any,
        flags: paho.ConnectFlags,
        reason: ReasonCode,
        properties: Properties | None,
    ) -> None:
        if reason.value == UNSUPPORTED_VERSION:
            self._refuse_version()
        elif reason.is_failure:
            self._fail(f"the connection was refused: {clients.explain_refusal(reason)}")
        elif self._collector.group and not getattr(properties, "SharedSubscriptionAvailable", 1):
            self._fail(NO_SHARING)
        else:
            self._accepted = True
            self.retains = bool(getattr(properties, "RetainAvailable", True))
            if not flags.session_present:
                log.warning("the broker had no session for this collector, and so kept nothing")

    def _on_publish(self, _: Any, __: Any, packet_id: int, reason: ReasonCode, ___: Any) -> None:
        if packet_id in self._awaited:
            self._awaited.remove(packet_id)
            self.verdicts[packet_id] = reason

    def _on_answer(
        self, _: Any, __: Any, packet_id: int, reasons: list[ReasonCode], ___: Any
    ) -> None:
        if packet_id != self._request:
            for reason in reasons:
                self._on_publish(None, None, packet_id, reason, None)
            return
        self._request = None
        for reason in reasons:
            if reason.is_failure:
                self._fail(f"the subscription was refused: {reason}; check the access list")
            elif reason == "Granted QoS 0":
                self._fail("it grants only QoS 0, under which messages are lost")
        self.confirmed = not self._failure

    def _on_message(self, _: Any, __: Any, message: paho.MQTTMessage) -> None:
        try:
            topic = message.topic
        except UnicodeDecodeError as error:
            topic = error.object.decode(errors="replace")
        payload, now = bytes(message.payload), time.monotonic()
        if not self._copies.is_copy(message.mid, bool(message.dup), (topic, payload), now):
            self._arrived.append(Message(topic, payload, Receipt(message.mid, message.qos)))
        elif self._copies.stuck:
            self._fail("it keeps sending a message that was acknowledged")

    def _on_disconnect(
        self, _: Any, __: Any, flags: paho.DisconnectFlags, reason: ReasonCode, ___: Any
    ) -> None:
        if reason.value == UNSUPPORTED_VERSION:
            self._refuse_version()
        elif flags.is_disconnect_packet_from_server:
            self._fail(f"it ended the connection: {reason}")
        elif self._accepted:
            self._fail("the connection was lost; if that repeats, give each collector its own name")
        else:
            # RabbitMQ 3.10 does this to MQTT 5, so the other version is worth a try.
            text = "closed at once; check the port, mqtt:// against mqtts://, and certificates"
            if (self._version_5 and self._broker.version == "5") or self._collector.group:
                text += ", and that the broker speaks MQTT 5"
            self._fail(text, OtherVersionError)

    def _refuse_version(self) -> None:
        text = "it does not speak this version of MQTT; write `version: auto`"
        self._fail(NO_SHARING if self._collector.group else text, OtherVersionError)

    def _fail(self, text: str, kind: type[OutageError] = BrokerError) -> None:
        self._failure = self._failure or self._outage(text, kind)

    def _outage(self, text: str, kind: type[OutageError] = BrokerError) -> OutageError:
        return kind(f"{self._broker.server}: {self._broker.redact(text)}")


def _properties(packet: int, expiry: int) -> Properties:
    properties = Properties(packet)  # type: ignore[no-untyped-call]
    properties.SessionExpiryInterval = expiry
    return properties
