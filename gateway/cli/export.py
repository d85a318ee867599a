import io
import sys
from datetime import UTC, tzinfo
from pathlib import Path
from typing import NamedTuple

import click

from gateway.cli.common import PATH, config_option, parse_time, since_option, until_option
from gateway.cli.progress import Progress
from gateway.cli.running import usable_config
from gateway.config import Config
from gateway.errors import SpoolError
from gateway.reports.export import FORMATS
from gateway.reports.pictures import write_pictures
from gateway.spool import Selection, SpoolReader

DEMO_SPOOL = Path("demo-spool")

spool_option = click.option(
    "--spool", type=PATH, metavar="DIR", help="The spool's folder, in place of -c."
)


class Source(NamedTuple):
    folder: Path
    zone: tzinfo = UTC
    config: Config | None = None


@click.command()
@config_option(required=False)
@spool_option
@click.option(
    "--format", "form", type=click.Choice(list(FORMATS), case_sensitive=False), default="jsonl"
)
@since_option
@until_option
@click.option("--device", "devices", multiple=True, metavar="NAME", help="May be repeated.")
@click.option("--type", "types", multiple=True, metavar="TYPE", help="Such as 'md30.*'. Likewise.")
@click.option("--alarms", is_flag=True, help="Alarms only.")
@click.option("--pictures", type=PATH, metavar="DIR", help="Write JPEG files there instead.")
def export(
    config_path: Path | None,
    spool: Path | None,
    form: str,
    since: str | None,
    until: str | None,
    devices: tuple[str, ...],
    types: tuple[str, ...],
    alarms: bool,
    pictures: Path | None,
) -> None:
    """Print stored records, whether or not the daemon is running.

    A time without an offset is in the configuration's time zone, or in UTC with --spool.
    """
    source = find_source(config_path, spool)
    start, end = parse_time(since, source.zone), parse_time(until, source.zone)
    selection = Selection(start, end, _split(devices), _split(types), alarms)
    terminal = None if sys.stdout.isatty() else sys.stderr  # there the output itself is progress
    with SpoolReader(source.folder) as reader:
        with Progress(reader, selection, terminal) as progress:
            if pictures:
                for path in write_pictures(progress.lines(), pictures):
                    click.echo(path)
            else:
                write_utf_8()
                FORMATS[form](progress.lines, sys.stdout)
                sys.stdout.flush()
        refuse_damage(reader)
    if not progress.found:
        click.echo("No record matches.", err=True)


def find_source(config_path: Path | None, spool: Path | None) -> Source:
    if spool:
        return Source(spool)
    if config_path:
        config = usable_config(config_path)
        return Source(config.spool.path, config.timezone, config)
    if not DEMO_SPOOL.is_dir():
        raise click.UsageError("give -c FILE or --spool DIR")
    click.echo(f"Reading the demo's spool, ./{DEMO_SPOOL}", err=True)
    return Source(DEMO_SPOOL)


def write_utf_8() -> None:
    """Make standard output a file's bytes, whatever the locale."""
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(encoding="utf-8", newline="")


def refuse_damage(reader: SpoolReader) -> None:
    if reader.damaged:
        raise SpoolError(f"{sum(reader.damaged.values())} records are damaged and were left out")


def _split(values: tuple[str, ...]) -> tuple[str, ...]:
    return tuple(part.strip() for value in values for part in value.split(","))
