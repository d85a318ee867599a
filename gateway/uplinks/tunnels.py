"""Opens the way to a broker through a proxy, a WebSocket, or both. All of it blocks.

A server that cannot be reached raises OSError, and one that says no ValueError. Neither repeats
what the server said, which may hold the request's secrets.
"""

import base64
import hashlib
import os
import re
import socket
import time
from collections.abc import Mapping
from urllib.parse import quote

from gateway.uplinks.proxies import Proxy
from gateway.uplinks.servers import BrokerSettings
from gateway.uplinks.websocket import WebSocket

HEAD_LIMIT = 16_384  # bytes of a response's headers
USUAL_PATH = "/mqtt"

_ACCEPT_SUFFIX = "258EAFA5-E914-47DA-95CA-C5AB0DC85B11"  # RFC 6455, section 1.3


def open_way(settings: BrokerSettings, timeout: float) -> socket.socket | WebSocket:
    host, proxy = settings.address.hostname or "", settings.own_proxy
    name = f"[{host}]" if ":" in host else host.encode("idna").decode()
    authority = f"{name}:{settings.port}"
    if proxy:
        connection = _reach(proxy, timeout)
    else:
        connection = socket.create_connection((host, settings.port), timeout)
    try:
        if proxy:
            _tunnel(connection, proxy, authority)
        if settings.encrypted:
            connection = settings.tls_context().wrap_socket(connection, server_hostname=host)
        if not settings.websocket:
            return connection
        _upgrade(connection, settings, authority if settings.address.port else name)
        return WebSocket(connection)
    except BaseException:
        connection.close()
        raise


def _reach(proxy: Proxy, timeout: float) -> socket.socket:
    try:
        return socket.create_connection((proxy.host, proxy.port), timeout)
    except OSError as error:
        raise OSError(f"the proxy {proxy.url}: {error.strerror or error}") from error


def _tunnel(connection: socket.socket, proxy: Proxy, authority: str) -> None:
    try:
        status, _ = _ask(connection, f"CONNECT {authority}", {"Host": authority} | proxy.headers)
    except OSError as error:
        raise OSError(f"the proxy {proxy.url}: {error.strerror or error}") from error
    if status is None:
        raise ValueError(f"{proxy.url} does not answer as an HTTP proxy; check `proxy`")
    if not 200 <= status < 300:
        raise (OSError if status >= 500 else ValueError)(proxy.refusal(status))


def _upgrade(connection: socket.socket, settings: BrokerSettings, host: str) -> None:
    url, key = settings.address, base64.b64encode(os.urandom(16)).decode()
    target = (url.path or USUAL_PATH) + (f"?{url.query}" if url.query else "")
    request = {
        "Host": host,
        "Upgrade": "websocket",
        "Connection": "Upgrade",
        "Sec-WebSocket-Key": key,
        "Sec-WebSocket-Version": "13",
        "Sec-WebSocket-Protocol": "mqtt",
    }
    escaped = quote(target, safe="%/?:@!$&'()*+,;=")
    status, headers = _ask(connection, f"GET {escaped}", request)
    digest = hashlib.sha1((key + _ACCEPT_SUFFIX).encode(), usedforsecurity=False).digest()
    if status != 101 or headers.get(b"sec-websocket-accept") != base64.b64encode(digest):
        said = f"answered {status}" if status else "gave no HTTP answer"
        raise ValueError(
            f"the server {said} when asked for a WebSocket; "
            "check the url's port and path, and ws:// against wss://"
        )


def _ask(
    connection: socket.socket, request: str, headers: Mapping[str, str]
) -> tuple[int | None, dict[bytes, bytes]]:
    """The answer's status, or None if it is not HTTP, and its headers. Reads nothing beyond."""
    lines = [f"{request} HTTP/1.1", *(f"{name}: {value}" for name, value in headers.items())]
    connection.sendall("\r\n".join([*lines, "", ""]).encode())
    head, deadline = b"", time.monotonic() + (connection.gettimeout() or 0)
    while not head.endswith((b"\n\r\n", b"\n\n")):
        if time.monotonic() > deadline:
            raise TimeoutError("timed out")
        try:
            head += (byte := connection.recv(1))
        except ConnectionResetError:
            return None, {}
        if not byte or len(head) > HEAD_LIMIT or not b"HTTP/".startswith(head[:5]):
            return None, {}
    status = re.match(rb"HTTP/\S+ (\d{3})\b", head)
    fields = (line.partition(b":") for line in head.splitlines()[1:])
    return int(status[1]) if status else None, {n.lower(): v.strip() for n, _, v in fields}
