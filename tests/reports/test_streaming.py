"""Long exports and reports: their memory, and the progress that they show."""

import gc
import io
import json
import os
import pty
import re
import subprocess
import tracemalloc
from contextlib import suppress
from datetime import timedelta

import pytest

from gateway.cli import progress
from gateway.daemon.events import Stopped
from gateway.records import format_time
from gateway.reports import export
from gateway.reports.shift import history, route, series, slippery, timeline
from gateway.reports.shift.summary import Request, Summary
from gateway.spool import Selection, SpoolReader
from tests.support.bench import START
from tests.support.process import GATEWAY, PATIENCE


class Terminal(io.StringIO):
    def isatty(self):
        return True


class Nowhere(io.TextIOBase):
    def write(self, text):
        return len(text)


@pytest.fixture
def lines(log):
    """Any number of laps, each of which adds to every list in a report."""
    log.roles(0, Rate=("solid_rate", "kg/km"), Total=("solid_total", "kg"))
    for second in range(2):
        log.reading(second, "ice", 0.1)
        log.string(second, Rate=second, Total=second)
        log.fix(second, 0)
    log.reading(3)
    log.vehicle(3, 80)
    log.link(4, "road", "down")
    log.link(5, "road", "up")
    log.save()
    with SpoolReader(log.folder) as reader:
        lap = list(reader.lines())

    def laps(count):
        for number in range(count):
            for record in map(json.loads, lap):
                seconds = 20 * number + float(record["time"][17:-1])
                record["time"] = format_time(START + timedelta(seconds=seconds))
                record["priority"] = "alarm"
                for place in (record["position"], record["data"]):
                    if place and "lat" in place:
                        place["lat"] += number / 500
                yield json.dumps(record).encode()

    return laps


def memory(work, laps):
    """The peak, and what the result holds on to, in bytes."""
    laps = list(laps)
    gc.collect()
    tracemalloc.start()
    try:
        _result = work(lambda: (bytes(memoryview(line)) for line in laps))
        gc.collect()
        held, peak = tracemalloc.get_traced_memory()
    finally:
        tracemalloc.stop()
    return peak, held


@pytest.mark.parametrize("form", export.FORMATS)
def test_an_exports_memory_does_not_grow_with_its_input(lines, form):
    def write(source):
        export.FORMATS[form](source, Nowhere())

    (short, _), (long, _) = (memory(write, lines(count)) for count in (10, 110))
    assert long - short < 40_000  # a tenth of what the input grew by


def test_a_reports_memory_does_not_grow_once_its_lists_are_full(lines, monkeypatch):
    monkeypatch.setattr(route, "PIECE_LIMIT", 20)
    monkeypatch.setattr(series, "BUCKET_LIMIT", 10)
    monkeypatch.setattr(slippery, "PLACE_LIMIT", 10)
    monkeypatch.setattr(timeline, "CHANGE_LIMIT", 10)

    def sum_up(source):
        return Summary(Request(), [], history.rows(source()))

    (_, short), (_, long) = (memory(sum_up, lines(count)) for count in (60, 260))
    assert long - short < 10_000  # 50 bytes a lap


def test_progress_counts_what_is_skipped_and_each_pass_and_wipes_itself(log, monkeypatch):
    monkeypatch.setattr(progress, "EVERY", 4)
    for second in range(9):
        log.reading(second)
    log.vehicle(9, 80)
    log.save()
    terminal, file = Terminal(), io.StringIO()
    for out in (terminal, file):
        with (
            SpoolReader(log.folder) as reader,
            progress.Progress(reader, Selection(types=("adec.*",)), out) as shown,
        ):
            assert [len(list(shown.lines())) for _ in range(2)] == [1, 1]
    assert file.getvalue() == ""
    assert terminal.getvalue().split("\r\x1b[K")[1:] == [
        "40%: 4 records read",
        "80%: 8 records read",
        "40%: 4 records read, pass 2",
        "80%: 8 records read, pass 2",
        "",
    ]


def test_a_long_export_shows_progress_on_a_real_terminal_and_not_in_its_output(site):
    site.prefill([Stopped()] * progress.EVERY)
    screen, terminal = pty.openpty()
    with os.fdopen(screen, "rb", buffering=0) as shown:
        command = [*GATEWAY, "export", "--spool", site.folder / "spool"]
        done = subprocess.run(command, stdout=subprocess.PIPE, stderr=terminal, timeout=PATIENCE)
        os.close(terminal)
        seen = b""
        with suppress(OSError):  # the end of a pseudo-terminal
            while chunk := shown.read(1000):
                seen += chunk
    assert re.findall(rb"\d+%: [\d,]+ records", seen) == [b"100%: 20,000 records"]
    assert len([json.loads(line) for line in done.stdout.splitlines()]) == progress.EVERY
