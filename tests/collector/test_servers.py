"""Against real PostgreSQL and mosquitto. In one file, so that one cluster serves all."""

import asyncio
import contextlib
import gzip
import itertools
import json
import subprocess

import paho.mqtt.publish
import pytest

from gateway.collector.database import Database
from gateway.collector.intake import sift
from gateway.collector.outage import OutageError
from gateway.config.collector import CollectorSettings, Part
from gateway.daemon.events import Advice
from gateway.errors import GatewayError
from gateway.uplinks.receipts.messages import Check, Receipt
from tests.collector.samples import batch, line, place, single
from tests.support import needs
from tests.support.broker import Mosquitto
from tests.support.postgres import PASSWORD, Postgres
from tests.support.process import GATEWAY, PATIENCE, until
from tests.support.proxy import Proxy

pytestmark = pytest.mark.xdist_group("postgres")


class Office:
    """A database of its own, and the collectors that fill it."""

    def __init__(self, site, postgres):
        self.site, self.postgres, self.name = site, postgres, postgres.new_database()
        self.broker = Mosquitto(site)
        self._numbers = itertools.count()

    def query(self, sql, *values):
        return self.postgres.query(self.name, sql, *values)

    def column(self, sql):
        return [value for (value,) in self.query(sql)]

    def open(self, user="office"):
        settings = CollectorSettings(database=self.postgres.url(self.name, user), password=PASSWORD)
        return contextlib.closing(Database(settings))

    def store(self, *messages, user="office"):
        with self.open(user) as database:
            database.prepare()
            return database.store([row for each in messages for row in sift(*each, 10**6)], [])

    def publish(self, *messages):
        messages = [(topic, payload, 1) for topic, payload in messages]
        paho.mqtt.publish.multiple(messages, "127.0.0.1", self.broker.open_port)

    def spawn(self, *options, keys="", broker="", password=PASSWORD):
        file = self.site.folder / f"office-{next(self._numbers)}.yaml"
        database = f"database: '{self.postgres.url(self.name)}', password: {password}"
        file.write_text(
            f"broker: {{url: '{self.broker.url}', {broker}}}\ncollector: {{{database}, {keys}}}\n"
        )
        with file.with_suffix(".log").open("w") as log:
            process = self.site.spawn(*GATEWAY, "collect", "-c", file, *options, stderr=log)
        process.log = file.with_suffix(".log").read_text
        return process

    async def collectors(self, *each_ones_keys, broker=""):
        started = [self.spawn(keys=keys, broker=broker) for keys in each_ones_keys]
        await until(lambda: all('"collecting"' in each.log() for each in started))
        return started

    async def holds(self, count):
        await until(lambda: self.column("SELECT count(*) FROM fleet.records") == [count])


def stop(collector):
    """Ends it, and returns how many records it says that it has stored and seen again."""
    collector.terminate()
    assert collector.wait(PATIENCE) == 0
    entries = [json.loads(entry) for entry in collector.log().splitlines()]
    return [sum(entry.get(key, 0) for entry in entries) for key in ("stored", "repeated")]


async def settle(office, *gateways, also=0):
    """A collector counts a load before it takes the next, so earlier ones are counted by now."""
    office.publish(*((f"gateway/{name}/batches", name.encode()) for name in gateways))
    count = len(gateways) + also
    await until(lambda: office.column("SELECT count(*) FROM fleet.set_aside") == [count])


def at(minute):
    return f"2026-01-15T06:{minute:02}:00Z"


@pytest.fixture(scope="module")
def postgres():
    with Postgres("fsync=off") as server:
        yield server


@pytest.fixture
def office(site, postgres):
    return Office(site, postgres)


async def test_a_collector_gets_through_a_proxy_and_a_websocket(office, site):
    await office.broker.start("allow_anonymous true\nprotocol websockets\nsocket_domain ipv4")
    office.broker.url = f"ws://127.0.0.1:{office.broker.port}"
    site.prefill([Advice(text=f"n° {number}") for number in range(300)])
    site.configure(f"""
        position: {{source: fixed, lat: 26.146, lon: -80.442}}
        uplinks: {{office: {{kind: mqtt, url: '{office.broker.url}', types: gateway.advice}}}}
    """)
    async with Proxy() as proxy:
        (collector,) = await office.collectors("", broker=f"proxy: '{proxy.url}'")
        site.start()
        await office.holds(300)
    assert (bool(proxy.heads), "secret" in collector.log()) == (True, False)


