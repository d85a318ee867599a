"""Each amount here is worked out by hand."""

import pytest

from gateway.daemon.events import Stopped
from gateway.facts import Meaning, Roles, Values
from gateway.records import Event
from tests.reports.logbook import clock

TOTAL = ("solid_total", "kg")
OUTAGE, RESTART = object(), object()


def play(log, values, size=999):
    """A list among the values is a backlog of stored strings."""
    log.roles(0, size, Total=TOTAL)
    for second, value in enumerate(values, 1):
        if value is OUTAGE:
            log.link(second, "spreader", "down")
        elif value is RESTART:
            log.start(second)
        elif isinstance(value, list):
            for each in value:
                log.string(second, stored=True, Total=each)
        else:
            log.string(second, Total=value)
    return log.report()


@pytest.mark.parametrize(
    ("values", "used", "rollovers", "resets", "doubted"),
    [
        pytest.param([500, 510, 525], 25, 0, 0, False, id="the first value is not use"),
        pytest.param([985, 995, 5, 15], 30, 1, 0, False, id="a rollover"),
        pytest.param([998, 999, 0, 1], 3, 1, 0, False, id="999 to 0 is one"),
        pytest.param([995, 5], 10, 1, 0, False, id="a rollover before any step"),
        pytest.param([400, 410, 0, 10], 20, 0, 1, False, id="a reset"),
        pytest.param([400, 410, 4, 14], 24, 0, 1, False, id="a reset that is seen late"),
        pytest.param([940, 950, 0, 10], 20, 0, 1, False, id="a reset near the top"),
        pytest.param([400, 410, 409, 410, 420], 20, 0, 0, False, id="a wavering scale"),
        pytest.param([400, 410, 0, 0, 415], 15, 0, 0, False, id="a zero while it boots"),
        pytest.param([800, 810, 300, 310], 20, 0, 0, True, id="set to another value"),
        pytest.param([400, 410, None, "ERR", -1, 420], 20, 0, 0, False, id="no number"),
        pytest.param([400, 410, OUTAGE, 700], 300, 0, 0, False, id="use in an outage"),
        pytest.param([980, 990, OUTAGE, 90], 110, 1, 0, False, id="a rollover in an outage"),
        pytest.param([700, 710, OUTAGE, 90], 100, 0, 1, True, id="a fall in an outage"),
    ],
)
def test_a_total_is_followed(log, values, used, rollovers, resets, doubted):
    result = play(log, values)
    (row,) = result["material"]
    assert (row["used_kg"], row["rollovers"], row["resets"]) == (used, rollovers, resets)
    assert any("the least that was used" in note for note in result["notes"]) == doubted


WILD = 4_294_967_295


@pytest.mark.parametrize(
    ("values", "used", "note"),
    [
        ([48_000, 48_100, 0, RESTART, 48_100, 48_200], 200, None),
        ([48_000, 48_100, RESTART, 0, RESTART, 0, 48_150, 48_200], 200, None),
        ([1000, 1100, WILD, 1200, 1300], 300, "1 value out of line"),
        ([1000, 1100, WILD, WILD, RESTART, 1200, 1300], 300, "1 value out of line"),
        ([1000, 1100, WILD], 100, "1 value out of line"),
        ([WILD, 1000, 1100], 100, "1 value out of line"),
        ([1000, 1100, 9000, 1200, 1300], 300, "1 value out of line"),
        ([1000, 1100, 900_000, RESTART, 1200], 200, "1 value out of line"),
        ([5000, 5010, 37, 5020, 5030], 30, "1 value out of line"),
        ([300, 550, OUTAGE, [0, 0], 700, 710], 410, None),
        ([8000, 8100, 0, WILD, 0, RESTART, 8100, 8200], 200, "1 value out of line"),
        ([8000, 8100, *[0] * 80, RESTART, 8100, 8200], 200, "1 value out of line"),
        ([8000, 8010, 255, RESTART, 8010, 8020], 20, "1 value out of line"),
        ([890, 900, 1, 2, 910, 920], 30, "1 value out of line"),
        ([1000, 1100, RESTART, 16_383, RESTART, 1100, 1200], 200, "1 value out of line"),
        ([0, RESTART, 900, 900, 1000], 100, "1 value out of line"),
        ([32_750, 32_760, -32_766, -32_756], 10, "2 values out of line"),
        ([300, 310, 0, *[0] * 20, OUTAGE, 320, 330], 30, "If it was reset instead"),
        ([0, 48_000, 48_100], 100, "1 value out of line"),
        ([0, 3000, 3005], 5, "1 value out of line"),
        ([1000, 1010, 7000, 7010], 20, "jumped 1 time"),
        ([1000, 1010, OUTAGE, 480_000, 480_010], 20, "jumped 1 time"),
        ([480_000, 480_010, OUTAGE, 100_000, 100_010], 20, "jumped 1 time"),
        ([500, 510, OUTAGE, 600, [520, 540], 610], 110, None),
        ([500, 510, OUTAGE, 600, RESTART, [100, 120], 610], 110, None),
        ([30, 40, [5010, 5020, 0, 10], 50], 20, None),
        ([5000, 5010, OUTAGE, [5020, 5030, 0, 10], 20], 50, None),
    ],
)
def test_only_what_a_spreader_can_have_used_counts(log, values, used, note):
    result = play(log, values, size=999_999)
    notes = [each for each in result["notes"] if ": Total " in each]
    assert result["material"][0]["used_kg"] == used
    assert note in notes[0] if note else notes == []


