"""Against real PostgreSQL and mosquitto."""

import asyncio
import gzip
import subprocess

import pytest

from gateway.collector.outage import OutageError
from gateway.config.collector import Part
from gateway.daemon.events import Advice
from gateway.errors import GatewayError
from tests.collector.office import settle, stop
from tests.collector.samples import batch, line, single
from tests.support import needs
from tests.support.postgres import PASSWORD
from tests.support.process import PATIENCE, until
from tests.support.proxy import Proxy

pytestmark = pytest.mark.xdist_group("postgres")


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
        obstacle.execute("LOCK fleet.stored IN SHARE MODE")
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
    office.query("ALTER TABLE fleet.stored ADD CONSTRAINT unlucky CHECK (seq <> 13)")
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
        "GRANT SELECT ON fleet.version, fleet.records, fleet.stored, fleet.set_aside TO clerk"
    )
    with pytest.raises(OutageError, match=r"permission denied for table stored; .* Rights"):
        office.store(single(1), user="clerk")
    office.query("GRANT INSERT ON fleet.stored, fleet.set_aside TO clerk")
    outcome = office.store(single(1), single(1, data={}), user="clerk")
    assert (outcome.stored, len(outcome.aside)) == (1, 1)
    office.name = office.postgres.new_database(template="template0")
    with pytest.raises(OutageError, match="as a superuser run CREATE EXTENSION postgis"):
        office.store(user="clerk")


def test_a_newer_schema_is_left_alone(office):
    office.store()
    office.query("UPDATE fleet.version SET version = version + 1")
    with pytest.raises(GatewayError, match="upgrade incab-gateway"):
        office.store(single(1))
