"""The configuration, for the commands that must work while its file has a mistake."""

from pathlib import Path

import click

from gateway.cli.main import printable
from gateway.config import Config
from gateway.config.load import load_despite_mistakes


def usable_config(path: Path) -> Config:
    file = load_despite_mistakes(path)
    for mistake in file.warnings:
        click.echo(printable(f"warning: {mistake}"), err=True)
    return file.config