async def test_real_daemons_records_arrive_as_they_are_in_the_spool(office, site):
    await office.broker.start()
    await office.collectors("")
    site.prefill([Advice(text=f"n° {number}") for number in range(300)])
    site.configure(f"""
        position: {{source: fixed, lat: 26.146, lon: -80.442}}
        uplinks:
          singly: {{kind: mqtt, url: '{office.broker.url}', types: gateway.started}}
          batched: {{kind: mqtt, url: '{office.broker.url}', batch: 100, types: gateway.advice}}
    """)
    site.start()
    await office.holds(301)
    assert office.query(
        "SELECT id, device, type, date_trunc('milliseconds', time), clock, data"
        " FROM fleet.records ORDER BY seq"
    ) == [
        (each.id, each.device, each.type, each.time, each.clock, each.data)
        for each in site.records("gateway.advice", "gateway.started")
    ]


@pytest.mark.parametrize("version", ["5", "3.1.1"])
async def test_a_collector_killed_before_its_commit_loses_nothing(office, version):
    await office.broker.start()
    [collector] = await office.collectors("", broker=f"version: {version}")
    office.publish(*map(single, range(1, 101)))
    await office.holds(100)
    with office.postgres.connect(office.name) as obstacle, obstacle.transaction():
        obstacle.execute("LOCK fleet.records IN SHARE MODE")
        office.publish(*map(single, range(300, 50, -1)), batch(*map(line, range(301, 401))))
        await until(lambda: office.query("SELECT 1 FROM pg_locks WHERE NOT granted"))
        collector.kill()
        collector.wait()
    office.publish(*map(single, range(401, 501)))
    assert office.column("SELECT count(*) FROM fleet.records") == [100]
    await office.collectors("", broker=f"version: {version}")
    await office.holds(500)
    assert office.column("SELECT seq FROM fleet.records ORDER BY seq") == list(range(1, 501))
    assert office.query("SELECT * FROM fleet.set_aside") == []


async def test_a_collector_outlasts_the_database_and_the_broker(office, site):
    persistent = f"persistence true\npersistence_location {site.folder}/"
    await office.broker.start(general=persistent)
    [collector] = await office.collectors("")
    office.postgres.stop()
    try:
        office.publish(*map(single, range(1, 101)))
        await until(lambda: "the database: " in collector.log())
    finally:
        office.postgres.start()
    await office.holds(100)
    office.broker.process.terminate()
    office.broker.process.wait()
    await until(lambda: "cannot connect" in collector.log())
    await office.broker.start(general=persistent)
    office.publish(*map(single, range(101, 201)))
    await office.holds(200)
    stop(collector)
    assert collector.log().count("had no session") == 1


async def test_bad_messages_are_set_aside_once_and_the_rest_is_stored(office):
    await office.broker.start()
    await office.collectors("max_message: 1MB")
    bad = [
        (single(1)[0], line(1, gateway="plow-2")),
        (single(1)[0], bytes(1_000_001)),
        (batch()[0], gzip.compress(bytes(5_000_000))),
        batch(line(1), line(2, data={"text": "\0"}), line(3)),
    ]
    office.publish(*bad, *bad, single(4))
    await office.holds(3)
    assert office.query("SELECT gateway, reason, payload FROM fleet.set_aside ORDER BY size") == [
        ("plow-1", "wrong_gateway", bad[0][1]),
        ("plow-1", "malformed", line(2, data={"text": "\0"})),
        ("plow-1", "oversized", bad[2][1]),
        ("plow-1", "oversized", bytes(1_000_000)),
    ]


async def test_a_group_shares_the_load_and_one_that_leaves_strands_nothing(office):
    await office.broker.start()
    one, two = await office.collectors("group: all, name: one", "group: all, name: two")
    office.publish(*map(single, range(1, 101)))
    await office.holds(100)
    await settle(office, "a", "b")
    assert stop(two) == [50, 0]
    office.publish(*map(single, range(101, 201)))
    await office.holds(150)
    leaving = office.spawn("--leave", keys="group: all, name: two")
    assert await asyncio.to_thread(leaving.wait, PATIENCE) == 0
    office.publish(*map(single, range(201, 301)))
    await office.holds(300)
    assert one.poll() is None


async def test_parts_share_the_load_without_shared_subscriptions(office):
    await office.broker.start()
    collectors = await office.collectors("part: 1/2", "part: 2/2", broker="version: 3.1.1")
    fleet = [f"plow-{number}" for number in range(20)]
    office.publish(*(single(1, name) for name in fleet))
    await office.holds(20)
    await settle(office, *fleet)
    first = sum(map(Part(1, 2).holds, fleet))
    assert [stop(each) for each in collectors] == [[first, 0], [20 - first, 0]]


