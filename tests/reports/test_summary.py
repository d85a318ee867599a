"""Distance, road, traffic, alarms and gaps, each worked out by hand."""

import sqlite3
from contextlib import closing
from datetime import timedelta

import pytest

from gateway.daemon.events import Stopped, Unreadable
from gateway.devices.adec.events import Missed, Presence, Restart, WrongWay
from gateway.devices.md30.events import Slippery
from gateway.position.events import ClockChange, NoFix
from gateway.records import Dropped
from gateway.reports.shift import history
from gateway.spool import SpoolReader
from gateway.spool.schema import FILE_NAME
from tests.reports.logbook import clock
from tests.support.bench import START


def driven(log, *options):
    totals = log.report(*options)["totals"]
    return totals["distance_driven_km"], totals["time_driven_s"], totals["distance_in_gaps_km"]


def gaps(log, *options):
    rows = log.report(*options)["gaps"]
    return [(row["source"], row["cause"], row["duration_s"]) for row in rows]


def test_standing_is_neither_distance_nor_time(log):
    log.fix(0, 0, reason="first")
    log.fix(10, 100)
    log.fix(20, 150, speed=0, reason="stop")
    log.fix(80, 153, speed=0.2)
    log.fix(140, 150, speed=0)
    log.fix(190, 200, reason="distance")  # 50 m from rest to 10 m/s takes 10 s
    assert driven(log) == (0.2, 30, 0)


def test_a_leg_is_shared_out_by_spreading_and_by_surface(log):
    log.roles(0, Rate=("solid_rate", None))
    log.fix(0, 0)
    for second in range(10):
        log.reading(second, "snow" if second < 3 else "wet")
        if second in (1, 4):
            log.string(second, Rate=200 if second == 4 else 0)
    log.fix(10, 100)
    log.link(12, "spreader", "down")
    log.fix(20, 200)  # the last reading, at 9 s, stands until 15 s
    result = log.report()
    totals = result["totals"]
    assert (totals["distance_spread_km"], totals["time_spread_s"]) == (0.08, 8)
    assert totals["spreading_unknown_km"] == 0.09
    assert [(row["surface"], row["distance_km"]) for row in result["surfaces"]] == [
        ("wet", 0.12),
        ("snow", 0.03),
        ("unknown", 0.05),
    ]
    assert log.report("--units", "us")["totals"]["distance_driven_mi"] == 0.1243


def test_a_second_sensor_does_not_double_the_road(log):
    for second in range(5):
        log.reading(second, "wet")
        log.reading(second + 0.5, "ice", unit=2)
    result = log.report()
    assert [(row["surface"], row["time_s"]) for row in result["surfaces"]] == [("wet", 4)]
    assert "road, unit 1" in result["notes"][0]


@pytest.mark.parametrize(
    ("cause", "seconds"),
    [("no fix", 18), ("link down", 17), ("power cut or crash", 19), ("stopped", 17)],
)
def test_an_outage_is_listed_and_not_bridged(log, cause, seconds):
    log.fix(0, 0)
    log.fix(10, 100)
    if cause == "no fix":
        log.add(12, "position", NoFix())
    elif cause == "link down":
        log.link(12, "position", "down")
        log.link(29, "position", "up")
    else:
        if cause == "stopped":
            log.add(12, "gateway", Stopped())
        log.start(29)
    log.fix(30, 300, reason="time" if cause == "link down" else "first")
    log.fix(40, 400)
    assert driven(log) == (0.2, 20, 0.2)
    assert [gap[1:] for gap in gaps(log)] == [(cause, seconds)]


@pytest.mark.parametrize(("second", "north"), [(310, 3100), (11, 3100)])
def test_missing_fixes_and_jumps_break_the_track(log, second, north):
    log.fix(0, 0)
    log.fix(10, 100)
    log.fix(second, north)
    assert driven(log) == (0.1, 10, 3)
    assert gaps(log) == [("position", "track broken", second - 10)]


def test_a_step_of_the_clock_is_not_time_driven_and_a_wild_date_is_not_the_period(log):
    years = 10**9
    log.add(-years, "gateway", Unreadable(count=0, bytes=1), source="unverified")
    step = ClockChange(source="gps", previous="unverified", offset_s=years, system_offset_s=0)
    log.add(0, "gateway", step)
    log.fix(0, 0)
    log.add(3605, "gateway", step.model_copy(update={"offset_s": 3600}))
    log.fix(3610, 100)
    result = log.report()
    assert (driven(log), result["first_record"]) == ((0.1, 10, 0), clock(0))
    assert result["gaps"][1]["detail"].startswith("1 h 00 min forward")
    assert "The times of 1 record come" in result["notes"][0]


def test_a_silence_begins_at_the_last_reading_and_a_slow_first_fix_is_a_gap(log):
    log.link(0, "position", "up")
    log.reading(5)
    log.link(15, "road", "silent")
    log.link(25, "road", "up")
    log.fix(40, 0, reason="first")
    assert gaps(log) == [("position", "no first fix", 40), ("road", "link silent", 20)]


