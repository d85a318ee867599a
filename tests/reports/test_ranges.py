"""Ranges across boots, wrong clocks and outages. Each figure is worked out by hand."""

import itertools
import random

import pytest

from gateway.daemon.events import Stopped
from gateway.devices.clearroads.events import PowerDown
from gateway.position.clock import GPS_ERA
from gateway.position.events import NoFix
from gateway.work.totals import MEMORY
from tests.reports.logbook import clock

DAY = 86_400
TOTAL = ("solid_total", "kg")


def day(number):
    return "--since", clock(number * DAY - 3600), "--until", clock((number + 1) * DAY - 3600)


def salt(log, *options):
    rows = log.report(*options)["material"]
    return tuple(rows[0][f"{key}_kg"] for key in ("used", "at_least", "at_most")) if rows else None


def used(log, *options):
    return (salt(log, *options) or [0])[0]


def shift(log, number, first, last, stamped=None, fix=True, **controller):
    """A boot, whose system clock says `stamped`. The spreader speaks before the first fix."""
    start = number * DAY
    stamped = start if stamped is None else stamped
    log.boot(stamped)
    if controller:
        log.layout(stamped + 1, **controller)
    log.roles(stamped + 1, 999_999, Total=TOTAL)
    log.string(stamped + 2, Total=first)
    now = stamped
    if fix:
        log.step(start + 30, start - stamped)
        now = start
    for step in range(1, 11):
        log.string(now + 60 * step, Total=first + (last - first) * step // 10)
    log.add(now + 700, "gateway", Stopped())


def test_a_boot_with_the_clock_of_day_one_does_not_move_salt_between_days(log):
    shift(log, 0, 0, 1000)
    shift(log, 1, 1000, 8000)
    shift(log, 2, 8000, 8500, stamped=100)
    assert [used(log, *day(number)) for number in range(3)] == [1000, 7000, 500]
    assert log.report(*day(2))["first_record"] == clock(2 * DAY)
    assert log.report(*day(0))["totals"]["records"] == 16


def test_a_later_boot_changes_nothing_in_an_earlier_shift(log):
    shift(log, 0, 0, 1000)
    before = log.report(*day(0))
    shift(log, 1, 1300, 2000, stamped=50)
    assert log.report(*day(0)) == before
    assert salt(log, *day(0)) == (1000, 1000, None)  # 300 more came unheard, perhaps on that day
    assert salt(log, *day(1))[:2] == (1000, 700)


def test_a_boot_that_never_learns_the_time_stays_out_of_earlier_shifts_and_says_so(log):
    shift(log, 0, 1000, 2000)
    shift(log, 1, 2000, 2500, stamped=100, fix=False)
    assert [used(log, *day(0)), used(log, *day(1)), used(log, "--since", clock(DAY))] == [
        1000,
        0,
        500,
    ]
    assert "may also hold some of 15 records" in log.report(*day(1))["notes"][-1]
    assert "15 records are unknown" in log.report()["notes"][-1]

    shift(log, 3, 2500, 2600)
    assert [used(log, *day(number)) for number in range(4)] == [1000, 0, 0, 600]
    assert salt(log, *day(3))[1] == 100


def test_an_unconfirmed_clock_that_fits_is_believed(log):
    for number in range(3):
        shift(log, number, 1000 * number + 5, 1000 * number + 1005, fix=number == 0)
    assert [salt(log, *day(number)) for number in (1, 2)] == [(1000, 0, None)] * 2


def test_a_clock_that_goes_on_from_where_it_stopped_is_not_believed(log):
    shift(log, 0, 5, 1005)
    shift(log, 1, 1005, 1505, stamped=705, fix=False)
    assert (used(log, *day(0)), used(log)) == (1000, 1500)


@pytest.mark.parametrize("days", [1, 30])
@pytest.mark.parametrize("names", [True, False])
def test_a_spare_controllers_total_is_not_use(log, days, names):
    shift(log, 0, 1000, 1100, **{"serial": "A"} if names else {})
    shift(log, days, 480_000, 480_100, **{"serial": "B"} if names else {})
    assert salt(log, "--since", clock(days * DAY)) == (100, 100, None)
    assert used(log) == 200


def test_a_spare_is_known_although_the_first_controller_named_itself_many_boots_ago(log):
    shift(log, 0, 1000, 1100, serial="A")
    shift(log, 1, 1100, 1200)
    shift(log, 2, 1200, 1300)
    shift(log, 3, 1500, 1600, serial="B")
    result = log.report(*day(3))
    assert result["material"][0]["used_kg"] == 100
    assert "passed to another controller 1 time" in " ".join(result["notes"])


def test_a_spare_that_speaks_before_it_names_itself(log):
    shift(log, 0, 1000, 1100, serial="A")
    log.boot(DAY)
    log.string(DAY + 1, Total=1900)
    log.string(DAY + 2, Total=1905)
    log.layout(DAY + 3, serial="B")
    log.string(DAY + 4, Total=1910)
    assert used(log) == 110


def test_bounds_are_tight_where_the_spreader_was_heard_throughout(log):
    log.roles(0, Total=TOTAL)
    for second in range(0, 100, 10):
        log.string(second, Total=100 + second)
    assert salt(log, "--since", clock(25), "--until", clock(55)) == (30, 20, 40)


def test_use_in_an_outage_at_the_end_of_a_range_raises_its_most_and_counts_in_the_next(log):
    log.roles(0, 9999, Total=TOTAL)
    log.string(0, Total=5000)
    log.string(10, Total=5010)
    log.link(11, "spreader", "down")
    log.string(100, Total=5310)
    assert salt(log, "--until", clock(50)) == (10, 10, 310)
    assert salt(log, "--since", clock(50)) == (300, 0, 300)


def test_a_spreader_that_is_switched_off_hides_nothing(log):
    log.roles(0, Total=TOTAL)
    log.string(0, Total=100)
    log.string(10, Total=110)
    log.add(11, "spreader", PowerDown())
    log.fix(4000, 0)
    assert salt(log) == (10, 10, 10)


def test_a_leg_is_shared_between_ranges_by_time(log):
    log.fix(0, 0)
    log.fix(10, 100)
    log.fix(20, 200)
    parts = (log.report(side, clock(13))["totals"] for side in ("--until", "--since"))
    keys = "distance_driven_km", "distance_at_least_km", "distance_at_most_km"
    assert [[part[key] for key in keys] for part in parts] == [[0.13] * 3, [0.07] * 3]


def test_time_with_no_track_widens_the_bounds_of_the_distance(log):
    log.fix(0, 0)
    log.fix(10, 100)
    log.add(11, "position", NoFix())
    log.fix(30, 300, reason="first")
    totals = log.report()["totals"]
    assert (totals["time_without_track_s"], totals["distance_at_most_km"]) == (20, 0.8)


@pytest.mark.parametrize("wild", [3200, 600])
def test_one_wild_fix_in_an_old_spool_is_neither_distance_nor_a_gap(log, wild):
    for second, north in [(0, 0), (10, 100), (20, wild), (21, 210), (30, 300)]:
        log.fix(second, north)
    totals = log.report()["totals"]
    assert (totals["distance_driven_km"], totals["distance_in_gaps_km"], totals["gaps"]) == (
        0.3,
        0,
        0,
    )


def test_a_sleep_is_a_gap_and_moves_no_earlier_record(log):
    log.boot(-500)
    log.vehicle(-400, 80)
    log.step(DAY - 300, DAY, source="unverified", slept_s=DAY)
    log.vehicle(DAY - 200, 80)
    log.step(DAY + 400, 500)
    assert [log.report(*day(number))["last_record"] for number in (0, 1)] == [
        clock(100),
        clock(DAY + 400),
    ]
    gap = log.report()["gaps"][0]
    assert (gap["cause"], gap["duration_s"]) == ("asleep", DAY)


def test_a_fix_that_is_stored_after_a_sleep_but_was_heard_before_it_counts_before_it(log):
    log.boot(0, source="gps")
    log.fix(1, 0)
    log.step(DAY + 12, DAY, slept_s=DAY)
    log.fix(11, 100)
    log.fix(DAY + 20, 100, reason="first")
    for options in (day(0), ()):
        result = log.report(*options)
        assert (result["totals"]["distance_driven_km"], result["losses"]) == (0.1, [])


def test_a_system_clock_that_goes_wrong_after_ntp_is_lost_is_put_right(log):
    log.boot(0)
    log.step(10, 0, source="ntp")
    log.step(20 - 3 * DAY, -3 * DAY, source="unverified")
    log.vehicle(30 - 3 * DAY, 80)
    assert log.report(*day(0))["last_record"] == clock(30)


@pytest.mark.parametrize("system_offset", [0, 9999])
def test_a_receivers_wrong_date_is_put_right_if_the_system_clock_bears_that_out(log, system_offset):
    ahead = 1000 * DAY
    log.boot(0)
    log.step(ahead + 5, ahead)
    log.roles(ahead + 5, Total=TOTAL)
    log.string(ahead + 10, Total=100)
    log.string(ahead + 20, Total=150)
    log.step(25, -ahead, system_offset_s=system_offset)
    log.string(30, Total=160)
    warned = "A trusted clock leapt" in " ".join(log.report(*day(0))["notes"])
    assert (used(log, *day(0)), warned) == ((10, True) if system_offset else (60, False))


@pytest.mark.parametrize(
    ("speed", "norths", "bounds"), [(0.8, [0, 48, 96], [0.096] * 2), (1.2, [0, 12, 2], [0, 0.022])]
)
def test_creeping_is_driving_and_wandering_is_not(log, speed, norths, bounds):
    for number, north in enumerate(norths):
        log.fix(number * 60, north, speed)
    totals = log.report()["totals"]
    assert [totals["distance_driven_km"], totals["distance_at_most_km"]] == bounds


def test_an_old_spools_date_of_2046_is_put_right(log):
    log.boot(0)
    log.step(10, 0, old=True)
    log.fix(10, 0)
    log.step(GPS_ERA + 15, GPS_ERA, old=True)
    log.fix(GPS_ERA + 20, 100)
    log.fix(GPS_ERA + 30, 200)
    result = log.report(*day(0))
    assert (result["totals"]["distance_driven_km"], result["last_record"]) == (0.2, clock(30))


def test_an_old_spools_records_after_an_unnoticed_sleep_belong_to_the_morning(log):
    log.boot(0)
    log.step(10, 0, old=True)
    log.roles(11, Total=TOTAL)
    log.string(12, Total=100)
    log.string(20, Total=150)
    log.fix(21, 0)
    log.add(25, "position", NoFix())
    log.string(30, Total=150)
    log.reading(60)
    log.string(900, Total=170)
    log.step(DAY + 1000, DAY, old=True)
    log.string(DAY + 1010, Total=200)
    assert [used(log, *day(number)) for number in (0, 1)] == [50, 50]
    assert log.report("--until", clock(40))["last_record"] == clock(21)


@pytest.mark.parametrize("seed", range(4))
def test_adjacent_ranges_add_up_whatever_the_total_does(log, seed):
    """The log is several times as long as what a range reads before its start."""
    rng, total, serial, count = random.Random(seed), 500, 0, 8 * MEMORY
    for second in range(0, 2 * count, 2):
        if second == 0 or rng.random() < 0.002:
            log.boot(second, source="gps")
            log.roles(second, 9999, Total=TOTAL)
        mishap = rng.randrange(400)
        total = {0: 0, 1: rng.randrange(10_000), 2: max(0, total - 2)}.get(mishap, total)
        total = (total + rng.choice([0, 0, 3, 7])) % 10_000
        if mishap == 3 or second == 0:
            log.layout(second, serial=str(serial := serial + 1), size=9999)
        if mishap == 4:
            log.link(second, "spreader", "down")
        said = {5: 0, 6: 2**32 - 1, 7: rng.randrange(10_000)}.get(mishap, total)
        log.string(second, stored=mishap in (7, 8, 9), Total=said)
    cuts = [clock(second) for second in sorted(rng.sample(range(2 * count), 4))]
    parts = [used(log, "--until", cuts[0]), used(log, "--since", cuts[-1])]
    parts += [used(log, "--since", a, "--until", b) for a, b in itertools.pairwise(cuts)]
    assert sum(parts) == used(log) > 5000
