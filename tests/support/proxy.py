"""An HTTP proxy that asks for a password, and leads nowhere but to 127.0.0.1."""

import asyncio
import base64
import contextlib
from urllib.parse import urlsplit

from gateway import tasks

_CREDENTIALS = b"Basic " + base64.b64encode("plow:secret/é@proxy".encode())


class Proxy:
    def __init__(self):
        self.heads = []
        """Of the first request on each connection."""
        self.refusal = None
        self._serving = []

    async def __aenter__(self):
        self._server = await asyncio.start_server(self._accept, "127.0.0.1", 0)
        place = f"127.0.0.1:{self._server.sockets[0].getsockname()[1]}"
        self.url = f"http://plow:secret%2F%C3%A9%40proxy@{place}"
        return self

    async def __aexit__(self, *_):
        self._server.close()
        await tasks.cancel(self._serving)

    def _accept(self, reader, writer):
        self._serving.append(asyncio.create_task(self._serve(reader, writer)))

    async def _serve(self, reader, writer):
        with contextlib.closing(writer):
            self.heads.append(head := await reader.readuntil(b"\r\n\r\n"))
            method, target, _ = head.decode().split(" ", 2)
            url = urlsplit(f"//{target}" if method == "CONNECT" else target)
            refusal = self.refusal if url.hostname == "127.0.0.1" else 403
            if status := refusal if b"Proxy-Authorization: " + _CREDENTIALS in head else 407:
                writer.write(b"HTTP/1.1 %d No\r\nContent-Length: %d\r\n\r\n" % (status, len(head)))
                writer.write(head)  # as an error page may
                await reader.read()
                return
            answers, onward = await asyncio.open_connection("127.0.0.1", url.port)
            with contextlib.closing(onward):
                if method == "CONNECT":
                    writer.write(b"HTTP/1.1 200 Connection established\r\n\r\n")
                else:
                    onward.write(head)
                await tasks.race(_copy(reader, onward), _copy(answers, writer))


async def _copy(reader, writer):
    while data := await reader.read(65_536):
        writer.write(data)
        await writer.drain()
