"""`make winter`: runs many seeds, or replays one."""

import functools
import multiprocessing
import os
import sys
from collections import defaultdict
from pathlib import Path

import click

from tests.winter.trial import trial

STORIES = 5  # failing seeds whose stories are printed


def _seeds(text):
    spans = (span.partition("-") for span in text.split(","))
    return [seed for first, _, last in spans for seed in range(int(first), int(last or first) + 1)]


def _trial(seed, **options):
    try:
        return trial(seed, **options)
    except Exception as error:
        error.add_note(f"in seed {seed}")
        raise


@click.command()
@click.option("--seeds", type=_seeds, default="1-500", help="Such as 7, or 1-20,93.")
@click.option("--shifts", default=3, help="In each winter.")
@click.option("--only", multiple=True, help="Leave out the devices that are not named.")
@click.option("--jobs", default=os.cpu_count(), help="Seeds at a time.")
@click.option("--keep", type=Path, help="A new folder in which one seed's spool stays.")
@click.option("--verbose", is_flag=True, help="The whole story, with the daemon's log.")
def main(seeds, jobs, **options):
    if options["keep"]:
        options["keep"].mkdir(parents=True)
    failed, records, kinds = 0, 0, defaultdict(dict)
    with multiprocessing.Pool(min(jobs, len(seeds))) as pool:
        for outcome in pool.imap(functools.partial(_trial, **options), seeds):
            records += outcome.records
            failed += bool(outcome.findings)
            if outcome.story and (failed <= STORIES or options["verbose"]):
                print(outcome.story, flush=True)
            if len(seeds) == 1:
                print(f"digest of its records: {outcome.digest}")
            for finding in outcome.findings:
                kinds[finding.rule, finding.part or "gateway", finding.kind][outcome.seed] = None
    for (rule, part, kind), found in sorted(kinds.items()):
        some = ",".join(map(str, list(found)[:6]))
        print(f"rule {rule}, {part}, {kind}: {len(found)} seeds, such as {some}")
    print(f"{len(seeds) - failed} of {len(seeds)} winters passed, with {records:,} records")
    if failed:
        print('Replay one with: make winter ARGS="--seeds N --verbose"')
    sys.exit(bool(failed))


if __name__ == "__main__":
    main()
