"""Serves the page and its API. It reads the spool as any other program would, and changes nothing.

Browsers poll. Each answer is made at most twice a second however many ask, and a connection holds
one answer at a time, so the cost of slow or many browsers is bounded.
"""

import asyncio
import contextlib
import json
import math
from collections.abc import Awaitable, Callable
from datetime import datetime
from importlib import resources
from pathlib import Path
from typing import Any

import structlog
from aiohttp import web

from gateway import tasks
from gateway.config.web import WebSettings
from gateway.devices import registry
from gateway.errors import SpoolError
from gateway.links import TcpPort
from gateway.spool import SpoolReader
from gateway.spool.follower import Follower
from gateway.web import guard, metrics
from gateway.web.board import ALARMS, Board, Json

log = structlog.get_logger()

CONNECTIONS = 32  # the oldest makes way, so that stuck ones lock nobody out
LOOK_BACK = 50_000  # records read at the start: 20 minutes of the fastest road sensor
FOLLOW_INTERVAL = 0.5
REUSE = 0.5  # seconds for which an answer is given again
LISTEN_RETRY = 5.0  # the address may come with a network that is not up yet

_TYPES = {
    ".html": "text/html",
    ".css": "text/css",
    ".js": "text/javascript",
    ".svg": "image/svg+xml",
}


class WebServer:
    def __init__(
        self, settings: WebSettings, spool: Path, status: Callable[[], Awaitable[Json]]
    ) -> None:
        self.url: str | None = None
        """Set while it is listening."""
        self._settings = settings
        self._spool = spool
        self._daemon_status = status
        self._board = Board(settings.breath_tests)
        self._files = {
            f.name: f.read_bytes() for f in (resources.files(__package__) / "page").iterdir()
        }

    async def run(self) -> None:
        runner = web.AppRunner(self._application(), access_log=None, shutdown_timeout=0.1)
        await runner.setup()
        assert runner.server
        try:
            await tasks.race(self._listen(runner.server), self._follow())
        finally:
            self.url = None
            await runner.cleanup()

    def _application(self) -> web.Application:
        application = web.Application(middlewares=[guard.guard(self._settings)])
        application.on_response_prepare.append(guard.add_headers)
        routes = {
            "/api/status": _reused(self._status, _json),
            "/api/live": _reused(self._live, _json),
            "/api/history": _reused(self._history, _json),
            "/api/pictures/{seq:[0-9]{1,18}}.jpg": self._picture,
            "/metrics": _reused(self._status, metrics.render, metrics.CONTENT_TYPE),
            "/healthz": self._health,
            "/{name:[a-z.]*}": self._file,
        }
        application.add_routes(web.get(path, handler) for path, handler in routes.items())
        return application

    async def _listen(self, http: web.Server) -> None:
        def connection() -> asyncio.Protocol:
            for oldest in http.connections[: 1 - CONNECTIONS]:
                if oldest.transport:
                    oldest.transport.abort()
            return http()

        address, loop, complaint = self._settings.listen, asyncio.get_running_loop(), None
        while True:
            try:
                listener = await loop.create_server(connection, address.host, address.number)
                break
            except OSError as error:
                if complaint != (complaint := str(error)):
                    log.error("the status page waits for its address", reason=complaint)
                await asyncio.sleep(LISTEN_RETRY)
        with contextlib.closing(listener):
            bound = TcpPort(*listener.sockets[0].getsockname()[:2])
            self.url = f"{str(bound).replace('tcp', 'http', 1)}/"
            log.info("status page", url=self.url)
            await tasks.forever()

    async def _follow(self) -> None:
        follower, begun = Follower(self._spool, LOOK_BACK), False
        while True:
            more = False
            with contextlib.suppress(SpoolError):  # the daemon reports what ails the spool
                if not begun:
                    for line in await tasks.in_thread(self._earlier_alarms):
                        self._board.take_earlier_alarm(line)
                    begun = True
                lines, more = await tasks.in_thread(follower.read)
                for number, line in enumerate(lines):
                    self._board.take(line)
                    if number % 100 == 99:
                        await asyncio.sleep(0)
            await asyncio.sleep(0 if more else FOLLOW_INTERVAL)

    def _earlier_alarms(self) -> list[bytes]:
        with SpoolReader(self._spool) as reader:
            return reader.alarms_up_to(reader.last_seq - LOOK_BACK, ALARMS)

    async def _status(self) -> Json:
        """Without what an interlock or a server last said, unless breath results may be shown."""
        status = await self._daemon_status()
        if not self._settings.breath_tests:
            for device in status["devices"].values():
                if device["driver"] and registry.find(device["driver"]).personal:
                    device["latest"] = None
            for uplink in status["uplinks"].values():
                uplink["last_answer"] = None
        return status

    async def _live(self) -> Json:
        now = datetime.fromisoformat((await self._daemon_status())["time"])
        return self._board.live(now.timestamp())

    async def _history(self) -> Json:
        return self._board.history()

    async def _health(self, request: web.Request) -> web.Response:
        fault = (await self._daemon_status())["spool"]["fault"]
        return web.Response(status=503 if fault else 200, text=f"{fault or 'ok'}\n")

    async def _picture(self, request: web.Request) -> web.Response:
        if picture := self._board.pictures.get(int(request.match_info["seq"])):
            return web.Response(body=picture, content_type="image/jpeg")
        raise web.HTTPNotFound

    async def _file(self, request: web.Request) -> web.Response:
        if (name := request.match_info["name"] or "index.html") not in self._files:
            raise web.HTTPNotFound
        kind = _TYPES[Path(name).suffix]
        return web.Response(body=self._files[name], content_type=kind, charset="utf-8")


def _reused(
    source: Callable[[], Awaitable[Json]],
    encode: Callable[[Json], bytes],
    content_type: str = "application/json",
) -> Callable[[web.Request], Awaitable[web.Response]]:
    body, made, turn = b"", -math.inf, asyncio.Lock()

    async def answer(request: web.Request) -> web.Response:
        nonlocal body, made
        async with turn:
            if tasks.now() - made >= REUSE:
                body, made = encode(await source()), tasks.now()
        return web.Response(body=body, headers={"Content-Type": content_type})

    return answer


def _json(value: Any) -> bytes:
    return json.dumps(value, separators=(",", ":"), allow_nan=False).encode()
