"""What the uplink, the office and the collector share in connecting to a broker."""

import socket
import ssl
from typing import Any, cast

import paho.mqtt.client as paho
from paho.mqtt.enums import CallbackAPIVersion
from paho.mqtt.reasoncodes import ReasonCode

from gateway.uplinks.servers import BrokerSettings

UNSUPPORTED_VERSION = 0x84

_ADVICE = {
    UNSUPPORTED_VERSION: "set `version: auto`",
    0x85: "check `client_id`",
    0x86: "check the username and password",
    0x87: "check the username, password and certificate",
}


def versions(settings: BrokerSettings, had_5: bool = True) -> list[bool]:
    """Whether to speak MQTT 5, for each try in turn. What worked last time comes first."""
    return [had_5, not had_5] if settings.version == "auto" else [settings.version == "5"]


class _TunnelledClient(paho.Client):
    """paho has no public way to be given a connection, and its own proxies need PySocks."""

    settings: BrokerSettings

    def _create_socket(self) -> Any:
        from gateway.uplinks.tunnels import open_way

        return open_way(self.settings, self.connect_timeout)


def new_client(
    settings: BrokerSettings, client_id: str, version_5: bool, **options: Any
) -> paho.Client:
    """It serves one connection, and its owner drives it."""
    kind = _TunnelledClient if settings.proxy or settings.websocket else paho.Client
    client = kind(
        CallbackAPIVersion.VERSION2,
        client_id,
        protocol=paho.MQTTv5 if version_5 else paho.MQTTv311,
        reconnect_on_failure=False,
        **options,
    )
    if isinstance(client, _TunnelledClient):
        client.settings = settings
    if settings.username:
        client.username_pw_set(settings.username, settings.own_password)
    return client


def open_socket(
    client: paho.Client, settings: BrokerSettings, **options: Any
) -> socket.socket | None:
    """Blocks, and may raise OSError or ValueError. None if the broker hung up at once."""
    if settings.encrypted:
        client.tls_set_context(settings.tls_context())
    host = settings.address.hostname or ""
    client.connect(host, settings.port, round(settings.keepalive), **options)
    if connection := cast(socket.socket | None, client.socket()):  # or a WebSocket, which acts so
        connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    return connection


def has_decrypted_bytes(client: paho.Client) -> bool:
    """TLS may hold some of which the descriptor says nothing."""
    pending = getattr(client.socket(), "pending", None)
    return pending is not None and pending() > 0


def read_to_the_end(client: paho.Client) -> None:
    """paho closes the socket when a write fails, with the broker's last words still unread."""
    send = client._sock_send

    def send_or_discard(buf: bytes | bytearray) -> int:
        try:
            return send(buf)
        except (ConnectionError, ssl.SSLEOFError):
            return len(buf)  # the next read finds the end

    client._sock_send = send_or_discard  # type: ignore[method-assign]


def forget(client: paho.Client, packet_id: int) -> None:
    """paho would keep a message that gets no answer, and its packet id, for good."""
    client._out_messages.pop(packet_id, None)


def explain_refusal(reason: ReasonCode) -> str:
    advice = _ADVICE.get(reason.value, "see the broker's log")
    return f"{reason}; {advice}"
