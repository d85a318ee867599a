import inspect
import json
import sys
from pathlib import Path
from typing import Any

import click

from gateway.cli.common import config_option, describe_fields
from gateway.cli.main import printable
from gateway.cli.running import usable_config
from gateway.daemon.control import Request, call
from gateway.devices import registry
from gateway.devices.base import Command
from gateway.errors import GatewayError, InputError
from gateway.settings import split_pairs, validated


@click.command(add_help_option=False)
@config_option(required=False)
@click.option("-y", "--yes", is_flag=True, help="Do not ask before disturbing the equipment.")
@click.option("-h", "--help", "wants_help", is_flag=True, help="With DEVICE, list its commands.")
@click.argument("device", required=False)
@click.argument("command", required=False)
@click.argument("pairs", nargs=-1, metavar="[KEY=VALUE]...")
@click.pass_context
def send(
    context: click.Context,
    config_path: Path | None,
    yes: bool,
    wants_help: bool,
    device: str | None,
    command: str | None,
    pairs: tuple[str, ...],
) -> None:
    """Send a command to a device through the running daemon, and print the answer as JSON."""
    if not (config_path and device):
        if not wants_help:
            raise click.UsageError("give -c FILE, a DEVICE and a COMMAND")
        click.echo(context.get_help())
        return
    config = usable_config(config_path)
    kind = registry.find(config.device(device).driver)
    if wants_help or not command:
        listed = [kind.command(command)] if command else kind.commands
        click.echo(f"Usage: gateway send -c FILE {device} COMMAND [KEY=VALUE]... [--yes]\n")
        click.echo("\n".join(line for each in listed for line in _help(each)))
        context.exit(0 if wants_help else 2)

    model, arguments = kind.command(command), split_pairs(pairs)
    for name in model.secrets():
        if name in arguments:
            raise InputError(
                f"{name}: other users can see a command line, so it is not taken there; "
                "leave it out, and type it when asked or pipe it in"
            )
        arguments[name] = _read_secret(name)
    validated(model, arguments)
    if model.disturbs and not yes:
        _confirm(f"{model.command} {model.disturbs}.")
    request = Request(action="send", device=device, command=model.command, arguments=arguments)
    answer = call(config.socket, request, lambda text: click.echo(printable(text), err=True))
    click.echo(json.dumps(answer))


def _help(command: type[Command[Any]]) -> list[str]:
    care = f" Asks first: it {command.disturbs}." if command.disturbs else ""
    summary = f"{command.command:<22} {inspect.getdoc(command)}{care}"
    wrapped = click.wrap_text(summary, 98, initial_indent="  ", subsequent_indent=" " * 25)
    return [wrapped, *describe_fields(command, indent=" " * 6)]


def _read_secret(name: str) -> str:
    if sys.stdin.isatty():
        return str(click.prompt(name.capitalize(), hide_input=True, err=True))
    return sys.stdin.readline(256).strip()


def _confirm(warning: str) -> None:
    if not sys.stdin.isatty():
        raise InputError(f"{warning} Add --yes to confirm.")
    if not click.confirm(f"{warning} Go ahead?", err=True):
        raise GatewayError("Nothing was sent.")
