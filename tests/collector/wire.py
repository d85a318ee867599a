"""Stands between a collector and its broker, to watch the packets or to hang up at one."""

import asyncio
import contextlib

CONNECT, PUBLISH, PUBACK, SUBSCRIBE = 1, 3, 4, 8


class Wire:
    def __init__(self, broker_port, hangs_up=lambda first_byte, body: False):
        self.sent, self.delivered = [], []
        """Each packet's first byte and body: from the collector, and to it."""
        self.hang_ups = 0
        self._broker_port, self._hangs_up = broker_port, hangs_up

    async def __aenter__(self):
        self._server = await asyncio.start_server(self._serve, "127.0.0.1", 0)
        self.url = f"mqtt://127.0.0.1:{self._server.sockets[0].getsockname()[1]}"
        return self

    async def __aexit__(self, *_):
        self._server.close()

    async def _serve(self, reader, writer):
        with contextlib.closing(writer), contextlib.suppress(OSError):
            from_broker, to_broker = await asyncio.open_connection("127.0.0.1", self._broker_port)
            await asyncio.gather(
                self._pass(reader, to_broker, self.sent),
                self._pass(from_broker, writer, self.delivered),
            )

    async def _pass(self, reader, writer, seen):
        with contextlib.closing(writer), contextlib.suppress(OSError, EOFError):
            while True:
                head = await reader.readexactly(2)
                while head[-1] & 0x80:
                    head += await reader.readexactly(1)
                size = sum((byte & 0x7F) << 7 * place for place, byte in enumerate(head[1:]))
                body = await reader.readexactly(size)
                if seen is self.sent and self._hangs_up(head[0], body):
                    self.hang_ups += 1
                    return
                seen.append((head[0], body))
                writer.write(head + body)
