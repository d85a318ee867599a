"""What the views show, and what it costs to read them."""

import pytest

from tests.collector.office import at
from tests.collector.samples import place, single

pytestmark = pytest.mark.xdist_group("postgres")


def test_the_latest_position_goes_by_seq_and_between_spools_by_time(office):
    office.store(single(9, "wiped", "old", time="2199-01-01T00:00:00Z"))
    [now] = office.column("SELECT now()")
    office.store(
        single(1, "wiped", "new", time=now.isoformat(), position=place(3, 4)),
        single(1, "stepped", time=at(30)),
        single(2, "stepped", time=at(10), position=place(1, 2)),
        single(3, "stepped", time=at(40), position=None),
        single(1, "nowhere", position=None),
    )
    assert office.query(
        "SELECT gateway, lat, lon, ST_AsEWKT(position) FROM fleet.latest_positions"
    ) == [("stepped", 1, 2, "SRID=4326;POINT(2 1)"), ("wiped", 3, 4, "SRID=4326;POINT(4 3)")]


def test_an_alarm_is_open_until_its_own_ending_or_an_acknowledgement(office):
    story = [
        ("alarm", "sunguide.event", {"plc": 1, "unit": 1}),
        ("alarm", "sunguide.event", {"plc": 1, "unit": 2}),
        ("routine", "sunguide.normal", {"plc": 1, "unit": 1}),
        ("alarm", "sunguide.event", {"plc": 1, "unit": 1}),
        ("alarm", "md30.slippery", {"unit": 1, "state": "start"}),
        ("routine", "md30.slippery", {"unit": 1, "state": "end"}),
        ("alarm", "md30.slippery", {"unit": 1, "state": "start"}),
        ("alarm", "md30.slippery", {"unit": 1, "state": "start"}),
        ("alarm", "clearroads.com_lost", {}),
        ("alarm", "clearroads.data_corrupt", {}),
        ("routine", "clearroads.connected", {}),
        ("alarm", "adec.wrong_way", {"address": 1}),
        ("alarm", "adec.wrong_way", {"address": 1}),
    ]
    normal = {"type": "sunguide.normal", "data": {"plc": 1, "unit": 2}, "time": at(59)}
    office.store(
        *(
            single(seq, priority=priority, type=kind, data=data, time=at(50 - seq))
            for seq, (priority, kind, data) in enumerate(story, 1)
        ),
        single(99, device="other", **normal),
        single(99, "plow-2", **normal),
    )
    office.query("INSERT INTO fleet.acknowledgements (id) VALUES ('plow-1:9f2c41d0:12')")
    still_open = "SELECT split_part(id, ':', 3)::int FROM fleet.open_alarms ORDER BY 1"
    assert office.column(still_open) == [2, 4, 7, 8, 13]
    office.store(single(1, spool="new", **normal))
    assert office.column(still_open) == [4, 7, 8, 13]


def test_holes_show_their_bounds_and_what_the_gateway_reported_until_they_fill(office):
    dropped = {"reason": "spool_full", "first_seq": 8, "last_seq": 9}
    office.store(
        single(3, time=at(3)),
        single(4, time=at(4), position=place(1, 2)),
        single(7, time=at(7), position=place(3, 4)),
        single(10, time=at(10), position=None, type="gateway.dropped", data=dropped),
        single(11, type="gateway.dropped", data={"first_seq": "odd", "last_seq": {}}),
        single(1, spool="new"),
        single(1, "plow-2"),
    )
    holes = """
        SELECT first_seq, last_seq, missing, extract(minute FROM since AT TIME ZONE 'UTC'),
            extract(minute FROM until AT TIME ZONE 'UTC'), reported, ST_AsText(stretch)
        FROM fleet.holes ORDER BY first_seq"""
    assert office.query(holes) == [
        (1, 2, 2, None, 3, None, None),
        (5, 6, 2, 4, 7, None, "LINESTRING(2 1,4 3)"),
        (8, 9, 2, 7, 10, "spool_full", None),
    ]
    office.store(*map(single, (1, 2, 5, 6)))
    assert office.column("SELECT id FROM fleet.holes") == ["plow-1:9f2c41d0:8"]
    assert office.query(
        "SELECT f_table_name, type, srid FROM geometry_columns ORDER BY 1 LIMIT 4"
    ) == [
        ("alarms", "POINT", 4326),
        ("holes", "LINESTRING", 4326),
        ("latest_positions", "POINT", 4326),
        ("open_alarms", "POINT", 4326),
    ]


