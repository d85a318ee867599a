"""From a database that release 0.2.0 filled."""

from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import psycopg
import pytest

from gateway.collector.outage import OutageError
from tests.collector.office import at
from tests.collector.samples import reading, single
from tests.support.postgres import PASSWORD
from tests.support.process import PATIENCE

pytestmark = pytest.mark.xdist_group("postgres")

SAMPLE = Path(__file__).with_name("filled-by-0.2.0.sql")
RELATIONS = (
    *("records", "set_aside", "acknowledgements", "alarm_endings"),
    *("spools", "latest_positions", "alarms", "open_alarms", "holes"),
)
PACKED = "SELECT count(reading) FROM fleet.stored"


@pytest.fixture
def old(office):
    office.query(SAMPLE.read_text())
    return office


def role(office, name, rights):
    office.query(f"CREATE ROLE {name} LOGIN PASSWORD '{PASSWORD}'")
    office.query(f"GRANT USAGE ON SCHEMA fleet TO {name}; {rights}")


def columns(office, name):
    return office.query(
        "SELECT attname, format_type(atttypid, atttypmod) FROM pg_attribute"
        " WHERE attrelid = %s::regclass AND attnum > 0 ORDER BY attnum",
        f"fleet.{name}",
    )


def test_every_table_and_view_shows_the_same_after_several_collectors_start_at_once(old):
    shapes = {name: columns(old, name) for name in RELATIONS}
    queries = [
        f"SELECT {', '.join(column for column, _ in shape)} FROM fleet.{name} ORDER BY 1, 2"
        for name, shape in shapes.items()
    ]
    before = list(map(old.query, queries))
    assert all(before)
    with ThreadPoolExecutor() as pool:
        list(pool.map(lambda _: old.store(), range(3)))
    assert old.column("SELECT version FROM fleet.version") == [2]
    assert list(map(old.query, queries)) == before
    assert {name: columns(old, name)[: len(shape)] for name, shape in shapes.items()} == shapes
    assert old.column("SELECT DISTINCT cause FROM fleet.holes") == ["unknown"]
    assert old.ask(1, 11) == [(3, 4), (8, 8), (11, 11)]  # 7 was set aside
    outcome = old.store(reading(1, time=at(1)), reading(3), reading(3))
    assert (outcome.stored, outcome.repeated, old.column(PACKED)) == (1, 2, [1])


def test_a_role_with_the_rights_of_0_2_0_is_told_what_to_do_and_then_needs_no_more(old):
    rights = "GRANT SELECT ON fleet.version TO least_0_2;"
    role(
        old,
        "least_0_2",
        rights + "GRANT SELECT, INSERT ON fleet.records, fleet.set_aside TO least_0_2",
    )
    with pytest.raises(OutageError, match="`gateway collect --migrate` once with the role office"):
        old.store(reading(3), user="least_0_2")
    assert old.column("SELECT version FROM fleet.version") == [1]
    assert old.spawn("--migrate").wait(PATIENCE) == 0
    assert old.store(reading(3), single(4, time=0), user="least_0_2").stored == 1
    assert old.ask(1, 5, user="least_0_2") == []


def test_the_offices_own_views_columns_grants_and_statements_go_on_working(old):
    rights = "GRANT SELECT, DELETE ON fleet.records TO staff; GRANT SELECT ON fleet.holes,"
    role(
        old,
        "staff",
        rights + "fleet.open_alarms TO staff; GRANT INSERT ON fleet.acknowledgements TO staff",
    )
    old.query(
        "ALTER TABLE fleet.records ADD region text DEFAULT 'north';"
        "CREATE TABLE remarks (id text REFERENCES fleet.records);"
        "CREATE VIEW grips WITH (security_barrier) AS SELECT seq, region, data -> 'grip' AS grip"
        " FROM fleet.records WHERE type = 'md30.reading'; ALTER VIEW grips OWNER TO staff"
    )
    old.store(reading(11))
    assert old.column(PACKED) == [1]
    assert old.column("SELECT reloptions FROM pg_class WHERE relname = 'grips'") == [
        ["security_barrier=true"]
    ]
    with psycopg.connect(old.postgres.url(old.name, "staff"), password=PASSWORD) as staff:
        assert staff.execute("SELECT * FROM grips WHERE seq = 11").fetchall() == [
            (11, "north", 0.43219876)
        ]
        staff.execute("INSERT INTO fleet.acknowledgements (id) VALUES ('gate-4:9f2c41d0:2')")
        assert staff.execute("SELECT type FROM fleet.open_alarms").fetchall() == [
            ("md30.slippery",)
        ]
        assert staff.execute("DELETE FROM fleet.records WHERE received < now()").rowcount == 14
        assert len(staff.execute("SELECT * FROM fleet.holes").fetchall()) == 2
    old.store(reading(12))
    old.query(
        "UPDATE fleet.records SET data = data - 'grip';"
        "INSERT INTO fleet.records (id, gateway, spool, seq, device, type, priority, time, clock,"
        " data) VALUES ('a:b:1', 'a', 'b', 1, 'road', 'md30.reading', 'routine', now(), '', '{}')"
    )
    assert old.query("SELECT * FROM grips ORDER BY 1") == [(1, "north", None), (12, "north", None)]


@pytest.mark.parametrize(
    ("own", "named"),
    [
        ("MATERIALIZED VIEW mine AS SELECT data FROM fleet.records", "materialized view mine"),
        ("INDEX mine ON fleet.records ((data -> 'grip'))", "index fleet.mine"),
        ("VIEW mine AS SELECT id, data FROM fleet.records GROUP BY id", "view mine"),
    ],
)
def test_readings_stay_whole_for_what_cannot_be_moved_to_the_view(old, own, named):
    old.query(f"CREATE {own}")
    old.store(reading(11))
    assert old.column("SELECT data -> 'grip' FROM fleet.stored WHERE seq = 11") == [0.43219876]
    with old.open() as database:
        database.prepare()
        assert database.readers_of_data == [named]


def test_a_running_0_2_0_collector_neither_stores_nor_sets_aside(old):
    """It sets a row aside at the classes 22, 23 and 54, and otherwise checks the version again."""
    old.store()
    with pytest.raises(psycopg.Error) as refusal:
        old.query(
            "INSERT INTO fleet.records SELECT * FROM fleet.records ON CONFLICT (id) DO NOTHING"
        )
    assert not refusal.value.sqlstate.startswith(("22", "23", "54"))
