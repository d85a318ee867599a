import sys
from datetime import tzinfo
from pathlib import Path

import click

from gateway.cli.common import config_option, parse_time, since_option, time_zone, until_option
from gateway.cli.export import find_source, refuse_damage, spool_option, write_utf_8
from gateway.cli.main import printable
from gateway.cli.progress import Progress
from gateway.errors import InputError
from gateway.reports.excerpt import Excerpt
from gateway.reports.shift import formats, page
from gateway.reports.shift.measures import System
from gateway.reports.shift.summary import SLIPPERY_BELOW, Request, Summary, present
from gateway.reports.shift.wording import Report
from gateway.spool import Selection, SpoolReader

_FILES = {"html": page.as_html, "csv": formats.as_csv, "json": formats.as_json}


def _grip(text: str) -> float:
    if not 0 < (grip := float(text)) <= 1:
        raise click.BadParameter("write a grip above 0 and up to 1")
    return grip


@click.command()
@config_option(required=False)
@spool_option
@since_option
@until_option
@click.option(
    "--format", "form", type=click.Choice(["text", *_FILES], case_sensitive=False), default="text"
)
@click.option(
    "--units", type=click.Choice(["metric", "us"], case_sensitive=False), default="metric"
)
@click.option("--timezone", type=time_zone, metavar="ZONE", help="In place of the configuration's.")
@click.option(
    "--slippery-below",
    type=_grip,
    default=SLIPPERY_BELOW,
    show_default=True,
    metavar="GRIP",
    help="What makes a stretch slippery.",
)
@click.option("--breath-tests", is_flag=True, help="Add the interlock's results and alarms.")
def report(
    config_path: Path | None,
    spool: Path | None,
    since: str | None,
    until: str | None,
    form: str,
    units: System,
    timezone: tzinfo | None,
    slippery_below: float,
    breath_tests: bool,
) -> None:
    """Sum up a shift: distance, material, road, traffic, alarms and gaps.

    Times are in the configuration's time zone, or in UTC with --spool.
    """
    source = find_source(config_path, spool)
    zone = timezone or source.zone
    start, end = parse_time(since, zone), parse_time(until, zone)
    if any(time and not 1970 <= time.year <= 2999 for time in (start, end)):
        raise InputError("--since and --until must lie in the years 1970 to 2999")
    if start and end and start >= end:
        raise InputError("--since must be earlier than --until")
    request = Request(start, end, source.config, slippery_below, breath_tests)
    with SpoolReader(source.folder) as reader:
        excerpt = Excerpt(reader, start, end, present())
        with Progress(reader, Selection(start, end), sys.stderr) as progress:
            rows = excerpt.rows(lambda lines: progress.watch(lines, excerpt.last))
            summary = Summary(request, excerpt.earlier(), rows, excerpt.dating.undated)
        summary.gaps.note_damage(sum(reader.damaged.values()))
        result = Report(summary, units, zone)
        if form == "text":
            click.echo(formats.as_text(result, printable), nl=False)
        else:
            write_utf_8()
            sys.stdout.write(_FILES[form](result))
        sys.stdout.flush()
        refuse_damage(reader)
