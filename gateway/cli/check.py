import os
from pathlib import Path

import click

from gateway.cli.common import config_option
from gateway.cli.main import printable
from gateway.config import load
from gateway.devices.base import DeviceSettings
from gateway.links import LinkSettings, SerialPort
from gateway.position.settings import FixedSettings
from gateway.units import format_size


@click.command()
@config_option()
@click.option("--no-secrets", is_flag=True, help="Do not look for variables and credential files.")
def check(config_path: Path, no_secrets: bool) -> None:
    """Validate the configuration file. Exits 2 if it has mistakes."""
    file = load(config_path, secrets=not no_secrets)
    config = file.config
    click.echo(f"The configuration of {config.id} is valid.")
    rows = [("spool", f"{config.spool.path}, up to {format_size(config.spool.max_size)}")]
    if isinstance(config.position, FixedSettings):
        rows.append(("position", f"fixed at {config.position.lat}, {config.position.lon}"))
    for key, link in config.links():
        kind = link.driver if isinstance(link, DeviceSettings) else getattr(link, "source", "")
        rows.append((str(key[-1]), f"{kind} on {link.port}{_line(link)}"))
    rows += [(name, f"{each.kind} to {each.server}") for name, each in config.uplinks.items()]
    if config.web:
        rows.append(("web", f"status page on {str(config.web.listen).removeprefix('tcp://')}"))
    if remote := config.remote:
        allowed = ["configuration"] if remote.configuration else []
        allowed += [f"{name} {each}" for name, listed in remote.commands.items() for each in listed]
        rows.append(("remote", f"through {remote.uplink}: {', '.join(allowed) or 'nothing'}"))
    width = max(len(name) for name, _ in rows)
    for name, text in rows:
        click.echo(printable(f"  {name:<{width}}  {text}"))
    for warning in file.warnings:
        click.echo(printable(f"warning: {warning}"), err=True)


def _line(link: LinkSettings) -> str:
    if not isinstance(link.port, SerialPort):
        return ""
    here = "" if os.access(link.port.path, os.F_OK) else " (not present now)"
    return f", {link.baud} 8{link.parity[0].upper()}{link.stop_bits}{here}"
