"""The daemon against a real mosquitto."""

import asyncio
import contextlib
import json
import random
import signal
import subprocess

import pytest

from gateway.devices.md30.simulator import Md30Simulator
from gateway.devices.vbs.simulator import VbsSimulator
from gateway.simulation.ports import LOOPBACK, TerminalServer
from gateway.spool.blocks import Header
from gateway.uplinks.base import Parcel
from gateway.uplinks.mqtt import MqttTransport
from gateway.uplinks.settings import MqttSettings
from tests.devices.md30.test_driver import reading
from tests.spool.test_spool import Note
from tests.support import needs
from tests.support.process import until

FIXED = "position: {source: fixed, lat: 46.5, lon: -92.1}"


def configure(site, url, more="", rest=FIXED):
    site.configure(f"{rest}\nuplinks: {{office: {{kind: mqtt, url: '{url}', {more}}}}}")


def stored(site):
    return {record.id for record in site.records()}


async def arrived(site, broker, but=()):
    wanted = {record.id for record in site.records() if record.seq not in but}
    await until(lambda: wanted <= {record["id"] for record in broker.records()})


@pytest.mark.parametrize("version", ["5", "3.1.1"])
async def test_records_status_and_last_will_are_on_their_topics(
    site, broker, simulate, terminal, version
):
    await broker.start()
    await broker.subscribe()
    road, (_, interlock) = terminal(), simulate(VbsSimulator, events="2", every="200ms")
    devices = (
        f"road: {{driver: md30, port: {road.address}}}, lock: {{driver: vbs, port: {interlock}}}"
    )
    configure(site, broker.url, f"version: {version}, status_every: 1s", f"devices: {{{devices}}}")
    daemon = site.start()
    await road.read()
    road.write(reading(1, grip=float("nan"), ice=float("inf")))

    topic = "gateway/test/records/road/md30/reading"
    (message,) = await until(lambda: [m for m in list(broker.messages) if m.topic == topic])
    record = json.loads(message.payload, parse_constant=pytest.fail)
    assert (message.qos, message.retain, record["data"]["grip"], record["data"]["ice_mm"]) == (
        1,
        False,
        None,
        None,
    )
    assert record == site.records("md30.reading")[0].model_dump(mode="json")

    await until(lambda: any(s["devices"]["lock"]["records"] > 3 for s in broker.statuses()))
    assert b"sample" not in b"".join(m.payload for m in broker.messages)
    assert "no uplink takes its breath tests" in site.log.read_text()
    broker.messages.clear()
    await broker.subscribe()
    await until(lambda: any(m.retain and b'"online"' in m.payload for m in broker.messages))
    daemon.kill()
    await until(lambda: broker.statuses()[-1] == {"id": "test", "state": "offline"})


async def test_a_broker_without_mqtt_5_gets_3_1_1_at_once_and_from_then_on(site, broker):
    levels, connections = [], []

    async def copy(source, sink):
        with contextlib.closing(sink), contextlib.suppress(ConnectionError):
            while data := await source.read(65_536):
                sink.write(data)

    async def old_broker(reader, writer):
        connect = await reader.readexactly(10)
        levels.append(connect.partition(b"MQTT")[2][0])
        if levels[-1] == 5:
            writer.write(b"\x20\x02\x00\x01")
            return await reader.read()
        connections.append(writer)
        from_broker, to_broker = await asyncio.open_connection("127.0.0.1", broker.port)
        to_broker.write(connect)
        return await asyncio.gather(copy(reader, to_broker), copy(from_broker, writer))

    await broker.start()
    with contextlib.closing(await asyncio.start_server(old_broker, "127.0.0.1", 0)) as server:
        configure(site, f"mqtt://127.0.0.1:{server.sockets[0].getsockname()[1]}")
        site.start()
        await site.all_sent()
        assert [each["state"] for each in await until(lambda: site.data("gateway.uplink"))] == [
            "up"
        ]
        connections[0].close()
        await until(lambda: len(connections) == 2)
    assert levels == [5, 4, 4]
    assert site.log.read_text().count("only MQTT 3.1.1") == 1


