"""The daemon: builds the parts from the configuration and runs them until told to stop."""

import asyncio
import contextlib
import json
from collections.abc import AsyncIterator, Callable, Coroutine, Mapping
from concurrent.futures import Executor
from datetime import datetime
from typing import Any, Self

import structlog

import gateway
from gateway import tasks
from gateway.config import SELF, Config
from gateway.daemon.commands import execute
from gateway.daemon.context import DeviceContext, Shared
from gateway.daemon.control import ControlServer, Request
from gateway.daemon.events import Reloaded, Started, Stopped
from gateway.daemon.forwarding import Forwarding
from gateway.daemon.option import Option
from gateway.daemon.orders import allow_for_lost_ids
from gateway.daemon.parts import Parts
from gateway.daemon.port import Opener
from gateway.daemon.pushed import Pushed
from gateway.daemon.recorder import Recorder
from gateway.daemon.stamper import REVIEW_INTERVAL, Stamper
from gateway.daemon.worker import Worker
from gateway.devices import registry
from gateway.devices.base import Answer, Progress
from gateway.errors import InputError, NotStoredError, SpoolDamagedError, SpoolError
from gateway.links import open_link
from gateway.position.clock import Clock
from gateway.records import format_time
from gateway.settings import suggest, validated
from gateway.spool import Spool
from gateway.uplinks import certificates

log = structlog.get_logger()

DRAIN_TIMEOUT = 1.5  # for the last commit; the whole stop must fit in 3 s
CLOSE_TIMEOUT = 0.4  # for the checkpoint on closing, which nothing depends on
EXPIRY_INTERVAL = 60.0
_NEED_RESTART = ("id", "spool", "control")


