"""The collector's half of the loop, against real PostgreSQL and mosquitto."""

import random

import pytest

from gateway.collector.intake import question
from gateway.uplinks.spans import runs_of
from tests.collector.office import check, greeted, receipts, settle, stop, store
from tests.collector.samples import batch, line, single
from tests.support.process import until

pytestmark = pytest.mark.xdist_group("postgres")


@pytest.mark.parametrize(
    "keys", [[""], ["part: 1/2", "part: 2/2"], ["group: all, name: a", "group: all, name: b"]]
)
async def test_each_check_is_answered_once_from_what_is_committed(office, keys):
    office.store(*map(single, (2, 3, 6)), single(4, spool="old"), single(5, "plow-4"))
    await office.broker.start()
    await office.broker.subscribe()
    await office.collectors(*keys)
    await greeted(office, len(keys))
    office.publish(
        check("trial", 1, 0, spool=""),
        ("gateway/plow-1/check", b'{"ask": "bad", "spool": "a", "last": 20001}'),
        check("holes", 1, 20_000),
        check("none", 1, 0),
        check("other", 1, 5, "plow-4"),
    )
    await settle(office, "a", "b", also=1)
    await until(lambda: len(receipts(office)) >= 3)
    assert sorted(receipts(office)) == [
        ("plow-1", "holes", [(1, 1), (4, 5), (7, 20_000)]),
        ("plow-1", "none", []),
        ("plow-4", "other", [(1, 4)]),
    ]
    office.broker.close()


async def test_a_check_counts_the_records_ahead_of_it_and_its_repeats_are_one(office):
    await office.broker.start(general="retain_available false")
    await office.broker.subscribe()
    [collector] = await office.collectors("")
    await greeted(office)
    stop(collector)
    office.publish(single(1), single(2), *[check("again", 1, 3)] * 5, check("last", 1, 2))
    await office.collectors("")
    await until(lambda: ("plow-1", "last", []) in receipts(office))
    assert receipts(office)[0] == ("plow-1", "again", [(3, 3)])
    assert len(receipts(office)) < 6
    office.broker.close()


async def test_an_access_list_without_the_topics_costs_only_one_warning(office, site):
    (site.folder / "acl").write_text("topic read gateway/+/records/#\ntopic read gateway/+/batches")
    await office.broker.start(f"allow_anonymous true\nacl_file {site.folder / 'acl'}")
    [collector] = await office.collectors("")
    await until(lambda: "let the collector read gateway/+/check" in collector.log())
    office.publish(single(1), check("unheard", 1, 2), single(2))
    await office.holds(2)
    assert collector.log().count("the broker refuses") == 1
    assert "waiting" not in collector.log()


def test_what_is_set_aside_under_a_readable_id_is_not_missing(office):
    office.store(
        batch(line(1), line(2, data={"text": "\0"}), line(3)[:-9], line(5, gateway="plow-2")),
        single(1, spool="new", time="never"),
    )
    assert office.ask(1, 6) == [(4, 6)]
    assert office.ask(1, 2, spool="new") == [(2, 2)]
    assert office.ask(5, 5, gateway="plow-2") == [(5, 5)]


def test_answers_and_holes_agree_with_the_records_in_whatever_order_they_come(office):
    chance, had = random.Random(7), set()
    with office.open() as database:
        database.prepare()
        for _ in range(40):
            start = chance.randrange(1, 200)
            seqs = [seq for seq in range(start, start + 20) if chance.random() < 0.4]
            store(database, *map(single, seqs))
            had.update(seqs)
            if chance.random() < 0.2:
                database.execute("DELETE FROM fleet.records WHERE seq %% 3 = %s", [start % 3])
            absent = [seq for seq in range(1, 260) if seq not in had]
            holes = database.query("SELECT first_seq, last_seq FROM fleet.holes ORDER BY 1")
            assert holes == list(runs_of(absent))[:-1]
            first = chance.randrange(1, 200)
            [missing] = database.missing(
                [question(*check("a", first, first + 50, spool="9f2c41d0"))]
            )
            assert missing == list(runs_of(seq for seq in absent if first <= seq <= first + 50))
