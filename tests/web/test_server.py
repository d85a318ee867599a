"""The API of the real daemon, on loopback."""

import asyncio
import contextlib
import socket
import subprocess
from pathlib import Path

import aiohttp
import pytest

from gateway.config import load
from gateway.daemon.daemon import Daemon
from gateway.devices.sunguide.events import BarrierEvent
from gateway.devices.vbs.events import InterlockEvent
from gateway.errors import InputError
from gateway.web import server
from tests.spool.test_spool import Note
from tests.support import needs
from tests.support.process import free_port, until

DEVICES = "devices: {interlock: {driver: vbs, port: nothing}}\n"
TOKEN = "a-token-of-some-length"
BREATH = InterlockEvent.of("000123061203270115030620000456", None)
CRASH = BarrierEvent(
    plc=1, unit=1, lamp="event", switch="event", test=False, device_time=None, found_by="poll"
)
PATHS = ["", "main.js", "api/status", "api/live", "api/history", "metrics", "healthz"]


@pytest.fixture
async def serve(site):
    """Starts a daemon, and returns it with a function that gets a path's status and text."""
    async with contextlib.AsyncExitStack() as stack:
        session = await stack.enter_async_context(aiohttp.ClientSession())

        async def start(web="", more=""):
            site.configure(f"{DEVICES}web: {{listen: '127.0.0.1:0', {web}}}\n{more}")
            daemon = await stack.enter_async_context(Daemon(load(site.config).config).running())
            await until(lambda: daemon.page_url)

            async def get(path, method="GET", **options):
                async with session.request(method, daemon.page_url + path, **options) as response:
                    return response.status, await response.text()

            return daemon, get

        yield start


async def text_with(get, path, wanted):
    while wanted not in (text := (await get(path))[1]):
        await asyncio.sleep(0.1)
    return text


@pytest.mark.parametrize(
    ("web", "message"),
    [
        ("{listen: '0.0.0.0:8080'}", "web.listen: others can reach this address; add `token"),
        ("{listen: '[::]:8080'}", "others can reach"),
        ("{listen: 'plow:8080'}", "not an IP address and a port"),
        ("{listen: '127.0.0.1:99999'}", "not an IP address and a port"),
    ],
)
def test_an_address_beyond_loopback_needs_a_token(site, web, message):
    site.configure(f"{DEVICES}web: {web}")
    with pytest.raises(InputError, match=message):
        load(site.config)


@pytest.mark.parametrize("typed", ["8080", "localhost:8080", "http://127.0.0.1:8080/"])
def test_the_usual_ways_to_write_loopback_agree(site, typed):
    site.configure(f"{DEVICES}web: {{listen: '{typed}'}}")
    assert str(load(site.config).config.web.listen) == "tcp://127.0.0.1:8080"


async def test_every_path_needs_the_token_where_there_is_one(serve):
    _, get = await serve(f"token: {TOKEN}")
    for path in PATHS:
        for wrong in ("", "Bearer", f"Bearer {TOKEN}x", "Basic !!", "Bearer é"):
            assert (await get(path, headers={"Authorization": wrong}))[0] == 401
        assert (await get(path, headers={"Authorization": f"Bearer {TOKEN}"}))[0] == 200
    basic = "Basic YW55OmEtdG9rZW4tb2Ytc29tZS1sZW5ndGg="
    assert (await get("healthz", headers={"Authorization": basic})) == (200, "ok\n")


async def test_it_answers_only_to_its_own_names_and_changes_nothing(serve):
    _, get = await serve("hosts: [Plow.example]")
    hosts = {"plow.example:80": 200, "localhost": 200, "[::1]:80": 200, "other.example": 403}
    hosts |= {"127.0.0.1.other.example": 403, "other.example@127.0.0.1": 403, "[": 403}
    assert {host: (await get("healthz", headers={"Host": host}))[0] for host in hosts} == hosts
    assert {(await get(path, "POST"))[0] for path in PATHS} == {405}
    assert {
        (await get(path))[0] for path in ("server.py", "..%2fserver.py", "api/pictures/1.jpg")
    } == {404}


@pytest.mark.parametrize("allowed", [False, True])
async def test_breath_results_show_only_when_enabled_and_old_alarms_are_found(
    site, serve, monkeypatch, allowed
):
    monkeypatch.setattr(server, "LOOK_BACK", 20)
    site.prefill([BREATH, CRASH, *[Note()] * 30, BREATH, CRASH.model_copy(update={"unit": 77})])
    daemon, get = await serve(f"breath_tests: {allowed}")
    daemon.ports["interlock"].context.emit(BREATH)
    live = await text_with(get, "api/live", '"unit":77')
    assert '"unit":1' in live
    assert ("vbs.event" in live, '"alcohol_mg_l":0.62' in live) == (allowed, allowed)
    assert (BREATH.headline in (await get("api/status"))[1]) == allowed


async def test_promtool_accepts_the_metrics(serve):
    uplink = f"uplinks: {{office: {{kind: http, url: 'http://127.0.0.1:{free_port()}'}}}}"
    _, get = await serve(more=uplink)
    text = await text_with(get, "metrics", 'gateway_device_records_total{device="interlock"} 1.0')
    command = [needs.program("promtool", "prometheus"), "check", "metrics"]
    result = subprocess.run(command, input=text, capture_output=True, text=True)
    assert (result.returncode, result.stdout + result.stderr) == (0, "")
    assert 'gateway_device_up{device="interlock"} 0.0' in text
    assert 'gateway_uplink_backlog_records{uplink="office"} 0.0' not in text


async def test_healthz_fails_with_the_spool(serve):
    daemon, get = await serve()
    await daemon.recorder.reach()
    assert await get("healthz") == (200, "ok\n")
    daemon.recorder.fault = "disk is full"
    assert await get("healthz") == (503, "disk is full\n")
    daemon.recorder.fault = None


async def test_browsers_that_never_read_are_bounded_and_lock_nobody_out(serve):
    daemon, get = await serve()
    port, before = int(daemon.page_url.rpartition(":")[2][:-1]), open_files()
    with contextlib.ExitStack() as stuck:
        for _ in range(100):
            client = stuck.enter_context(socket.create_connection(("127.0.0.1", port)))
            client.sendall(b"GET /main.js HTTP/1.1\r\nHost: localhost\r\n\r\n" * 20)
            await asyncio.sleep(0.001)
        assert await get("healthz") == (200, "ok\n")
        await until(lambda: open_files() - before <= 100 + server.CONNECTIONS + 1)


def open_files():
    return len(list(Path("/proc/self/fd").iterdir()))


async def test_a_taken_address_stops_no_recording_and_a_reload_removes_the_page(
    site, monkeypatch, logs
):
    monkeypatch.setattr(server, "LISTEN_RETRY", 0.05)
    with socket.create_server(("127.0.0.1", port := free_port())) as other:
        site.configure(f"{DEVICES}web: {{listen: {port}}}")
        async with Daemon(load(site.config).config).running() as daemon:
            await until(lambda: "waits for its address" in str(logs) and site.records())
            other.close()
            assert await until(lambda: daemon.page_url) == f"http://127.0.0.1:{port}/"
            site.configure(DEVICES)
            await daemon.reload(load(site.config).config)
            with pytest.raises(ConnectionRefusedError):
                socket.create_connection(("127.0.0.1", port))