@pytest.mark.parametrize(("rate", "total"), [(0, 100), (0, 500), (70, 3000)])
def test_a_first_total_of_zero_is_a_boot_if_the_rate_cannot_explain_its_rise(log, rate, total):
    log.roles(0, 9999, Total=TOTAL, Rate=("solid_rate", None))
    log.string(1, Total=0, Rate=0)
    log.string(2, Total=total, Rate=rate)
    assert log.report()["material"][0]["used_kg"] == 0


def test_a_load_is_20_tonnes_in_any_unit(log):
    log.roles(0, 9999, Total=("solid_total", "t"))
    for second, total in enumerate([10, 10.1, 480, 480.1]):
        log.string(20 * second, Total=total)
    assert log.report()["material"][0]["used_kg"] == 200


def test_a_plug_ins_event_is_counted_by_what_it_says_that_it_is(log):
    class Weighed(Event):
        type = "auger.weighed"
        stream = True
        pounds: int

        @classmethod
        def facts(cls, data):
            return [Roles({"pounds": Meaning("solid_total", "lb")}), Values(data)]

    for second, pounds in [(0, 100), (1000, 130), (2000, 200)]:
        log.add(second, "auger", Weighed(pounds=pounds))
    assert log.report("--units", "us", "--since", clock(1500))["material"][0]["used_lb"] == 70


def test_without_a_size_a_fall_is_a_reset_and_in_doubt(log):
    result = play(log, [985, 995, 5], size=None)
    assert result["material"][0]["used_kg"] == 15
    assert any("went back 1 time " in note for note in result["notes"])


def test_a_leap_is_pointed_out_and_does_not_make_the_next_reset_a_rollover(log):
    result = play(log, [*range(21), 600, 601, 0, 1])
    assert result["material"][0]["used_kg"] == 602
    assert any("leapt forward 1 time" in note for note in result["notes"])


def test_repeats_count_once_and_stored_strings_have_no_place(log):
    log.roles(0, Total=TOTAL)
    log.string(1, Total=100)
    log.string(2, Total=110)
    log.string(3, Total=110, repeat=True)
    log.add(4, "gateway", Stopped())
    log.start(60)
    log.string(61, Total=None, stored=True)
    log.string(61, Total=120, stored=True)
    log.string(62, Total=130, stored=True)
    log.string(63, Total=135)
    log.string(64, Total=90, stored=True)  # out of order
    log.string(65, Total=140)
    (row,) = log.report()["material"]
    assert (row["used_kg"], row["place_unknown_kg"]) == (40, 20)


def test_a_backlog_that_comes_before_the_roles_counts(log):
    log.string(0, Total=100, stored=True)
    log.string(1, Total=150, stored=True)
    log.roles(2, Total=TOTAL)
    log.string(3, Total=160)
    assert log.report()["material"][0]["used_kg"] == 60


