"""The daemon against a real HTTP server."""

import asyncio
import json
import ssl

import pytest
from aiohttp import web

from gateway.devices.clearroads.simulator import ClearRoadsSimulator
from gateway.devices.sunguide.simulator import SunGuideSimulator
from gateway.position.simulator import GpsSimulator
from gateway.uplinks.base import KeptError
from tests.spool.test_spool import Note
from tests.support.ingest import send_one
from tests.support.process import until

FIXED = "position: {source: fixed, lat: 1, lon: 2}"


def configure(site, url, more="", kind="http", rest=FIXED):
    site.configure(f"{rest}\nuplinks: {{office: {{kind: {kind}, url: '{url}', {more}}}}}")


async def test_records_go_as_gzipped_json_lines_with_the_token_over_tls(site, server, certificates):
    tls = ssl.create_default_context(ssl.Purpose.CLIENT_AUTH, cafile=site.folder / "ca.pem")
    tls.load_cert_chain(site.folder / "server.pem", site.folder / "server.key")
    tls.verify_mode = ssl.CERT_REQUIRED
    await server.start(tls)
    more = "token: t0ken, headers: {X-Fleet: north}, "
    more += "tls: {ca: ca.pem, cert: client.pem, key: client.key}"
    configure(site, server.url.replace("http", "https"), more)
    site.start()
    (first, *_) = await until(lambda: server.seen)
    wanted = {"Authorization": "Bearer t0ken", "X-Fleet": "north", "Content-Encoding": "gzip"}
    assert (wanted | {"Content-Type": "application/x-ndjson"}).items() <= first.headers.items()
    assert site.call("export", "-c", site.config).stdout.encode().startswith(first.body)


async def test_cloudevents_come_as_a_batch(site, server):
    await server.start()
    configure(site, server.url, "format: cloudevents, username: a, password: b")
    site.start()
    (first, *_) = await until(lambda: server.seen)
    record = site.records()[0].model_dump(mode="json")
    assert first.headers["Content-Type"] == "application/cloudevents-batch+json"
    assert first.headers["Authorization"] == "Basic YTpi"
    assert json.loads(first.body)[0] == {
        "specversion": "1.0",
        "id": record["id"],
        "source": "/gateway/test",
        "type": "gateway.clock",
        "subject": "gateway",
        "time": record["time"],
        "datacontenttype": "application/json",
        "data": record,
    }


async def test_a_long_backlog_slows_down_for_a_rate_limit_and_all_arrives(site, server):
    await server.start()
    limited = {"status": 429, "headers": {"Retry-After": "1"}}
    server.respond = lambda *_: web.Response(**limited) if len(server.seen) % 4 == 2 else None
    site.prefill([Note()] * 4000)
    configure(site, server.url)
    site.start()
    await site.all_sent()
    assert server.seqs() >= set(range(1, 4001))
    pauses = [
        b.at - a.at for a, b in zip(server.seen, server.seen[1:], strict=False) if a.status == 429
    ]
    assert len(pauses) >= 2
    assert min(pauses) > 0.95


@pytest.mark.parametrize("status", [400, 413, 422])
async def test_one_record_that_spoils_every_batch_is_set_aside_and_can_be_resent(
    site, server, status
):
    await server.start()
    server.respond = lambda _, body: (
        web.Response(status=status, text="bad") if b"spoilt" in body else None
    )
    site.prefill([Note()] * 700 + [Note(text="spoilt")] + [Note()] * 700)
    configure(site, server.url)
    site.start()
    await site.all_sent()
    assert set(range(1, 1402)) - server.seqs() == {701}
    assert "1 set aside (seq 701)" in (await site.acall("status", "-c", site.config)).stdout

    server.respond = lambda *_: None
    resend = await site.acall("resend", "-c", site.config, "--set-aside")
    assert resend.stdout == "office: 1 records are in the backlog again.\n"
    await until(lambda: 701 in server.seqs())
    server.seen.clear()
    await site.acall("resend", "-c", site.config, "office", "--since", "1h")
    await until(lambda: server.seqs() >= set(range(1, 1402)))


