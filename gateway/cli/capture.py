import contextlib
import os
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import TextIO

import click

from gateway.cli.common import PATH, config_option, time_span
from gateway.cli.running import usable_config
from gateway.daemon.control import Request, follow
from gateway.errors import InputError


@click.command()
@config_option()
@click.argument("device")
@click.option("--duration", type=time_span, metavar="TIME", help="Such as 5min; else until Ctrl-C.")
@click.option("-o", "--output", type=PATH, metavar="FILE", help="A new file to write to.")
def capture(config_path: Path, device: str, duration: float | None, output: Path | None) -> None:
    """Save a port's traffic from the running daemon, for `decode` or a `replay:` port.

    DEVICE is a device's name, or `position`.
    """
    socket = usable_config(config_path).socket
    lines = follow(socket, Request(action="capture", device=device, seconds=duration))
    heading, transfers = next(lines), 0  # a mistake is known before any file is made
    with _opened(output) as out, contextlib.suppress(KeyboardInterrupt):
        print(heading, file=out, flush=True)
        click.echo(f"Capturing {device}; Ctrl-C stops it.", err=True)
        for line in lines:
            print(line, file=out, flush=True)
            transfers += not line.startswith("#")
    click.echo(f"{transfers} transfers captured.", err=True)


@contextlib.contextmanager
def _opened(path: Path | None) -> Iterator[TextIO]:
    """A file is closed to other users, since an interlock's traffic holds breath tests."""
    if path is None:
        yield sys.stdout
        return
    try:
        with open(path, "x", opener=lambda name, flags: os.open(name, flags, 0o600)) as file:
            yield file
    except OSError as error:
        raise InputError(f"cannot write {path}: {error.strerror}") from error
