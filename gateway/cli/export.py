import io
import sys
from datetime import UTC, tzinfo
from pathlib import Path

import click

from gateway.cli.common import PATH, config_option, parse_time, since_option, until_option
from gateway.config import load
from gateway.errors import SpoolError
from gateway.reports.export import FORMATS
from gateway.reports.pictures import write_pictures
from gateway.spool import Selection, SpoolReader

DEMO_SPOOL = Path("demo-spool")


@click.command()
@config_option(required=False)
@click.option("--spool", type=PATH, metavar="DIR", help="The spool's folder, in place of -c.")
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
    folder, zone = _source(config_path, spool)
    selection = Selection(
        parse_time(since, zone), parse_time(until, zone), _split(devices), _split(types), alarms
    )
    with SpoolReader(folder) as reader:
        if pictures:
            for path in write_pictures(reader.lines(selection), pictures):
                click.echo(path)
        else:
            if isinstance(sys.stdout, io.TextIOWrapper):
                sys.stdout.reconfigure(encoding="utf-8", newline="")
            FORMATS[form](lambda: reader.lines(selection), sys.stdout)
            sys.stdout.flush()
        if reader.damaged:
            raise SpoolError(
                f"{sum(reader.damaged.values())} records are damaged and were left out"
            )


def _source(config_path: Path | None, spool: Path | None) -> tuple[Path, tzinfo]:
    if spool:
        return spool, UTC
    if config_path:
        config = load(config_path, secrets=False).config
        return config.spool.path, config.timezone
    if not DEMO_SPOOL.is_dir():
        raise click.UsageError("give -c FILE or --spool DIR")
    click.echo(f"Reading the demo's spool, ./{DEMO_SPOOL}", err=True)
    return DEMO_SPOOL, UTC


def _split(values: tuple[str, ...]) -> tuple[str, ...]:
    return tuple(part.strip() for value in values for part in value.split(","))