@pytest.mark.parametrize("status", [400, 401, 307, 500])
async def test_a_refusing_server_has_everything_kept_and_no_secret_shows_or_follows(
    site, server, status
):
    await server.start()

    def refuse(request, _):
        echo = f"{request.path_qs} {request.headers['Authorization']}"
        return web.Response(status=status, text=echo, headers={"Location": "/elsewhere"})

    server.respond = refuse
    site.prefill([Note()] * 100)
    configure(site, f"{server.url}?key=secret-in-url", "token: secret-token")
    site.start()
    report = await site.uplink_when(lambda report: report["state"] == "down")
    assert f"the server answered {status}" in report["last_error"]
    assert (report["backlog"] >= 100, report["set_aside"]) == (True, 0)
    server.respond = lambda *_: None
    await site.all_sent()
    assert server.seqs() >= set(range(1, 101))
    assert {each.path for each in server.seen} == {"/in"}
    check = site.call("check", "-c", site.config)
    assert "secret-" not in repr([report, site.log.read_text(), site.records(), check])


async def test_a_rate_limit_without_retry_after_is_no_outage_either(site, server):
    await server.start()
    server.respond = lambda *_: None if server.seen else web.Response(status=429)
    configure(site, server.url, "headers: {X-Api-Version: '2'}")
    site.start()
    assert (await site.all_sent())["last_error"] == "the server answered 429 Too Many Requests"
    await until(lambda: site.data("gateway.uplink"))
    assert [notice["state"] for notice in site.data("gateway.uplink")] == ["up"]


@pytest.mark.parametrize("spoilt_only", [False, True])
async def test_what_a_server_says_reaches_no_record_and_no_other_uplink(
    site, server, broker, spoilt_only
):
    await server.start()
    await broker.start()
    await broker.subscribe()
    echo = {"status": 422, "reason": "0.62 mg/l", "text": "invalid: 0.62 mg/l"}
    server.respond = lambda _, body: (
        web.Response(**echo) if b"spoilt" in body or not spoilt_only else None
    )
    site.prefill([Note(text="spoilt"), Note()])
    other = f"other: {{kind: mqtt, url: '{broker.url}', status_every: 1s}}"
    site.configure(f"{FIXED}\nuplinks: {{office: {{kind: http, url: '{server.url}'}}, {other}}}")
    site.start()
    await until(lambda: any(s["uplinks"]["office"]["last_error"] for s in broker.statuses()))
    await until(lambda: any(n["uplink"] == "office" for n in site.data("gateway.uplink")))
    assert "mg/l" not in repr([site.records(), broker.statuses()])
    assert site.uplink()["last_answer"] == "invalid: 0.62 mg/l"


async def test_a_server_that_does_not_speak_http_brings_no_secret_of_the_url_to_light(site):
    async def greet(reader, writer):
        await reader.read(1000)
        writer.write(b"SSH-2.0-mock\r\n\r\n")
        await reader.read()
        writer.close()

    async with await asyncio.start_server(greet, "127.0.0.1", 0) as listener:
        port = listener.sockets[0].getsockname()[1]
        configure(site, f"http://127.0.0.1:{port}/in?sig=Zm9vYmFy%2FQmF6cXV4%2BYWJj%3D")
        site.start()
        await until(lambda: site.records("gateway.uplink"))
        report = site.uplink()
    assert "QmF6cXV4" not in repr([report, site.log.read_text(), site.records()])
    assert "its answer is not HTTP" in report["last_error"]


async def test_traccar_has_one_bad_record_set_aside_and_the_rest_flows(site, server):
    await server.start()
    server.respond = lambda request, _: (
        web.Response(status=400) if request.query["record"].endswith(":3") else None
    )
    site.prefill([Note()] * 20)
    configure(site, server.url, "types: '*'", "traccar")
    site.start()
    report = await site.all_sent()
    assert report["rejections"] == [{"seq": 3, "reason": "the server answered 400 Bad Request"}]
    assert "add a device" not in report["last_error"]


