from datetime import timedelta

import pytest

from gateway.records import Stamp
from gateway.spool import Spool, SpoolReader
from gateway.spool.blocks import Tier
from tests.spool.test_spool import Note, entry
from tests.support.bench import START

DAY = 86_400
ERA = 1024 * 7 * DAY
ALL_SENT = dict.fromkeys(Tier, 10**9)


@pytest.fixture
def run(bench):
    """A run stores a record for each (uptime, clock, time). Returns the oldest seq that is left."""
    settings = bench.configure(
        "spool: {path: spool, keep: 2d}\nposition: {source: fixed, lat: 1, lon: 1}"
    ).spool

    def run(*commits):
        spool = Spool(settings, "test")
        for uptime, clock, time in commits:
            now = Stamp(START + timedelta(seconds=time), clock, None)
            spool.append([entry(Note())], {}, now, uptime, ALL_SENT)
        spool.close()
        with SpoolReader(settings.path) as reader:
            return next(iter(reader.records())).seq

    return run


def hour(clock, start):
    return [(uptime, clock, start + uptime) for uptime in (0, 1800, 3600)]


@pytest.mark.parametrize("clock", ["gps", "ntp"])
def test_days_switched_off_count(run, clock):
    run(*hour(clock, 0))
    assert run(*hour(clock, DAY)) == 1
    assert run(*hour(clock, 2.5 * DAY)) == 4


@pytest.mark.parametrize(
    ("clock", "error"), [("gps", ERA), ("ntp", ERA), ("gps", 40 * DAY), ("ntp", 400 * DAY)]
)
def test_a_trusted_date_that_is_far_ahead_at_boot_deletes_nothing(run, clock, error):
    run(*hour(clock, 0))
    assert run(*hour(clock, error)) == 1
    assert run(*hour(clock, DAY)) == 1


def test_a_date_that_was_an_era_behind_deletes_nothing_once_it_is_right(run):
    run(*hour("gps", -ERA))
    assert run(*hour("ntp", DAY)) == 1


def test_a_gps_date_that_is_soon_corrected_deletes_nothing(run):
    run(*hour("gps", 0))
    wrong = [(uptime, "gps", 5 * DAY + uptime) for uptime in (0, 200)]
    assert run(*wrong, (250, "gps", DAY), (900, "gps", DAY + 650)) == 1


def test_what_was_stored_before_the_clock_was_set_is_not_aged_by_the_days_before_it(run):
    run(*hour("ntp", 0))
    run(*hour("unverified", 0))
    assert run((0, "unverified", 0), (10, "ntp", 5 * DAY), (20, "ntp", 5 * DAY + 10)) == 4
    assert run(*hour("ntp", 6.9 * DAY)) == 4
    assert run(*hour("ntp", 7.1 * DAY)) == 10