def test_tls_is_set_up_once_for_all_tries_and_again_for_a_renewed_certificate(site, certificates):
    public = MqttSettings(kind="mqtt", url="mqtts://127.0.0.1")
    assert public.tls_context() is public.tls_context()
    ca = site.folder / "ca.pem"
    private = MqttSettings(kind="mqtt", url="mqtts://127.0.0.1", tls={"ca": str(ca)})
    first = private.tls_context()
    assert first is private.tls_context()
    ca.write_bytes(ca.read_bytes() + (site.folder / "server.pem").read_bytes())
    assert (first.cert_store_stats()["x509"], private.tls_context().cert_store_stats()["x509"]) == (
        1,
        2,
    )


async def test_with_the_broker_down_at_the_start_records_are_stored_and_sent_later_in_batches(
    site, broker, simulate, tap
):
    _, road = simulate(Md30Simulator)
    configure(
        site,
        tap.url,
        "batch: 100",
        f"devices: {{road: {{driver: md30, port: {road}, interval: 25ms}}}}",
    )
    site.start()
    await until(lambda: len(site.records("md30.reading")) > 100)
    text = (await site.acall("status", "-c", site.config)).stdout
    assert all(
        words in text for words in ("office  down", " to send ", "the oldest from", "last error at")
    )
    wanted = stored(site)
    await broker.start()
    await until(lambda: wanted <= tap.confirmed)
    assert tap.published < len(tap.confirmed) / 5


async def test_a_broker_that_confirms_nothing_gets_one_window_and_nothing_counts_as_sent(
    site, broker, tap
):
    await broker.start()
    tap.swallows_confirmations = True
    site.prefill([Note()] * 5000)
    configure(site, tap.url, "timeout: 1s, window: 5")
    site.start()
    status = await site.uplink_when(lambda status: status["last_error"])
    assert status["last_error"] == "the broker is connected and confirms nothing"
    assert (status["confirmed"], status["backlog"] >= 5000, 0 < len(tap.sent) <= 8) == (
        0,
        True,
        True,
    )
    tap.swallows_confirmations = False
    await site.all_sent()
    assert len(tap.confirmed) > 5000


async def test_alarms_take_the_next_places_in_a_window_that_history_keeps_full(broker):
    async def status():
        return {}

    def parcels(seqs, alarm):
        return [Parcel(Header(seq, "dev", "a.b", alarm, ""), b"%d" % seq) for seq in seqs]

    await broker.start()
    await broker.subscribe()
    settings = MqttSettings(kind="mqtt", url=broker.url, window=4)
    transport = MqttTransport("office", settings, "test", status)
    async with transport.connected():
        history, alarms = parcels(range(100), False), parcels(range(100, 106), True)
        await asyncio.gather(transport.send(history), transport.send(alarms))
    await until(lambda: len(broker.records()) == 106)
    assert set(broker.records()[:10]) >= set(range(100, 106))


@pytest.mark.parametrize(
    "allowed", ["gateway/other/#", "gateway/test/status", "gateway/test/records/gateway/#"]
)
async def test_what_the_access_list_refuses_is_not_sent_and_comes_once_it_is_allowed(
    site, broker, allowed
):
    acl = site.folder / "acl"
    acl.write_text(f"topic write {allowed}\n")
    await broker.start("allow_anonymous true\nacl_file acl")
    await broker.subscribe()
    site.prefill([Note()] * 20)
    configure(site, broker.url)
    site.start()
    status = await site.uplink_when(lambda status: "/records/" in (status["last_error"] or ""))
    assert status["last_error"].endswith("Not authorized")
    assert (status["backlog"] >= 20, status["set_aside"]) == (True, 0)
    acl.write_text("topic write gateway/test/#\n")
    broker.process.send_signal(signal.SIGHUP)
    await site.all_sent()
    await arrived(site, broker)


async def test_a_refusal_is_shown_even_if_the_broker_then_hangs_up(site, broker):
    (site.folder / "acl").write_text("topic write other\n")
    await broker.start("allow_anonymous true\nacl_file acl", "max_queued_messages 0")
    configure(site, broker.url)
    site.start()
    status = await site.uplink_when(lambda status: status["state"] == "down")
    assert "Not authorized" in status["last_error"]


