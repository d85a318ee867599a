import asyncio
import signal
from pathlib import Path

import click
import structlog

from gateway import tasks
from gateway.cli import logs, signals
from gateway.cli.common import config_option
from gateway.config import Config, load
from gateway.daemon.daemon import Daemon
from gateway.errors import InputError

log = structlog.get_logger()


@click.command()
@config_option()
@click.option("--log-level", type=click.Choice(logs.LEVELS, case_sensitive=False), default="info")
def run(config_path: Path, log_level: str) -> None:
    """Run the daemon. SIGTERM drains and stops it; SIGHUP reloads the file."""
    logs.configure(log_level)
    tasks.run(_run(config_path))


async def _run(path: Path) -> None:
    stop, reload = signals.stop_flag(), signals.flag_on(signal.SIGHUP)
    daemon = Daemon(_load(path))
    await daemon.run(until=tasks.race(stop.wait(), _reload_on(reload, daemon, path)))


async def _reload_on(flag: asyncio.Event, daemon: Daemon, path: Path) -> None:
    while await flag.wait():
        flag.clear()
        try:
            await daemon.reload(await asyncio.to_thread(_load, path))
        except InputError as error:
            log.error("the configuration in force stays", reason=str(error))


def _load(path: Path) -> Config:
    file = load(path)
    for warning in file.warnings:
        log.warning(warning)
    return file.config
