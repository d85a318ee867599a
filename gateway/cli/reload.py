from pathlib import Path

import click

from gateway.cli.common import config_option
from gateway.config import load
from gateway.daemon.control import Request, call


@click.command()
@config_option()
def reload(config_path: Path) -> None:
    """Have the daemon read its file again, as SIGHUP does, and say whether it took it."""
    socket = load(config_path, secrets=False).config.socket
    restarted = call(socket, Request(action="reload"), print, timeout=60)["restarted"]
    click.echo(f"Restarted: {', '.join(restarted)}." if restarted else "Nothing has changed.")
