import shlex
from pathlib import Path
from typing import Any

import click

from gateway.cli.common import config_option
from gateway.cli.main import printable
from gateway.cli.scan import RANGES, describe, look, search_options, warn
from gateway.commissioning import saving
from gateway.commissioning.draft import Site, draft, has_something
from gateway.commissioning.machine import Machine
from gateway.errors import GatewayError


@click.command(epilog=RANGES)
@config_option(required=False)
@click.option("--force", is_flag=True, help="Replace the file if it exists.")
@click.option("--id", "name", metavar="NAME", help="The gateway's id; by default the host name.")
@click.option(
    "--timezone", metavar="ZONE", help="Of the devices' clocks; by default the computer's."
)
@click.option("--spool", metavar="DIR", help="By default beside the file, unless that is in /etc.")
@search_options
def init(
    config_path: Path | None,
    force: bool,
    name: str | None,
    timezone: str | None,
    spool: str | None,
    **search: Any,
) -> None:
    """Scan the ports, and write a configuration for what is found.

    The file is gateway.yaml unless -c names another; `-c -` prints it. For PORT, see `scan`.
    """
    path = config_path or Path("gateway.yaml")
    printing = str(path) == "-"
    site = Site.of(Machine(), path, id=name, timezone=timezone, spool=spool)
    if not printing:
        saving.require_room(path, force)
    results = look(**search)
    click.echo(describe(results), err=printing)
    if not has_something(results):
        raise GatewayError("nothing was found, so nothing was written")
    if not printing and path.exists() and any(each.holder == "gateway" for each in results):
        raise GatewayError(
            f"{path} was left as it is: the new file would lack the running gateway's ports; "
            "stop it first, or name another file with -c"
        )
    text = draft(results, site)
    for warning in saving.check(text, str(path)):
        warn(warning)
    if printing:
        click.echo(text, nl=False)
    else:
        saving.save(text, path, force)
        click.echo(printable(f"Wrote {path}. Start with: gateway run -c {shlex.quote(str(path))}"))
