import asyncio
import os
import signal
import time
from pathlib import Path

import click
import structlog

from gateway import tasks
from gateway.cli import logs, signals
from gateway.cli.common import config_option
from gateway.config import Config, load
from gateway.daemon import systemd
from gateway.daemon.daemon import Daemon
from gateway.errors import InputError, SpoolDamagedError, SpoolError
from gateway.spool import salvage

log = structlog.get_logger()

LONGEST_REBUILD = 1200.0  # as long as the unit allows for one at the start
REBUILD_GRACE = 1.0  # after a stop; if it ends by then, what was queued is still stored


@click.command()
@config_option()
@click.option("--log-level", type=click.Choice(logs.LEVELS, case_sensitive=False), default="info")
def run(config_path: Path, log_level: str) -> None:
    """Run the daemon. SIGTERM drains and stops it; SIGHUP reloads the file."""
    logs.configure(log_level)
    tasks.run(_run(config_path))


async def _run(path: Path) -> None:
    reload = signals.flag_on(signal.SIGHUP)
    signals.exit_at_once()  # opening may take a long rebuild, and nothing is recorded yet
    daemon = Daemon(_load(path))
    stop, status = signals.stop_flag(), 0
    daemon.read_file = lambda: _load(path)
    while True:
        try:
            await daemon.run(until=_serve(daemon, stop, reload))
        except SpoolDamagedError:
            if not stop.is_set() and (successor := await _rebuilt(daemon, stop)):
                daemon = successor
                continue
            loss = f"{daemon.recorder.waiting} queued records were not stored"
            salvage.add_to_reason(daemon.spool.folder, loss)
            log.error("stopped; the spool is rebuilt at the next start", reason=loss)
        except SpoolError as error:
            log.error("stopped", reason=str(error))
            status = 1
        # All that can be stored is. An orderly exit would wait for any name look-up under way, and
        # with the mobile link gone that takes longer than the ignition allows.
        os._exit(status)


async def _rebuilt(daemon: Daemon, stop: asyncio.Event) -> Daemon | None:
    """None if a stop cannot wait for it. A rebuild may be cut short at any point."""

    async def stopped() -> None:
        await stop.wait()
        await asyncio.sleep(REBUILD_GRACE)

    limit = tasks.now() + LONGEST_REBUILD
    watchdog = systemd.feed_watchdog(lambda: (tasks.now() < limit, "rebuilding the spool"))
    rebuilding = asyncio.create_task(daemon.successor())
    await tasks.race(asyncio.wait([rebuilding]), watchdog, stopped())
    return rebuilding.result() if rebuilding.done() else None


async def _serve(daemon: Daemon, stop: asyncio.Event, reload: asyncio.Event) -> None:
    systemd.notify("READY=1")
    watchdog = systemd.feed_watchdog(daemon.condition)
    await tasks.race(stop.wait(), _reload_on(reload, daemon), watchdog)
    systemd.notify("STOPPING=1")


async def _reload_on(flag: asyncio.Event, daemon: Daemon) -> None:
    while await flag.wait():
        flag.clear()
        systemd.notify("RELOADING=1", f"MONOTONIC_USEC={time.monotonic_ns() // 1000}")
        try:
            await daemon.reload(await tasks.in_thread(daemon.read_file))
        except InputError as error:
            log.error("the configuration in force stays", reason=str(error))
        systemd.notify("READY=1")


def _load(path: Path) -> Config:
    file = load(path)
    for warning in file.warnings:
        log.warning(warning)
    return file.config