def test_another_controllers_total_is_not_use(log):
    log.roles(0, Total=TOTAL)
    for second, (serial, total) in enumerate([("A", 100), ("B", 700)]):
        log.layout(second, serial, size=999)
        log.string(second, Total=total)
        log.string(second, Total=total + 5)
    assert log.report()["material"][0]["used_kg"] == 10


@pytest.mark.parametrize("days", [0, 3, 40])
def test_a_range_finds_its_roles_and_its_first_value_before_it(log, days):
    log.start(-days * 86_400)
    log.roles(-days * 86_400, Total=TOTAL)
    for second in (10, 20, 30, 40, 50):
        log.string(second, Total=second * second // 10)
    result = log.report("--since", clock(25), "--until", clock(50))
    assert result["material"][0]["used_kg"] == 160 - 40


@pytest.mark.parametrize(
    ("unit", "system", "key", "amount"),
    [
        ("lbs", "metric", "used_kg", 45.359),
        ("kg", "us", "used_lb", 220.462),
        ("ton", "us", "used_lb", 200_000),
        ("t", "metric", "used_kg", 100_000),
        ("Gal", "metric", "used_l", 378.541),
        ("L", "us", "used_gal", 26.417),
        ("scoops", "us", "used", 100),
    ],
)
def test_a_hundred_of_each_unit(log, unit, system, key, amount):
    log.roles(0, Total=("solid_total", unit))
    log.string(1, Total=0)
    log.string(2, Total=100)
    result = log.report("--units", system)
    assert result["material"][0][key] == amount
    assert any("not converted" in note for note in result["notes"]) == (unit == "scoops")


def test_material_is_booked_to_the_surface_under_it(log):
    log.roles(0, Total=TOTAL)
    for second, state, total in [(1, "wet", 0), (2, "wet", 3), (3, "ice", 13), (30, None, 20)]:
        if state:
            log.reading(second, state)
        log.string(second, Total=total)
    rows = log.report()["surfaces"]
    assert {row["surface"]: row["solid_kg"] for row in rows} == {"wet": 3, "ice": 10, "unknown": 7}


def test_without_a_total_a_rate_gives_an_estimate_that_says_so(log):
    log.roles(0, Rate=("solid_rate", "kg/km"))
    log.string(0, Rate=50)
    log.fix(0, 0)
    log.string(6, Rate=100)
    log.fix(10, 100)
    result = log.report()
    (row,) = result["material"]
    assert (row["used_kg"], row["basis"]) == (0.06 * 50 + 0.04 * 100, "estimate from rate")
    assert "role: solid_total" in result["notes"][0]


def test_without_roles_it_says_what_to_configure_and_that_works_on_old_records(log, tmp_path):
    log.roles(0, Total=(None, None))
    log.string(1, Total=10)
    log.string(2, Total=30)
    result = log.report()
    assert result["material"] == []
    assert "devices.spreader.parameters" in result["notes"][0]

    config = tmp_path / "gateway.yaml"
    config.write_text(
        "{id: test, spool: {path: spool}, devices: {spreader: {driver: clearroads, port: /dev/a,"
        " parameters: [{name: Total, type: INT, role: solid_total, unit: kg}]}}}"
    )
    assert log.report("-c", config)["material"][0]["used_kg"] == 20


def test_a_spreader_that_was_never_heard_did_not_use_zero(log, tmp_path):
    config = tmp_path / "gateway.yaml"
    config.write_text(
        "{id: test, spool: {path: spool}, devices: {spreader: {driver: clearroads, port: /dev/a,"
        " parameters: [{name: T, type: INT, role: solid_total}, {name: R, type: INT,"
        " role: solid_rate}]}}}"
    )
    log.fix(0, 0)
    log.fix(10, 100)
    result = log.report("-c", config)
    totals = result["totals"]
    assert (totals["distance_spread_km"], totals["spreading_unknown_km"]) == (None, 0.1)
    assert (result["material"], "no number came for T" in result["notes"][0]) == ([], True)
