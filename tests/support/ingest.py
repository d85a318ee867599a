"""A real HTTP server on loopback that takes records."""

import json
import time
from typing import NamedTuple

from aiohttp import web

from gateway.settings import validated
from gateway.uplinks.base import Parcel
from gateway.uplinks.http import HttpTransport
from gateway.uplinks.settings import HttpSettings
from tests.support.process import free_port


class Seen(NamedTuple):
    path: str
    query: dict
    headers: dict
    body: bytes
    status: int
    at: float


class Server:
    def __init__(self):
        self.port = free_port()
        self.url = f"http://127.0.0.1:{self.port}/in"
        self.seen = []
        self.runner = None
        self.respond = lambda request, body: None

    async def start(self, tls=None):
        self.runner = web.ServerRunner(web.Server(self._handle))
        await self.runner.setup()
        await web.TCPSite(self.runner, "127.0.0.1", self.port, ssl_context=tls).start()

    async def _handle(self, request):
        body = await request.read()  # aiohttp undoes the gzip, and refuses a body that is not
        response = self.respond(request, body)
        response = web.Response(status=204) if response is None else response
        details = dict(request.query), dict(request.headers), body, response.status
        self.seen.append(Seen(request.path, *details, time.monotonic()))
        return response

    def seqs(self):
        lines = (
            line for each in self.seen if each.status == 204 for line in each.body.splitlines()
        )
        return {json.loads(line)["seq"] for line in lines}


async def send_one(url, **more):
    """By the real transport, without a daemon. Raises KeptError, or returns the parcel."""
    transport = HttpTransport(
        "office", validated(HttpSettings, {"kind": "http", "url": url} | more), "test", None
    )
    parcel = Parcel(None, b'{"seq": 1}')
    async with transport.connected():
        await transport.send([parcel])
    return parcel
