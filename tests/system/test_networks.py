"""WebSockets, ALPN and a proxy, before a real mosquitto and a real HTTP server."""

import asyncio
import random
import ssl

import pytest

from gateway.settings import validated
from gateway.uplinks.base import KeptError
from gateway.uplinks.broker import connected
from gateway.uplinks.servers import BrokerSettings
from tests.spool.test_spool import Note
from tests.support.ingest import send_one
from tests.support.process import free_port, until
from tests.support.proxy import Proxy

FIXED = "position: {source: fixed, lat: 1, lon: 2}\n"
PLAIN = "allow_anonymous true\nsocket_domain ipv4\n"  # else a WebSocket listens on every address
WEBSOCKET = "protocol websockets\n"
TLS = "certfile server.pem\nkeyfile server.key\n"
LISTENERS = {"mqtt": "", "mqtts": TLS, "ws": WEBSOCKET, "wss": WEBSOCKET + TLS}


@pytest.fixture
async def proxy():
    async with Proxy() as proxy:
        yield proxy


@pytest.fixture
def server_tls(site, certificates):
    tls = ssl.create_default_context(ssl.Purpose.CLIENT_AUTH)
    tls.load_cert_chain(site.folder / "server.pem", site.folder / "server.key")
    return tls


async def connect(url, **more):
    async with connected(validated(BrokerSettings, {"url": url} | more), "test"):
        pass


@pytest.mark.parametrize(("scheme", "proxied"), [("ws", False), ("wss", True), ("mqtts", True)])
async def test_the_uplink_the_remote_link_and_the_office_all_get_through(
    site, broker, certificates, proxy, scheme, proxied
):
    await broker.start(PLAIN + LISTENERS[scheme])
    await broker.subscribe()
    way = f"url: '{scheme}://127.0.0.1:{broker.port}/mqtt'"
    way += f", tls: {{ca: ca.pem}}, proxy: '{proxy.url}'" if proxied else ""
    large = random.Random(1).randbytes(150_000).hex()
    site.prefill([Note()] * 200 + [Note(text=large)])
    site.configure(f"{FIXED}uplinks: {{office: {{kind: mqtt, {way}}}}}\nremote: {{uplink: office}}")
    (site.folder / "office.yaml").write_text(f"broker: {{{way}}}")
    site.start()
    await until(lambda: {record["seq"] for record in broker.records()} >= set(range(1, 202)))
    await until(lambda: any(each.topic.endswith("/reported") for each in list(broker.messages)))
    assert large in [record["data"].get("text") for record in broker.records()]
    status = await site.acall("fleet", "status", "-c", "office.yaml")
    assert status.stdout.split()[:2] == ["test", "online"]
    assert (len(proxy.heads) >= 3) == proxied
    assert "secret" not in repr([site.log.read_text(), broker.statuses(), site.records()])


async def test_a_websocket_asks_for_its_path_and_a_refusal_is_explained(server):
    await server.start()
    for path in ("", "/a b/c?key=secret"):
        with pytest.raises(KeptError, match="answered 204 when asked for a WebSocket") as caught:
            await connect(f"ws://127.0.0.1:{server.port}{path}")
    asked = [(each.path, each.query) for each in server.seen]
    assert asked == [("/mqtt", {}), ("/a b/c", {"key": "secret"})]
    assert "secret" not in str(caught.value)


async def test_a_tunnel_keeps_each_sides_credentials_from_the_other(
    site, server, server_tls, proxy
):
    await server.start(server_tls)
    more = {"proxy": proxy.url, "token": "t0ken", "tls": {"ca": str(site.folder / "ca.pem")}}
    assert (await send_one(server.url.replace("http", "https"), **more)).accepted
    (head,), (seen,) = proxy.heads, server.seen
    assert head.startswith(b"CONNECT 127.0.0.1:%d " % server.port)
    assert (b"t0ken" in head, "Proxy-Authorization" in seen.headers) == (False, False)


async def test_traccar_goes_through_a_proxy_whose_error_page_shows_no_password(site, server, proxy):
    await server.start()
    proxy.refusal = 503
    site.prefill([Note()])
    way = f"url: '{server.url}', proxy: '{proxy.url}'"
    site.configure(f"{FIXED}uplinks: {{office: {{kind: traccar, types: '*', {way}}}}}")
    site.start()
    await site.uplink_when(lambda report: report["state"] == "down")
    settings = validated(BrokerSettings, {"url": "mqtt://127.0.0.1", "proxy": proxy.url})
    assert "Proxy-Authorization: Basic ***" in settings.redact(proxy.heads[0].decode())
    proxy.refusal = None
    await site.all_sent()
    assert proxy.heads[-1].startswith(f"POST {server.url}?id=test".encode())
    assert server.seen[0].query["record"].endswith(":1")


@pytest.mark.parametrize(("scheme", "attempt"), [("mqtt", connect), ("https", send_one)])
@pytest.mark.parametrize(
    ("trouble", "reason", "answered"),
    [
        (407, "answered 407; check the user and password", True),
        (403, "answered 403; it must allow CONNECT", True),
        (503, "answered 503", False),
        (None, "the proxy http://127.0.0.1:.*: Connection refused", False),
    ],
)
async def test_a_proxys_refusal_is_explained_without_its_password(
    proxy, scheme, attempt, trouble, reason, answered
):
    proxy.refusal = trouble
    way = proxy.url if trouble else f"http://a:secret@127.0.0.1:{free_port()}"
    with pytest.raises(KeptError, match=reason) as caught:
        await attempt(f"{scheme}://127.0.0.1:{free_port()}", proxy=way)
    assert (caught.value.answered, "secret" in str(caught.value)) == (answered, False)


@pytest.mark.parametrize(("scheme", "attempt"), [("mqtts", connect), ("https", send_one)])
async def test_alpn_is_offered_in_the_handshake(site, server_tls, scheme, attempt):
    agreed = []

    def note(_, writer):
        agreed.append(writer.get_extra_info("ssl_object").selected_alpn_protocol())
        writer.close()

    server_tls.set_alpn_protocols(["x-own"])
    async with await asyncio.start_server(note, "127.0.0.1", 0, ssl=server_tls) as listener:
        url = f"{scheme}://127.0.0.1:{listener.sockets[0].getsockname()[1]}"
        with pytest.raises(KeptError):
            await attempt(url, tls={"ca": str(site.folder / "ca.pem"), "alpn": "x-own"})
    assert set(agreed) == {"x-own"}


async def test_the_environments_proxy_is_not_used_unasked(server, proxy, monkeypatch):
    await server.start()
    monkeypatch.setenv("http_proxy", proxy.url)
    assert ((await send_one(server.url)).accepted, proxy.heads) == (True, [])
