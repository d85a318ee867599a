from pathlib import Path

import click

from gateway.cli.common import config_option, parse_time, since_option, until_option
from gateway.cli.running import usable_config
from gateway.daemon.control import Request, call


@click.command()
@config_option()
@click.argument("uplink", required=False)
@since_option
@until_option
@click.option("--set-aside", is_flag=True, help="The records that the server rejected.")
def resend(
    config_path: Path, uplink: str | None, since: str | None, until: str | None, set_aside: bool
) -> None:
    """Have the running daemon send records again, to one uplink or to all."""
    if not (since or until or set_aside):
        raise click.UsageError("give --since, --until or --set-aside")
    config = usable_config(config_path)
    request = Request(
        action="resend",
        uplink=uplink or "",
        since=parse_time(since, config.timezone),
        until=parse_time(until, config.timezone),
        set_aside=set_aside,
    )
    for name, count in call(config.socket, request, print).items():
        click.echo(f"{name}: {count} records are in the backlog again.")