async def test_an_old_broker_is_tried_with_3_1_1_but_never_by_a_group(office):
    tried = set()

    async def refuse(reader, writer):
        connect = await reader.readexactly((await reader.readexactly(2))[1])
        tried.add((connect.rpartition(b"-")[2], connect[6]))  # the name and the protocol level
        writer.write(b"\x20\x02\x00\x01")
        writer.close()

    async with await asyncio.start_server(refuse, "127.0.0.1", office.broker.port):
        alone, member = office.spawn(), office.spawn(keys="group: all, name: member")
        await until(lambda: "write `part`" in member.log() and "waiting" in alone.log())
    assert tried == {(b"main", 5), (b"main", 4), (b"member", 5)}


def check(ask, first, last, gateway="plow-1", spool="9f2c41d0", **fields):
    question = Check(ask=ask, spool=spool, first=first, last=last, **fields)
    return f"gateway/{gateway}/check", question.encode()


def receipts(office):
    """Each as its gateway, its ask, and what is missing of a span that starts at 1."""
    whole = Check(ask="any", last=20_000)
    return [
        (message.topic.split("/")[1], receipt.ask, receipt.spans(whole))
        for message in list(office.broker.messages)
        if message.topic.endswith("/receipt")
        for receipt in [Receipt.model_validate_json(message.payload)]
    ]


async def greeted(office, times=1):
    heard = office.broker.messages
    await until(lambda: sum(each.topic == "gateway/collecting" for each in list(heard)) >= times)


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


async def test_refused_passwords_are_explained_and_never_logged(office, site):
    passwords = site.folder / "passwords"
    program = needs.program("mosquitto_passwd", "mosquitto")
    subprocess.run([program, "-c", "-b", passwords, "office", "right-secret"], check=True)
    await office.broker.start(f"password_file {passwords}")
    collectors = {
        "check the username": office.spawn(broker="username: office, password: wrong-secret"),
        "password authentication failed": office.spawn(password="wrong-secret"),
        '"collecting"': office.spawn(broker="username: office, password: right-secret"),
    }
    await until(lambda: all(words in each.log() for words, each in collectors.items()))
    for collector in collectors.values():
        stop(collector)
        assert "-secret" not in collector.log()


def test_a_repeat_is_dropped_and_a_different_record_under_its_id_is_set_aside(office):
    office.store(single(1), single(2))
    outcome = office.store(single(3), single(3), single(2, data={"grip": 0.1}), single(1))
    assert (outcome.stored, outcome.repeated) == (1, 2)
    assert office.column("SELECT data FROM fleet.records") == [{"grip": 0.82}] * 3
    assert office.query("SELECT reason, payload FROM fleet.set_aside") == [
        ("conflict", line(2, data={"grip": 0.1}))
    ]


def test_a_row_that_the_server_refuses_costs_only_itself(office):
    office.store()
    office.query("ALTER TABLE fleet.records ADD CONSTRAINT unlucky CHECK (seq <> 13)")
    assert office.store(*map(single, range(1, 41))).stored == 39
    [(reason, detail, payload)] = office.query(
        "SELECT reason, detail, payload FROM fleet.set_aside"
    )
    assert (reason, payload) == ("unstorable", line(13))
    assert "unlucky" in detail


def test_a_missing_right_is_an_outage_and_few_rights_are_needed(office):
    office.store()
    office.query(
        f"CREATE ROLE clerk LOGIN PASSWORD '{PASSWORD}'; GRANT USAGE ON SCHEMA fleet TO clerk;"
        "GRANT SELECT ON fleet.version, fleet.records, fleet.set_aside TO clerk"
    )
    with pytest.raises(OutageError, match="permission denied"):
        office.store(single(1), user="clerk")
    office.query("GRANT INSERT ON fleet.records, fleet.set_aside TO clerk")
    outcome = office.store(single(1), single(1, data={}), user="clerk")
    assert (outcome.stored, len(outcome.aside)) == (1, 1)
    office.name = office.postgres.new_database(template="template0")
    with pytest.raises(OutageError, match="as a superuser run CREATE EXTENSION postgis"):
        office.store(user="clerk")


def test_a_newer_schema_is_left_alone(office):
    office.store()
    office.query("UPDATE fleet.version SET version = 2")
    with pytest.raises(GatewayError, match="upgrade incab-gateway"):
        office.store(single(1))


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
