"""What records cost, and how they go."""

import json
import re

import pytest

from gateway.collector import pruning
from gateway.collector.outage import OutageError
from gateway.collector.pruning import Pruner
from gateway.config.collector import STREAMS
from gateway.config.record_types import record_types
from gateway.devices.registry import BUILT_IN
from gateway.records import Event
from tests.collector.office import store
from tests.collector.samples import reading, single
from tests.support.needs import ROOT
from tests.support.postgres import PASSWORD
from tests.support.process import until

pytestmark = pytest.mark.xdist_group("postgres")

SIZE = """SELECT sum(pg_total_relation_size(oid)) FROM pg_class
    WHERE relnamespace = 'fleet'::regnamespace AND relkind = 'r'"""
SEQS = "SELECT seq FROM fleet.records ORDER BY 1"


def age(office, days, which="true"):
    office.query(f"UPDATE fleet.stored SET received = now() - interval '{days} days' WHERE {which}")


def prune(office, **keys):
    return Pruner(office.settings(**keys)).prune()


def test_a_reading_takes_at_most_600_bytes_with_its_indexes(office):
    with office.open() as database:
        database.prepare()
        [empty] = office.column(SIZE)
        for first in range(1_000_000, 1_001_000, 50):
            seqs, fleet = range(first, first + 50), [f"plow-{number}" for number in range(100, 110)]
            store(database, *(reading(seq, name) for seq in seqs for name in fleet))
    assert (office.column(SIZE)[0] - empty) / 10_000 <= 600


def test_a_packed_reading_reads_back_as_it_was_sent(office):
    plain = json.loads(reading(1)[1])["data"]
    variants = [
        plain,
        plain | {"grip": None, "errors": ["grip", 'a "b"\t❄\\u0000'], "surface_state": 99},
        plain | {"ice_mm": 1e-30, "unit": {"odd": [True]}},
        plain | {"later": 1},
    ]
    bad = reading(9, data=plain | {"errors": ["\0"]})
    outcome = office.store(*(reading(n, data=each) for n, each in enumerate(variants, 1)), bad)
    assert office.column("SELECT data FROM fleet.records ORDER BY seq") == variants
    assert office.column("SELECT count(reading) FROM fleet.stored") == [3]
    assert [each.reason for each in outcome.aside] == ["malformed"]
    outcome = office.store(reading(1), reading(2))
    assert (outcome.repeated, [each.reason for each in outcome.aside]) == (1, ["conflict"])


def test_the_default_streams_are_those_of_the_gateway():
    known, events = record_types(BUILT_IN), [Event]
    for event in events:
        events.extend(event.__subclasses__())
    assert {each.type for each in events if each.stream and each.type in known} == set(STREAMS)


def test_streams_go_first_and_what_went_is_neither_missing_nor_a_hole(office, monkeypatch):
    monkeypatch.setattr(pruning, "BATCH", 2)
    other = {"type": "md30.status", "position": None}
    office.store(*map(reading, (1, 2, 3, 5, 7, 9)), reading(10, time="2199-01-01T00:00:00Z"))
    office.store(reading(11), single(12, **other), reading(13, position=None), single(14, time=0))
    office.ask(1, 13, confirmed=7, lost=((8, 8),))
    age(office, 10, "seq < 13")
    assert prune(office) == prune(office, keep="30d", keep_streams="11d") == 0
    assert prune(office, keep="30d", keep_streams="7d") == 7
    assert office.column(SEQS) == [11, 12, 13]  # the latest position, no stream, and a late arrival
    assert office.query("SELECT first_seq, cause FROM fleet.holes") == [(8, "lost")]
    age(office, 40, "seq < 13")
    office.query("UPDATE fleet.set_aside SET received = '2020-01-01'")
    assert prune(office, keep="30d") == 3
    assert office.column(SEQS) == [13]
    assert office.ask(1, 15) == [(8, 8), (15, 15)]


def test_the_manuals_grants_are_enough_to_store_answer_and_prune(office):
    office.store()
    grants = re.search(r"GRANT USAGE[^`]*", (ROOT / "docs" / "collector.md").read_text())[0]
    office.query(f"CREATE ROLE collector LOGIN PASSWORD '{PASSWORD}'; {grants}")
    office.store(reading(1), reading(1, data={}), user="collector")
    assert office.ask(1, 2, user="collector") == [(2, 2)]
    age(office, 2)
    assert prune(office, user="collector", keep="1d") == 1


def test_a_record_that_cannot_be_deleted_holds_up_only_its_own_type(office):
    office.store(single(1, type="a"), single(2, type="b"))
    office.query("CREATE TABLE remarks (id text REFERENCES fleet.stored)")
    office.query("INSERT INTO remarks VALUES ('plow-1:9f2c41d0:1')")
    age(office, 2)
    with pytest.raises(OutageError, match="remarks"):
        prune(office, keep="1d")
    assert office.column(SEQS) == [1]


async def test_collecting_goes_on_while_pruning_waits(office):
    office.store(*map(reading, (1, 2, 3)))
    age(office, 2)
    await office.broker.start()
    with office.postgres.connect(office.name) as obstacle, obstacle.transaction():
        obstacle.execute("SELECT FROM fleet.stored WHERE seq = 2 FOR UPDATE")
        await office.collectors("keep_streams: 1d")
        await until(lambda: office.query("SELECT 1 FROM pg_locks WHERE NOT granted"))
        office.publish(reading(4), reading(5))
        await office.holds(5)
    await until(lambda: office.column(SEQS)[0] > 2)
