import contextlib
import signal
from pathlib import Path

import click
import structlog

from gateway.cli import logs
from gateway.cli.common import PATH
from gateway.config.load import read
from gateway.errors import GatewayError, InputError

log = structlog.get_logger()


@click.command()
@click.option(
    "-c", "--config", "path", type=PATH, metavar="FILE", required=True, help="The office's file."
)
@click.option("--check", is_flag=True, help="Only validate the file.")
@click.option("--no-secrets", is_flag=True, help="Likewise, without looking for its secrets.")
@click.option("--leave", is_flag=True, help="Store what waits for this collector; leave its group.")
@click.option("--migrate", is_flag=True, help="Only make the schema, or bring it up to date.")
@click.option("--log-level", type=click.Choice(logs.LEVELS, case_sensitive=False), default="info")
def collect(
    path: Path,
    check: bool,
    leave: bool,
    log_level: str,
    no_secrets: bool = False,
    migrate: bool = False,
) -> None:
    """Store a fleet's records in PostgreSQL, from the broker."""
    try:
        import psycopg  # noqa: F401
    except ImportError:
        raise GatewayError(
            "`gateway collect` needs psycopg; install incab-gateway[fleet]"
        ) from None
    from gateway.collector.collector import Collector
    from gateway.collector.office import CollectingOffice

    logs.configure(log_level)
    office, warnings = read(path, CollectingOffice, "`broker` and `collector`", not no_secrets)
    if leave and not office.collector.group:
        raise InputError(f"--leave is for a collector with a `group`, and {path} has none")
    for warning in warnings:
        log.warning(warning)
    if check or no_secrets:
        click.echo(f"{path} is valid")
        return
    if migrate:
        Collector(office).migrate()
        click.echo("the schema `fleet` is up to date")
        return
    log.info("starting", broker=office.broker.server, client_id=office.client_id)
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    if leave:
        Collector(office).leave()
    else:
        with contextlib.suppress(KeyboardInterrupt):
            Collector(office).run()