def test_a_hole_is_lost_or_never_sent_only_by_the_gateways_word(office):
    rejected = {"type": "gateway.set_aside", "data": {"first_seq": 12, "last_seq": 12}}
    office.store(
        *map(single, (1, 3, 5, 7, 9, 11, 13, 15)), single(17, **rejected), single(10, time=1)
    )
    causes = "SELECT first_seq, cause, fate FROM fleet.holes ORDER BY 1"
    assert office.query(causes) == [(seq, "unknown", None) for seq in range(2, 17, 2)]
    office.ask(3, 17, confirmed=13, lost=((14, 14),), gone=(6, 7))
    assert office.query(causes) == [
        (2, "unknown", None),  # from before the gateway's first check
        (4, "never_sent", None),
        (6, "lost", "gone"),
        (8, "never_sent", None),
        (10, "lost", "set_aside"),
        (12, "lost", "rejected"),
        (14, "lost", "resending"),
        (16, "unknown", None),
    ]
    office.store(single(14))
    office.ask(1, 0, confirmed=17)
    assert office.query(causes)[2:] == [
        (6, "lost", "gone"),
        (8, "never_sent", None),
        (10, "lost", "set_aside"),
        (12, "lost", "rejected"),
        (16, "never_sent", None),
    ]


def test_open_alarms_follow_late_alarms_new_rules_and_withdrawn_acknowledgements(office):
    still_open = "SELECT split_part(id, ':', 3)::int FROM fleet.open_alarms ORDER BY 1"
    office.store(single(2, type="clearroads.connected"), single(4, type="gate.shut"))
    office.store(
        single(1, type="clearroads.com_lost", priority="alarm"),
        single(3, type="gate.open", priority="alarm"),
        single(5, type="gate.open", priority="alarm"),
    )
    assert office.column(still_open) == [3, 5]
    office.query("INSERT INTO fleet.alarm_endings VALUES ('gate.open', 'gate.shut')")
    assert office.column(still_open) == [5]
    office.query("INSERT INTO fleet.acknowledgements (id) VALUES ('plow-1:9f2c41d0:5')")
    assert office.column(still_open) == []
    office.query("DELETE FROM fleet.acknowledgements")
    assert office.column(still_open) == [5]
    office.query("DELETE FROM fleet.alarm_endings")
    assert office.column(still_open) == [1, 3, 5]


DASHBOARD = [
    "latest_positions",
    "open_alarms",
    "spools",
    "alarms WHERE time > '2026-01-15 11:50Z'",
    "holes WHERE gateway = 'plow-1'",
    "holes WHERE cause = 'lost'",
]
# Ten trucks, each with an alarm and its ending in every ten records. All but plow-1 are thinned.
HISTORY = """
    INSERT INTO fleet.stored (
        id, gateway, spool, seq, device, type, priority, time, clock, position, data)
    SELECT gateway || ':9f2c41d0:' || seq, gateway, '9f2c41d0', seq, 'road',
        CASE step %% 10 WHEN 1 THEN 'sunguide.event' WHEN 2 THEN 'sunguide.normal' ELSE 'other' END,
        CASE step %% 10 WHEN 1 THEN 'alarm' ELSE 'routine' END,
        '2026-01-15 12:00Z'::timestamptz - (%(count)s - step) * interval '10 s', 'gps',
        'SRID=4326;POINT(1 2)', jsonb_build_object('plc', 1, 'unit', (step = 1)::int)
    FROM generate_series(1, %(count)s) AS step, generate_series(1, 10) AS truck,
        LATERAL (SELECT 'plow-' || truck, step * least(truck, 2)) AS named (gateway, seq)
    WHERE seq NOT IN (50, 60)
"""


def pages(office, count):
    """For each query, the rows that it gives and the pages that it reads."""
    office.name = office.postgres.new_database()
    with office.open() as database:
        database.prepare()
        database.execute(HISTORY, {"count": count})
        office.ask(1, 100, confirmed=40, lost=((50, 50),))
        database.execute("ANALYZE")
        explain = "EXPLAIN (ANALYZE, BUFFERS, FORMAT JSON) SELECT * FROM fleet."
        plans = [
            [database.query(explain + each) for _ in "12"][1][0][0][0]["Plan"] for each in DASHBOARD
        ]
    return [(p["Actual Rows"], p["Shared Hit Blocks"] + p["Shared Read Blocks"]) for p in plans]


def test_ten_times_the_history_costs_a_dashboard_at_most_twice_the_pages(office):
    short, long = pages(office, 300), pages(office, 3000)
    assert [rows for rows, _ in short] == [rows for rows, _ in long] == [10, 10, 10, 60, 2, 1]
    costs = zip(DASHBOARD, short, long, strict=True)
    assert [(query, few, many) for query, (_, few), (_, many) in costs if many > 2 * few] == []
