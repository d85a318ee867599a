"""A WebSocket's frames (RFC 6455) around a stream, with the face of a non-blocking socket.

It reads no more than it is asked for, so what is still to come stays in the socket, where the
event loop sees it. paho's own wrapper is not used: it answers a ping unmasked, at which a server
must hang up, and may do so in the middle of another frame.
"""

import contextlib
import os
import socket
import ssl

FRAME_LIMIT = 65_536  # bytes of payload in a frame that is sent
CONTROL_LIMIT = 125

_CONTINUATION, _BINARY, _CLOSE, _PING, _PONG = 0, 2, 8, 9, 10
_FINAL = _MASKED = 0x80
_LENGTH_BYTES = {126: 2, 127: 8}
_NOT_NOW = BlockingIOError, ssl.SSLWantReadError, ssl.SSLWantWriteError


class WebSocket:
    def __init__(self, connection: socket.socket) -> None:
        self._connection = connection
        self.close, self.fileno = connection.close, connection.fileno
        self.setblocking, self.setsockopt = connection.setblocking, connection.setsockopt
        self._head = b""
        """What has come of a frame's header, or of a whole control frame."""
        self._unread = 0
        self._unsent = b""
        self._taken = 0
        """How much of the caller's data is in `_unsent`."""
        self._ping: bytes | None = None

    def pending(self) -> int:
        return self._connection.pending() if isinstance(self._connection, ssl.SSLSocket) else 0

    def recv(self, most: int) -> bytes:
        try:
            if not self._unread:
                self._begin_frame()
        except EOFError:
            return b""
        if not self._unread:
            raise BlockingIOError
        data = self._connection.recv(min(most, self._unread))
        self._unread -= len(data)
        return data

    def send(self, data: bytes) -> int:
        """After BlockingIOError it must be offered the same data again, as TLS must."""
        if not self._taken:
            self._flush()
            self._taken = min(len(data), FRAME_LIMIT)
            self._unsent = _frame(_BINARY, bytes(data[:FRAME_LIMIT]))
        self._flush()
        taken, self._taken = self._taken, 0
        return taken

    def _flush(self) -> None:
        while self._unsent or self._ping is not None:
            if not self._unsent:
                self._unsent, self._ping = _frame(_PONG, self._ping or b""), None
            self._unsent = self._unsent[self._connection.send(self._unsent) :]

    def _begin_frame(self) -> None:
        first, second = self._read_head(2)
        opcode, start = first & 0x7F, 2 + _LENGTH_BYTES.get(second, 0)
        is_data = opcode in (_CONTINUATION, _BINARY)
        is_control = opcode in (_CLOSE, _PING, _PONG) and second <= CONTROL_LIMIT
        if second & _MASKED or not (is_data or is_control) or opcode == _CLOSE:
            raise EOFError
        rest = self._read_head(start if is_data else start + second)[2:]
        self._head = b""
        if is_data:
            self._unread = int.from_bytes(rest) if rest else second
        elif opcode == _PING:
            self._ping = rest
            with contextlib.suppress(*_NOT_NOW):  # then it goes with the next packet
                self._flush()

    def _read_head(self, size: int) -> bytes:
        while len(self._head) < size:
            if not (more := self._connection.recv(size - len(self._head))):
                raise EOFError
            self._head += more
        return self._head[:size]


def _frame(opcode: int, payload: bytes) -> bytes:
    size, mask = len(payload), os.urandom(4)
    code = size if size < 126 else 126 if size < 65_536 else 127
    length = size.to_bytes(_LENGTH_BYTES[code]) if code in _LENGTH_BYTES else b""
    masked = int.from_bytes(payload) ^ int.from_bytes((mask * (size // 4 + 1))[:size])
    return bytes([_FINAL | opcode, _MASKED | code]) + length + mask + masked.to_bytes(size)
