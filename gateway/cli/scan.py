import json
import sys
import textwrap
import time
from collections.abc import Sequence
from typing import Any

import click

from gateway import tasks
from gateway.cli import logs
from gateway.cli.common import C, time_span
from gateway.cli.main import printable
from gateway.commissioning import scan as scanning
from gateway.commissioning.machine import Machine
from gateway.commissioning.results import Port, Result
from gateway.commissioning.search import LISTEN, Search, installed_probes
from gateway.errors import GatewayError
from gateway.settings import split_pairs
from gateway.units import counted

RANGES = """\b
The ranges that -o sets, with their defaults:
  adec.addresses=0-255
  md30.units=1-8        on a shared line; a lone sensor may have any id
  sunguide.plcs=1-4
  sunguide.units=1-8
"""

_SEARCH_OPTIONS = (
    click.argument("ports", nargs=-1, metavar="[PORT]..."),
    click.option("--only", multiple=True, metavar="KIND", help="Ask only for this driver, or gps."),
    click.option(
        "--baud",
        "rates",
        multiple=True,
        type=click.IntRange(300, 4_000_000),
        metavar="RATE",
        help="Try this rate in place of the usual ones.",
    ),
    click.option(
        "-o", "--option", "pairs", multiple=True, metavar="KEY=RANGE", help="Such as 1-8,12."
    ),
    click.option(
        "--listen",
        type=time_span,
        default=f"{LISTEN}s",
        show_default=True,
        metavar="TIME",
        help="How long to listen at a rate.",
    ),
    click.option(
        "--patience",
        type=click.IntRange(1, 100),
        default=1,
        metavar="N",
        help="Wait N times as long for answers, over a slow network.",
    ),
)


def search_options(command: C) -> C:
    """The arguments of `look`."""
    for option in reversed(_SEARCH_OPTIONS):
        command = option(command)
    return command


@click.command(epilog=RANGES)
@search_options
@click.option("--json", "as_json", is_flag=True, help="Print the result for a script.")
def scan(as_json: bool, **search: Any) -> None:
    """Find what is on each port, and at which rate.

    A PORT is a serial path or tcp://host:port; with none, this computer's serial ports are scanned.
    Nothing is changed in any device, and ports in use are left alone. Exits 1 if nothing is found.
    """
    results = look(**search)
    if as_json:
        click.echo(json.dumps({"ports": [each.as_json() for each in results]}, indent=2))
    else:
        click.echo(describe(results))
    if not any(each.device for each in results):
        sys.exit(1)


def look(
    ports: Sequence[str], only: Sequence[str], pairs: Sequence[str], **more: Any
) -> list[Result]:
    """Scan, with progress on standard error."""
    logs.configure("warning")
    search = Search.of(installed_probes(warn), only, split_pairs(pairs), **more)
    machine, began = Machine(), time.monotonic()
    chosen = machine.ports(ports)
    if not chosen:
        raise GatewayError(
            "this computer has no serial ports, apart from any console or modem; "
            "plug in the adapters, or name a port"
        )

    def progress(port: Port, text: str) -> None:
        click.echo(printable(f"{time.monotonic() - began:3.0f}s  {port}: {text}"), err=True)

    return tasks.run(scanning.scan(chosen, search, machine, progress))


def warn(text: str) -> None:
    click.echo(printable(f"warning: {text}"), err=True)


def describe(results: Sequence[Result]) -> str:
    lines = []
    for result in results:
        lines += [printable(str(result.port)), *_wrapped(result.summary, "  ", "    ")]
        lines += [line for note in result.notes for line in _wrapped(note, "  - ", "    ")]
        lines.append("")
    found = sum(bool(each.device) for each in results)
    return "\n".join([*lines, f"Found devices on {found} of {counted(len(results), 'port')}."])


def _wrapped(text: str, first: str, rest: str) -> list[str]:
    return textwrap.wrap(
        printable(text), 80, initial_indent=first, subsequent_indent=rest, break_on_hyphens=False
    )