async def test_a_wrong_password_keeps_everything_says_why_and_is_never_shown(
    site, broker, monkeypatch
):
    make = needs.program("mosquitto_passwd", "mosquitto")
    subprocess.run([make, "-c", "-b", site.folder / "passwords", "plow", "right-horse"], check=True)
    await broker.start("password_file passwords")
    await broker.subscribe()
    monkeypatch.setenv("MQTT_PASSWORD", "wrong-horse")
    configure(site, broker.url, 'username: plow, password: "${MQTT_PASSWORD}"')
    daemon = site.start()
    monkeypatch.delenv("MQTT_PASSWORD")
    await site.uplink_when(lambda status: status["last_error"])
    status = await site.acall("status", "-c", site.config, "--json")
    assert "check the username" in status.stdout

    (site.folder / "secret").write_text("right-horse\n")
    configure(site, broker.url, "username: plow, password_file: secret")
    daemon.send_signal(signal.SIGHUP)
    await site.all_sent()
    await arrived(site, broker)
    assert "horse" not in repr([status, site.log.read_text(), site.records(), broker.statuses()])


@pytest.mark.parametrize(
    ("tls", "error"),
    [
        ("tls: {ca: ca.pem, cert: client.pem, key: client.key}", None),
        ("tls: {cert: client.pem, key: client.key}", "certificate is not trusted"),
        ("tls: {ca: ca.pem}", "cert"),
    ],
)
async def test_tls_with_a_private_authority_and_a_client_certificate(
    site, broker, certificates, tls, error
):
    files = "cafile ca.pem\ncertfile server.pem\nkeyfile server.key"
    await broker.start(f"{files}\nrequire_certificate true\nuse_identity_as_username true")
    await broker.subscribe()
    site.prefill([Note(text=random.randbytes(200_000).hex())] + [Note()] * 500)
    configure(site, broker.url.replace("mqtt", "mqtts"), tls)
    site.start()
    if error:
        assert error in (await site.uplink_when(lambda status: status["last_error"]))["last_error"]
        assert broker.messages == []
    else:
        await site.all_sent()
        await arrived(site, broker)


@pytest.mark.parametrize(
    ("limit", "more"),
    [
        ("max_packet_size 5000", ""),
        ("max_packet_size 5000", "batch: 100"),
        ("max_packet_size 5000", "version: 3.1.1"),
        ("message_size_limit 5000", ""),
    ],
)
async def test_a_record_too_large_for_the_broker_is_put_aside_and_the_rest_flows(
    site, broker, limit, more
):
    await broker.start(general=limit)
    await broker.subscribe()
    site.prefill([Note()] * 3 + [Note(text=random.randbytes(9000).hex())] + [Note()] * 30)
    configure(site, broker.url, more)
    site.start()
    status = await site.uplink_when(lambda status: status["rejections"])
    assert [each["seq"] for each in status["rejections"]] == [4]
    await arrived(site, broker, but=[4])


@pytest.mark.long
@pytest.mark.timeout(480)
async def test_through_25_kills_of_each_the_broker_confirms_all_of_100000_records(
    site, broker, tap
):
    sensor = await TerminalServer().listen(LOOPBACK)
    configure(site, tap.url, rest=f"devices: {{road: {{driver: md30, port: '{sensor.address}'}}}}")
    rng = random.Random(5)
    burst = b"".join(reading(number, grip=rng.random()) for number in range(256))

    async def feed():
        while True:
            if site.last_seq() < len(tap.sent) + 10_000:  # or a slow machine would never catch up
                sensor.write(burst)
            await asyncio.sleep(0.08)

    await broker.start()
    daemon, feeding = site.start(), asyncio.create_task(feed())
    for kill, victim in enumerate(rng.sample(["gateway", "broker"] * 25, 50)):
        await until(lambda: len(tap.sent) >= kill * 2000 + 500)  # noqa: B023
        await asyncio.sleep(rng.uniform(0, 0.2))
        process = daemon if victim == "gateway" else broker.process
        process.kill()
        await asyncio.to_thread(process.wait)
        if victim == "gateway":
            daemon = site.start()
        else:
            await broker.start()
    await until(lambda: len(tap.sent) >= 100_000)
    feeding.cancel()
    sensor.close()
    await until(lambda: (status := site.status()) and status["devices"]["road"]["state"] == "down")
    ids = stored(site)
    await site.all_sent()

    print(f"{len(ids)} records, {tap.published} messages")
    assert len(ids) >= 100_000
    assert ids <= tap.confirmed
    assert {len(contents) for contents in tap.sent.values()} == {1}