def test_gaps_are_cut_to_the_range_and_one_that_lasts_has_no_end(log):
    log.start(0)
    log.link(1, "road", "down")
    log.link(2, "spreader", "down")
    log.link(3, "spreader", "up")
    log.link(130, "road", "up")
    log.add(140, "lanes", Presence(address=2, answering=False))
    assert gaps(log, "--since", clock(100)) == [
        ("road", "link down", 30),
        ("lanes: detector 2", "not answering", None),
    ]


def test_a_range_that_the_records_do_not_fill_says_so(log):
    log.vehicle(-(10**8), 80)
    span = "--since", clock(-(10**8) - 600), "--until", clock(-(10**8) + 900)
    assert gaps(log, *span) == [("gateway", "no records", 600), ("gateway", "no records", 900)]


def test_only_the_longest_gaps_are_listed(log):
    for number in range(1, 61):
        log.link(100 * number, "road", "down")
        log.link(101 * number, "road", "up")
    result = log.report()
    assert [row["duration_s"] for row in result["gaps"]] == list(range(11, 61))
    assert (result["totals"]["gaps"], result["left_out"]) == (60, {"gaps": 10})


def test_dropped_and_deleted_records_are_counted(log):
    log.add(0, "gateway", Dropped(count=7, reason="queue_full"))
    for second in range(3):
        log.reading(second)
    log.add(4, "road", Unreadable(count=2, bytes=90))
    log.save()
    with closing(sqlite3.connect(log.folder / FILE_NAME)) as db, db:
        db.execute("DELETE FROM blocks WHERE count = 3")
    assert {row["loss"]: row["count"] for row in log.report()["losses"]} == {
        "records dropped: queue full": 7,
        "records not in the spool, or dated outside the range": 3,
        "damaged frames": 2,
    }


def test_stretches_are_ranked_and_a_place_that_is_passed_twice_is_listed_once(log):
    def drive(start, north, grips, step=1, **more):
        for n, grip in enumerate([0.8, *grips, 0.8]):
            log.reading(start + n * step, "ice", grip, north + 10 * n * step, **more)

    drive(0, 0, [0.25, 0.15, 0.35, 0.2])
    drive(100, 1000, [0.1, 0.12])
    drive(200, 0, [0.28])
    drive(300, 2000, [0.05], step=0.1)
    drive(400, 3000, [0.05, 0.05], warnings=["grip"])
    keys = ("mean_grip", "lowest_grip", "length_m", "duration_s", "passes")
    assert [tuple(map(row.get, keys)) for row in log.report()["slippery"]] == [
        (0.11, 0.1, 20, 2, 1),
        (0.2, 0.15, 40, 4, 2),
    ]
    assert len(log.report("--slippery-below", "0.13")["slippery"]) == 1


def test_traffic_counts_missed_vehicles_but_times_only_those_seen(log):
    for second, speed in enumerate(range(10, 201, 10)):
        log.vehicle(second, speed, "car" if second < 15 else "bus")
    log.add(30, "lanes", Missed(address=1, count=4))
    log.add(31, "lanes", WrongWay(address=1))
    result = log.report()
    keys = ("vehicles", "missed", "mean_speed_kmh", "85th_percentile_kmh", "wrong_way")
    assert [tuple(map(row.get, keys)) for row in result["traffic"]] == [(24, 4, 105, 170, 1)]
    assert [tuple(row.values()) for row in result["classes"]] == [("car", 15, 75), ("bus", 5, 25)]


def test_a_count_of_vehicles_that_may_be_wrong_says_so(log):
    log.add(0, "lanes", Missed(address=1, count=400, uncertain=True))
    log.add(1, "lanes", Restart(address=2, previous_counter=9, counter=0))
    doubt, restart = log.report()["notes"]
    assert "detector 1: 400 missed vehicles passed only if" in doubt
    assert "detector 2: its counter began again 1 time" in restart


def test_many_alarms_of_one_kind_do_not_crowd_out_another(log):
    slippery = Slippery(unit=1, state="start", grip=0.2, surface_state="ice", duration_s=1)
    for second in range(25):
        log.add(second, "road", slippery)
    log.add(30, "lanes", WrongWay(address=1))
    result = log.report()
    assert [row["alarm"] for row in result["alarms"]][9:] == ["slippery road", "wrong-way driver"]
    assert (result["totals"]["alarms"], result["left_out"]) == (26, {"alarms": 15})


@pytest.mark.parametrize("last_fix", [7100, 10])
def test_how_things_stood_is_found_however_far_back_it_lies(log, last_fix):
    log.start(0)
    log.roles(1, Total=("solid_total", "lb"))
    log.fix(5, 0)
    log.reading(6)
    log.fix(last_fix, 100)
    log.save()
    with SpoolReader(log.folder) as reader:
        rows = history.standing(reader, START + timedelta(hours=2))
        assert len(list(reader.lines(streams=False))) == 2
    assert [(row.type, row.seq) for row in rows] == [
        ("gateway.started", 1),
        ("clearroads.configuration", 2),
        ("gateway.position", 5),
    ]
