"""One supervised port: opens the link, runs a driver on it, and starts again whatever happens."""

import asyncio
import dataclasses
from collections.abc import Awaitable, Callable
from typing import Any

from gateway import tasks
from gateway.daemon.context import DeviceContext
from gateway.daemon.health import Health
from gateway.devices.base import Context, Driver
from gateway.errors import LinkError, ReplayEndedError
from gateway.links import Link, LinkSettings, ReplayPort, TcpPort
from gateway.links.base import BufferedLink

REVIEW_INTERVAL = 1.0
STEADY = 10.0  # a connection that lasted this long was no failure to back off from
REOPEN_DELAYS = 0.2, 2.0  # the longest lets an adapter that returns be read within 5 s
RESTART_DELAYS = 1.0, 60.0  # a driver that raises will probably raise again
SLEPT = "the computer slept"

Opener = Callable[[LinkSettings], Awaitable[Link]]
DriverFactory = Callable[[Link, Any, Context], Driver[Any, Any]]


class Port:
    def __init__(
        self, settings: LinkSettings, context: DeviceContext, make: DriverFactory, opener: Opener
    ) -> None:
        self.settings = settings
        self.context = context
        self.health = Health(settings, context)
        self.driver: Driver[Any, Any] | None = None
        """The driver of the open link, if there is one."""
        self.closed = asyncio.Event()
        """Set when that link is lost."""
        self._make = make
        self._open = opener
        self._reopen = tasks.Backoff(*REOPEN_DELAYS)

    def status(self) -> dict[str, Any]:
        return {
            "driver": getattr(self.settings, "driver", None),
            "port": str(self.settings.port),
            "state": self.health.state or "opening",
            "reason": self.health.reason,
            "advice": self.context.advice,
            "latest": self.context.headline,
            **dataclasses.asdict(self.context.counters),
        }

    def reopen_after_sleep(self) -> None:
        """End the connection once its driver has read all that has arrived, and make another."""
        self._reopen.reset()
        link = self.driver.wire.link if self.driver else None
        if isinstance(link, BufferedLink) and not isinstance(self.settings.port, ReplayPort):
            link.lose(SLEPT)

    async def run(self) -> None:
        """Runs until it is cancelled, or its replay ends."""
        reopen, restart = self._reopen, tasks.Backoff(*RESTART_DELAYS)
        try:
            while True:
                began, backoff = tasks.now(), reopen
                try:
                    await self._connection()
                except ReplayEndedError as end:
                    self.health.change("ended", str(end))
                    return
                except LinkError as error:
                    self.health.change("down", str(error))
                except Exception as error:
                    backoff = restart
                    self.context.log.exception("the driver failed and will be restarted")
                    self.health.change("down", f"the driver failed: {error!r:.200}")
                if tasks.now() - began >= STEADY:
                    backoff.reset()
                await asyncio.sleep(backoff.next())
        finally:
            self.health.report_unreadable()
            self.context.marks.close()

    async def _connection(self) -> None:
        link = await self._open(self.settings)
        try:
            self.context.stamp()  # a sleep that is already over must not end this connection
            self.health.opened()
            self.driver = self._make(link, self.settings, self.context)
            self.driver.wire.tap = self.context.note_traffic
            self.closed = asyncio.Event()
            await tasks.race(self.driver.run(), self._watch(link))
        finally:
            self.driver = None
            self.closed.set()
            link.close()
            self.health.notice_frames()

    async def _watch(self, link: Link) -> None:
        """Returns when a TCP connection is silent: it may be dead at the far end only."""
        interval = REVIEW_INTERVAL / 8  # look early at first, so that `up` is prompt
        while True:
            await asyncio.sleep(interval)
            interval = min(interval * 2, REVIEW_INTERVAL)
            if link.advice:
                self.context.advise(link.advice)
                link.advice = None
            if not self.health.review() and isinstance(self.settings.port, TcpPort):
                return
