import asyncio
import gc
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

log = structlog.get_logger()

LONGEST_REBUILD = 1200.0  # as long as the unit allows for one at the start
YOUNG_OBJECTS = 10_000


@click.command()
@config_option()
@click.option("--log-level", type=click.Choice(logs.LEVELS, case_sensitive=False), default="info")
def run(config_path: Path, log_level: str) -> None:
    """Run the daemon. SIGTERM drains and stops it; SIGHUP reloads the file."""
    logs.configure(log_level)
    tasks.run(_run(config_path))


async def _run(path: Path) -> None:
    stop, reload = signals.stop_flag(), signals.flag_on(signal.SIGHUP)
    daemon, status = Daemon(_load(path)), 0
    daemon.read_file = lambda: _load(path)
    while True:
        try:
            await daemon.run(until=_serve(daemon, stop, reload))
        except SpoolDamagedError:
            if not stop.is_set():
                daemon = await _rebuilt(daemon)
                continue
        except SpoolError as error:
            log.error("stopped", reason=str(error))
            status = 1
        # All that can be stored is. An orderly exit would wait for any name look-up under way, and
        # with the mobile link gone that takes longer than the ignition allows.
        os._exit(status)


async def _rebuilt(daemon: Daemon) -> Daemon:
    limit = tasks.now() + LONGEST_REBUILD
    watchdog = systemd.feed_watchdog(lambda: (tasks.now() < limit, "rebuilding the spool"))
    feeding = asyncio.create_task(watchdog)
    try:
        return await daemon.successor()
    finally:
        feeding.cancel()


async def _serve(daemon: Daemon, stop: asyncio.Event, reload: asyncio.Event) -> None:
    _ease_garbage_collection()
    systemd.notify("READY=1")
    watchdog = systemd.feed_watchdog(daemon.condition)
    await tasks.race(stop.wait(), _reload_on(reload, daemon), watchdog)
    systemd.notify("STOPPING=1")


def _ease_garbage_collection() -> None:
    """Queued records hold no cycles and go within a second, so to look through them is waste."""
    gc.set_threshold(YOUNG_OBJECTS)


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
