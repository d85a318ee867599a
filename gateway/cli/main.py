"""The entry point: finds the subcommand, and turns a user's mistake into one plain message."""

import importlib
import io
import sys

import click

import gateway
from gateway.errors import GatewayError, InputError

COMMANDS = (
    "run",
    "demo",
    "scan",
    "init",
    "check",
    "reload",
    "status",
    "tail",
    "capture",
    "send",
    "resend",
    "export",
    "report",
    "decode",
    "simulate",
    "schema",
    "fleet",
    "collect",
)


class _Commands(click.Group):
    """Imports a subcommand only when it is used, which keeps the daemon small."""

    def list_commands(self, ctx: click.Context) -> list[str]:
        return list(COMMANDS)

    def get_command(self, ctx: click.Context, cmd_name: str) -> click.Command | None:
        if cmd_name not in COMMANDS:
            return None
        _import_structlog_alone()
        command: click.Command = getattr(
            importlib.import_module(f"gateway.cli.{cmd_name}"), cmd_name
        )
        return command

    def invoke(self, ctx: click.Context) -> object:
        if isinstance(sys.stdout, io.TextIOWrapper):
            sys.stdout.reconfigure(errors="replace")  # a serial console may know only ASCII
        try:
            return super().invoke(ctx)
        except GatewayError as error:
            lines = (printable(line) for line in str(error).split("\n"))
            click.echo("\n".join(lines), err=True)
            sys.exit(2 if isinstance(error, InputError) else 1)


def _import_structlog_alone() -> None:
    """It would bring in rich wherever that is installed, which costs 5 MiB and is not used."""
    if "rich" not in sys.modules:
        sys.modules["rich"] = None  # type: ignore[assignment]
        importlib.import_module("structlog")
        del sys.modules["rich"]


def printable(text: str) -> str:
    """Text from a device or a file, made harmless to a terminal."""
    return "".join(each if each.isprintable() else repr(each)[1:-1] for each in text)


@click.group(cls=_Commands, context_settings={"help_option_names": ["-h", "--help"]})
@click.version_option(gateway.__version__, prog_name="gateway")
def main() -> None:
    """Records what in-cab and roadside devices say, with time and place.

    Start with `gateway demo`.
    """
