"""Runs a part that the configuration may leave out, and whose failure never stops the recording."""

import asyncio
import pkgutil
from collections.abc import Callable
from typing import Any

import structlog

from gateway import tasks

log = structlog.get_logger()

RESTART_DELAY = 60.0


class Option:
    def __init__(self, name: str, where: str, make: Callable[[Any, Any], Any]) -> None:
        """`make` is given the class at `where`, and the settings. What it returns has a `run`."""
        self.part: Any = None
        self._name, self._where, self._make = name, where, make
        self._settings: object = None
        self._tasks: list[asyncio.Task[None]] = []

    async def configure(self, settings: object) -> list[str]:
        """Start it, restart it, or with None stop it. Returns its name if anything changed."""
        if settings == self._settings:
            return []
        await tasks.cancel(self._tasks)
        self._settings, self.part = settings, None
        self._tasks = [] if settings is None else [asyncio.create_task(self._run(settings))]
        return [self._name]

    async def _run(self, settings: object) -> None:
        while True:
            try:
                # Imported only when wanted, to save memory, and in a thread, so that no port waits.
                kind = await tasks.in_thread(lambda: pkgutil.resolve_name(self._where))
                self.part = self._make(kind, settings)
                await self.part.run()
            except Exception:
                log.exception("a part failed and will be restarted", part=self._name)
                await asyncio.sleep(RESTART_DELAY)