async def test_traccar_forgetting_the_truck_in_mid_backlog_has_everything_kept(site, server):
    await server.start()
    server.respond = lambda *_: web.Response(status=400) if len(server.seen) >= 5 else None
    site.prefill([Note()] * 200)
    configure(site, server.url, "types: '*'", "traccar")
    site.start()
    report = await site.uplink_when(lambda report: report["state"] == "down")
    assert "add a device with the identifier test" in report["last_error"]
    assert (report["set_aside"], len(server.seen) < 150) == (0, True)


async def test_traccar_gets_the_track_the_spreader_and_alarms_once_it_knows_the_truck(
    site, server, simulate
):
    await server.start()
    server.respond = lambda *_: web.Response(status=400)
    (_, gps), (_, spreader) = simulate(GpsSimulator), simulate(ClearRoadsSimulator)
    barrier, line = simulate(SunGuideSimulator)
    devices = f"s: {{driver: clearroads, port: {spreader}}}, b: {{driver: sunguide, port: {line}}}"
    rest = f"position: {{source: nmea, port: {gps}}}\ndevices: {{{devices}}}"
    configure(site, f"http://127.0.0.1:{server.port}", "device_id: truck 17", "traccar", rest)
    site.start()
    report = await site.uplink_when(lambda report: report["last_error"])
    assert "add a device with the identifier truck 17" in report["last_error"]
    await until(lambda: site.records("gateway.position"))
    server.respond = lambda *_: web.Response()
    barrier.crash((1, 1))

    def accepted(key):
        return [each.query for each in server.seen if each.status == 200 and key in each.query]

    await until(lambda: accepted("alarm") and accepted("SolidRate") and accepted("bearing"))
    first = site.records("gateway.position")[0]
    (point,) = await until(
        lambda: [query for query in accepted("lat") if query["record"] == first.id]
    )
    assert (point["id"], float(point["lat"])) == ("truck 17", first.position.lat)
    assert float(point["speed"]) == pytest.approx(first.position.speed_mps * 1.94384, abs=0.01)
    assert accepted("alarm")[0]["alarm"] == "accident"


@pytest.mark.parametrize(("kind", "content_type"), [("http", "text/html"), ("traccar", None)])
async def test_a_portals_page_confirms_nothing(site, server, kind, content_type):
    await server.start()
    page = b"<!-- %s --><html><body>Accept the terms</body></html>" % (b"x" * 3000)
    server.respond = lambda *_: web.Response(body=page, content_type=content_type)
    site.prefill([Note()] * 20)
    configure(site, server.url, "types: '*'", kind)
    site.start()
    report = await site.uplink_when(lambda report: report["state"] == "down")
    assert "a Wi-Fi portal may want a login" in report["last_error"]
    assert (report["backlog"] >= 20, report["confirmed"], report["set_aside"]) == (True, 0, 0)
    server.respond = lambda *_: None
    assert (await site.all_sent())["confirmed"] >= 20


async def test_a_server_that_confirms_with_a_page_can_be_allowed(server):
    await server.start()
    server.respond = lambda *_: web.Response(text="<html>Stored</html>", content_type="text/html")
    assert (await send_one(server.url, accept_html=True)).accepted


@pytest.mark.parametrize(
    ("date", "gps", "pause"),
    [
        ("Fri, 01 Jan 2100 00:00:00 GMT", None, 30),
        ("Fri, 01 Jan 2100 00:01:00 GMT", None, 0),
        ("", 4_102_444_810, 20),
        ("", None, 10),
    ],
)
async def test_a_retry_after_date_is_not_read_by_the_system_clock(
    server, monkeypatch, date, gps, pause
):
    await server.start()
    monkeypatch.setattr("gateway.uplinks.certificates.gps_time", lambda: gps)
    headers = {"Date": date, "Retry-After": "Fri, 01 Jan 2100 00:00:30 GMT"}
    server.respond = lambda *_: web.Response(status=429, headers=headers)
    with pytest.raises(KeptError) as caught:
        await send_one(server.url)
    assert caught.value.retry_after == pause
