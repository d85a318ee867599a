"""Runs the status page, if there is to be one. Its failure never stops the recording."""

import asyncio
import pkgutil
from pathlib import Path
from typing import TYPE_CHECKING

import structlog

from gateway import tasks
from gateway.config.web import WebSettings
from gateway.uplinks.base import StatusSource

if TYPE_CHECKING:
    from gateway.web.server import WebServer

log = structlog.get_logger()

RESTART_DELAY = 60.0


class Page:
    def __init__(self, spool: Path, status: StatusSource) -> None:
        self._spool = spool
        self._status = status
        self._settings: WebSettings | None = None
        self._server: WebServer | None = None
        self._tasks: list[asyncio.Task[None]] = []

    @property
    def url(self) -> str | None:
        return self._server.url if self._server else None

    async def configure(self, settings: WebSettings | None) -> bool:
        """Start, stop or restart it. False if nothing had to change."""
        if settings == self._settings:
            return False
        await tasks.cancel(self._tasks)
        self._settings = settings
        self._tasks = [asyncio.create_task(self._run(settings))] if settings else []
        return True

    async def _run(self, settings: WebSettings) -> None:
        while True:
            try:
                # The import takes 20 MiB and a while, which the ports should not wait for.
                make = await tasks.in_thread(
                    lambda: pkgutil.resolve_name("gateway.web.server:WebServer")
                )
                self._server = server = make(settings, self._spool, self._status)
                await server.run()
            except Exception:
                log.exception("the status page failed and will be restarted")
                await asyncio.sleep(RESTART_DELAY)
