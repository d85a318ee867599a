"""A TCP link, usually to a terminal server."""

import asyncio
import os
import re
import socket

from gateway.errors import LinkError
from gateway.links.address import TcpPort
from gateway.links.base import Link, TransportLink

CONNECT_TIMEOUT = 10.0  # a mobile link can take several seconds to wake
_KEEPALIVE = (  # the kernel gives up on a vanished peer after about 25 s
    (socket.TCP_KEEPIDLE, 10),
    (socket.TCP_KEEPINTVL, 5),
    (socket.TCP_KEEPCNT, 3),
    (socket.TCP_USER_TIMEOUT, 25_000),
)
_TELNET_NEGOTIATION = re.compile(rb"\xff[\xfb-\xfe][\x00-\x31](\xff|\Z)")


class TcpLink(TransportLink):
    _heard = False

    def data_received(self, data: bytes) -> None:
        if not self._heard and _TELNET_NEGOTIATION.match(data):
            self.advice = "the terminal server speaks Telnet, which alters data; set it to raw TCP"
        self._heard = True
        super().data_received(data)


async def open_tcp(port: TcpPort) -> Link:
    try:
        async with asyncio.timeout(CONNECT_TIMEOUT):
            transport, link = await asyncio.get_running_loop().create_connection(
                lambda: TcpLink(f"the connection to {port} was closed"),
                port.host,
                port.number,
            )
    except TimeoutError as error:
        raise LinkError(f"{port} does not answer; check the address and the network") from error
    except socket.gaierror as error:
        raise LinkError(f"the host name in {port} cannot be looked up") from error
    except OSError as error:
        cause = os.strerror(error.errno) if error.errno else "no address answers"
        raise LinkError(f"cannot connect to {port}: {cause}") from error
    if not transport.is_closing():
        connection = transport.get_extra_info("socket")
        connection.setsockopt(socket.SOL_SOCKET, socket.SO_KEEPALIVE, 1)
        for option, value in _KEEPALIVE:
            connection.setsockopt(socket.IPPROTO_TCP, option, value)
    return link