class Daemon:
    """Opening takes the spool's lock. The keyword arguments let a test supply virtual parts."""

    def __init__(
        self,
        config: Config,
        *,
        clock: Clock | None = None,
        opener: Opener = open_link,
        writer: Executor | None = None,
        spool: Spool | None = None,
    ) -> None:
        self.local = config
        """As the file has it."""
        self.spool = spool or Spool(config.spool, config.id)
        self.stamper = Stamper(clock or Clock())
        self._writer = Worker(writer)
        self.recorder = Recorder(self.spool, self._writer, self.stamper.stamp)
        self.recorder.slept = lambda: self.stamper.clock.sleeps.total
        self._opener = opener
        self._shared = Shared(self.spool, self.recorder, self.stamper, config.timezone)
        self._shared.zone_given = config.timezone_given
        self._parts = Parts(self._shared, opener)
        self.ports = self._parts.ports
        self._own = DeviceContext(SELF, self._shared)
        self.pushed = Pushed(self._own)
        self.config = self.pushed.over(config)
        """With what the office has pushed."""
        self.changing = asyncio.Lock()
        self.read_file: Callable[[], Config] = lambda: self.local
        """For `gateway reload`."""
        self._forwarding = Forwarding(config.id, self._shared, self._own, self.status)
        self._page = Option(
            "web",
            "gateway.web.server:WebServer",
            lambda server, web: server(web, self.spool.folder, self.status),
        )
        self._remote = Option(
            "remote", "gateway.daemon.remote:Remote", lambda remote, _: remote(self, self._own)
        )
        self._services: list[asyncio.Task[None]] = []
        self._control = ControlServer(config.socket, self._answer)
        self._started = tasks.now()

    @property
    def page_url(self) -> str | None:
        return self._page.part.url if self._page.part else None

    @contextlib.asynccontextmanager
    async def running(self) -> AsyncIterator[Self]:
        """Record for the length of a block, then drain the queue and release the spool."""
        try:
            self._start()
            await self._forwarding.configure(self.config.uplinks)
            await self._control.listen()
            await self._configure_options()
            yield self
        finally:
            certificates.gps_time = None
            await self._stop()

    async def run(self, until: Coroutine[Any, Any, Any]) -> None:
        """Record until `until` returns. A failure of the daemon's own tasks is raised."""
        async with self.running():
            await tasks.race(until, self._first_failure(), self.recorder.damaged.wait())

    async def successor(self) -> "Daemon":
        """After SpoolDamagedError: a daemon on the rebuilt spool, with what this one had queued."""
        spool = await tasks.in_thread(lambda: Spool(self.local.spool, self.local.id))
        for (device, key), value in self.recorder.unstored_state.items():
            spool.state.setdefault(device, {})[key] = json.loads(value)
        daemon = Daemon(self.local, clock=self.stamper.clock, opener=self._opener, spool=spool)
        daemon.read_file = self.read_file
        daemon.recorder.take_over(self.recorder)
        return daemon

    def condition(self) -> tuple[bool, str]:
        """Whether the daemon is fit to carry on, and how it is doing.

        A full disk leaves it fit: a restart would make no room, and lose what waits in memory.
        """
        recorder = self.recorder
        if recorder.stalled:
            return False, "the disk does not answer"
        if recorder.fault:
            return recorder.disk_full, recorder.fault
        up = sum(port.health.state == "up" for port in self.ports.values())
        return True, f"{up} of {len(self.ports)} links up, {self.spool.last_seq} records"

    def _start(self) -> None:
        config = self.config
        log.info(
            "starting", id=config.id, version=gateway.__version__, spool=str(self.spool.folder)
        )
        certificates.gps_time = self.stamper.clock.by_gps
        self.stamper.use(config.position)
        self.stamper.review_clock(self._own)
        self._own.emit(Started(version=gateway.__version__))
        if damage := self.spool.unreported:
            log.error("the spool was damaged and has been rebuilt", **dict(damage))
            self._own.emit(damage)
            allow_for_lost_ids(self._own)
        self._services = [
            asyncio.create_task(self.recorder.run()),
            asyncio.create_task(self._tick()),
        ]
        self._parts.start(config)

    async def reload(self, config: Config) -> list[str]:
        """Take up a new local configuration. Returns the parts that differ and were restarted."""
        old = self.local
        if fixed := [key for key in _NEED_RESTART if getattr(config, key) != getattr(old, key)]:
            raise InputError(f"a change of {' or '.join(fixed)} needs a restart")
        async with self.changing:
            self.local = config
            options = await self._configure_options()
            changed = await self._change() + options
        log.info("reloaded", restarted=changed)
        self._own.emit(Reloaded(restarted=changed))
        return changed

    async def take_up_pushed(self) -> None:
        async with self.changing:
            log.info("took up a pushed configuration", restarted=await self._change())

    async def _configure_options(self) -> list[str]:
        remote = self.local.remote
        connection = remote and (remote, self.local.uplinks[remote.uplink])
        return await self._page.configure(self.local.web) + await self._remote.configure(connection)

    async def _change(self) -> list[str]:
        """The ports start last, so that the record of the change comes before any of theirs."""
        old, config = self.config, self.pushed.over(self.local)
        uplinks = await self._forwarding.configure(config.uplinks)
        changed = await self._parts.change(old, config)
        self.config = config
        return changed + uplinks

    async def status(self) -> dict[str, Any]:
        uplinks = await self._forwarding.status()
        stamp = self.stamper.stamp()
        return {
            "id": self.config.id,
            "version": gateway.__version__,
            "uptime_s": round(tasks.now() - self._started),
            "time": format_time(stamp.time),
            "clock": stamp.clock,
            "position": stamp.position and stamp.position.model_dump(),
            "spool": {
                "path": str(self.spool.folder),
                "size": self.spool.size(),
                "max_size": self.config.spool.max_size,
                "last_seq": self.spool.last_seq,
                "waiting": self.recorder.waiting,
                "fault": self.condition()[1] if self.recorder.stalled else self.recorder.fault,
                "full": self.spool.full,
            },
            "devices": {
                name: port.status() | {"records": self.recorder.stored[name]}
                for name, port in self.ports.items()
            },
            "uplinks": uplinks,
            "page": self.page_url,
            "revision": self.pushed.report.revision,
            "accepts_configuration": self.pushed.report.accepts,
        }

    async def send(
        self, device: str, command: str, arguments: Mapping[str, Any], by: str, progress: Progress
    ) -> Answer:
        """Validate a device command, run it and record it."""
        kind = registry.find(self.config.device(device).driver)
        return await execute(
            validated(kind.command(command), arguments), self.ports[device], by, progress
        )

    async def resend(
        self, uplink: str, since: datetime | None, until: datetime | None, set_aside: bool
    ) -> dict[str, int]:
        return await self._forwarding.resend(uplink, since, until, set_aside)

    async def capture(self, device: str, seconds: float | None, listener: Progress) -> Answer:
        """Pass on a port's traffic as the lines of a capture."""
        if device not in self.ports:
            raise InputError(f"there is no port {device!r:.80}; {suggest(device, self.ports)}")
        port = self.ports[device]
        listener(f"# {device} of {self.config.id}, from {format_time(self.stamper.stamp().time)}")
        with port.context.tap.heard_by(listener):
            await (tasks.forever() if seconds is None else asyncio.sleep(seconds))
        return {}

    async def _answer(self, request: Request, user: str, progress: Progress) -> Answer:
        if request.action == "status":
            return await self.status()
        if request.action == "reload":  # shielded from a client that hangs up halfway
            config = await tasks.in_thread(self.read_file)
            return {"restarted": await asyncio.shield(self.reload(config))}
        if request.action == "capture":
            return await self.capture(request.device, request.seconds, progress)
        if request.action == "resend":
            return await self.resend(
                request.uplink, request.since, request.until, request.set_aside
            )
        return await self.send(request.device, request.command, request.arguments, user, progress)

    async def _tick(self) -> None:
        expiry_due = tasks.now()
        while True:
            await asyncio.sleep(REVIEW_INTERVAL)
            self.stamper.review_clock(self._own)
            if (keep := self.config.spool.keep) and tasks.now() >= expiry_due:
                expiry_due = tasks.now() + min(keep / 10, EXPIRY_INTERVAL)
                self.recorder.put([], {})  # records expire in a commit, even an empty one

    async def _first_failure(self) -> None:
        done, _ = await asyncio.wait(self._services, return_when=asyncio.FIRST_COMPLETED)
        done.pop().result()

    async def _stop(self) -> None:
        await asyncio.gather(self._control.close(), self._remote.configure(None))
        await asyncio.gather(
            self._parts.stop(), self._forwarding.stop(), self._page.configure(None)
        )
        self._own.emit(Stopped())
        failure = None
        try:
            async with asyncio.timeout(DRAIN_TIMEOUT):
                await self.recorder.reach()
        except (NotStoredError, TimeoutError) as error:
            reason = str(error) or "the disk does not answer"
            failure = SpoolError(f"{self.recorder.waiting} records were not stored: {reason}")
        await tasks.cancel(self._services)
        closed = self._writer.call(self.spool.close)
        self._writer.close()
        if self.recorder.damaged.is_set():
            await closed
            raise SpoolDamagedError("the spool is damaged, and is rebuilt at the next start")
        if failure:
            raise failure
        await asyncio.wait([closed], timeout=CLOSE_TIMEOUT)
        log.info("stopped", stored=self.recorder.stored.total())
