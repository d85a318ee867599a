"""The far ends that a simulator stands behind: a pseudo-terminal, or a TCP port."""

import asyncio
import contextlib
import fcntl
import os
import struct
import termios
import tty
from typing import Any, Self, cast

from gateway.errors import LinkError
from gateway.links import TcpPort
from gateway.links.base import SEND_LIMIT, BufferedLink

LOOPBACK = TcpPort("127.0.0.1", 0)
"""Any free port."""
TELNET_GREETING = bytes.fromhex("fffb03 fffb01 fffe01 fffd00")

_TCGETS2, _TCSETS2, _BOTHER = 0x802C542A, 0x402C542B, 0o10000  # for rates such as 56000
_TERMIOS2 = struct.Struct("4IB19s2I")


def garble(data: bytes) -> bytes:
    """What a receiver at the wrong rate makes of some bytes."""
    return bytes((0x00, 0x80, 0xF8, 0xFE)[byte % 4] for byte in data[::2])


class PseudoTerminal(BufferedLink):
    """With a `baud`, traffic is garbled while the other end is set to another rate."""

    def __init__(self, baud: int | None = None) -> None:
        super().__init__()
        self.baud = baud
        self._master, self._slave = os.openpty()  # holding the slave keeps the master readable
        tty.setraw(self._slave)
        os.set_blocking(self._master, False)
        if baud:  # so that a plain `cat` of the port works
            iflag, oflag, cflag, *rest, _, _ = self._line()
            cflag = cflag & ~termios.CBAUD | _BOTHER
            fcntl.ioctl(
                self._slave, _TCSETS2, _TERMIOS2.pack(iflag, oflag, cflag, *rest, baud, baud)
            )
        self.address = os.ttyname(self._slave)
        self._loop = asyncio.get_running_loop()
        self._loop.add_reader(self._master, self._readable)

    def write(self, data: bytes) -> None:
        if self._master >= 0:
            with contextlib.suppress(BlockingIOError):  # nobody reads: lost, as on a real line
                os.write(self._master, self._as_heard(data))

    def close(self) -> None:
        if self._master >= 0:
            self._loop.remove_reader(self._master)
            os.close(self._master)
            os.close(self._slave)
            self._master = -1

    def _readable(self) -> None:
        with contextlib.suppress(BlockingIOError):
            data = os.read(self._master, 4096)
            if not self.full:
                self.deliver(self._as_heard(data))

    def _as_heard(self, data: bytes) -> bytes:
        return data if self.baud in (None, self._line()[-1]) else garble(data)

    def _line(self) -> tuple[Any, ...]:
        return _TERMIOS2.unpack(fcntl.ioctl(self._master, _TCGETS2, bytes(_TERMIOS2.size)))


class TerminalServer(BufferedLink):
    """Takes one client at a time; a new one replaces the old."""

    def __init__(self, greeting: bytes = b"") -> None:
        super().__init__()
        self.address = ""
        self.greeting = greeting
        self.client: asyncio.Transport | None = None
        self._server: asyncio.Server | None = None

    async def listen(self, port: TcpPort) -> Self:
        try:
            self._server = await asyncio.get_running_loop().create_server(
                lambda: _Client(self), port.host, port.number
            )
        except OSError as error:
            raise LinkError(f"cannot listen on {port}: {error.strerror}") from error
        self.address = str(TcpPort(port.host, self._server.sockets[0].getsockname()[1]))
        return self

    def write(self, data: bytes) -> None:
        client = self.client
        if client and not client.is_closing() and client.get_write_buffer_size() < SEND_LIMIT:
            client.write(data)

    def hang_up(self) -> None:
        if self.client:
            self.client.close()

    def close(self) -> None:
        self.hang_up()
        if self._server:
            self._server.close()


class _Client(asyncio.Protocol):
    def __init__(self, server: TerminalServer) -> None:
        self._server = server

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self._server.hang_up()
        self._server.client = cast(asyncio.Transport, transport)
        self._server.write(self._server.greeting)

    def data_received(self, data: bytes) -> None:
        if not self._server.full:
            self._server.deliver(data)
