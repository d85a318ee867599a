"""Real TLS where the system clock and GPS time differ. The certificates are dated to suit."""

import asyncio
import ssl
import subprocess
import time
from datetime import UTC, datetime, timedelta

import pytest

from gateway import tasks
from gateway.config import load
from gateway.daemon.daemon import Daemon
from gateway.position.clock import Clock
from gateway.position.simulator import GpsSimulator
from gateway.settings import validated
from gateway.simulation.world import World
from gateway.uplinks.base import KeptError
from gateway.uplinks.broker import connected
from gateway.uplinks.servers import BrokerSettings
from tests.support import needs
from tests.support.ingest import send_one

AUTHORITY = """
[ca]
default_ca = own
[own]
database = index
serial = serial
new_certs_dir = .
default_md = sha256
policy = any
copy_extensions = copy
[any]
commonName = supplied
"""


@pytest.fixture
def serve(site, server, broker):
    """Starts both servers with certificates that are valid between days from now."""

    def openssl(words):
        command = [needs.program("openssl", "openssl"), *words.split()]
        subprocess.run(command, cwd=site.folder, check=True, capture_output=True)

    def make(name, days, extensions, signer):
        key = f"-newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -keyout {name}.key"
        openssl(f"req {key} -subj /CN={name} -out request {extensions}")
        start, end = (f"{datetime.now(UTC) + timedelta(day):%Y%m%d%H%M%SZ}" for day in days)
        dates = f"-startdate {start} -enddate {end}"
        openssl(f"ca -batch -config ca.cnf -in request -out {name}.pem {dates} {signer}")

    async def serve(days, authority=(-100, 100), host="127.0.0.1", trusted="ca"):
        for name, text in {"ca.cnf": AUTHORITY, "index": "", "serial": "01"}.items():
            (site.folder / name).write_text(text)
        signs = "-addext basicConstraints=critical,CA:TRUE -addext keyUsage=keyCertSign"
        for name in {"ca", trusted}:
            make(name, authority, signs, f"-selfsign -keyfile {name}.key")
        make("server", days, f"-addext subjectAltName=IP:{host}", "-cert ca.pem -keyfile ca.key")
        tls = ssl.create_default_context(ssl.Purpose.CLIENT_AUTH)
        tls.load_cert_chain(site.folder / "server.pem", site.folder / "server.key")
        await server.start(tls)
        await broker.start("allow_anonymous true\ncertfile server.pem\nkeyfile server.key")
        return server.url.replace("http", "https"), broker.url.replace("mqtt", "mqtts")

    return serve


async def test_records_flow_once_gps_shows_the_system_clock_to_be_40_days_behind(
    site, serve, terminal
):
    https, mqtts = await serve((30, 60))
    port, world = terminal(GpsSimulator.baud), World(1, datetime.now(UTC) + timedelta(40))
    site.configure(f"""
        position: {{source: nmea, port: {port.address}}}
        uplinks:
          web: {{kind: http, url: '{https}', tls: {{ca: ca.pem}}}}
          office: {{kind: mqtt, url: '{mqtts}', tls: {{ca: ca.pem}}}}
    """)
    daemon = Daemon(load(site.config).config, clock=Clock(synchronised=lambda: False))

    async def both(state):
        while any(each["state"] != state for each in (await daemon.status())["uplinks"].values()):
            await asyncio.sleep(0.05)
        return (await daemon.status())["uplinks"].values()

    async with daemon.running():
        assert all("the system clock says" in each["last_error"] for each in await both("down"))
        gps = GpsSimulator(port, world, validated(GpsSimulator.Options, {"interval": "200ms"}))
        running = asyncio.create_task(gps.run())
        assert all(each["confirmed"] for each in await both("up"))
        await tasks.cancel([running])


@pytest.mark.parametrize(
    ("gps_days", "certificates", "problem"),
    [
        (40, {"days": (30, 60)}, None),
        (40, {"days": (-10, 30)}, "has expired; by GPS time"),
        (40, {"days": (50, 60)}, "not yet valid; by GPS time"),
        (40, {"days": (30, 60), "authority": (-10, 35)}, "has expired; by GPS time"),
        (40, {"days": (30, 60), "host": "127.0.0.2"}, "mismatch"),
        (40, {"days": (30, 60), "trusted": "other"}, "check `tls.ca`"),
        (-40, {"days": (-50, -30)}, "has expired; the system clock .* ahead of GPS time; set it"),
        (None, {"days": (30, 60)}, "not yet valid; the system clock .* if that is wrong, set it"),
    ],
)
async def test_no_check_is_skipped_and_the_clock_that_was_used_is_named(
    site,
    serve,
    server,
    monkeypatch,
    gps_days,
    certificates,
    problem,
):
    https, mqtts = await serve(**certificates)
    gps_time = gps_days and time.time() + gps_days * 86_400
    monkeypatch.setattr("gateway.uplinks.certificates.gps_time", lambda: gps_time)
    tls = {"ca": str(site.folder / f"{certificates.get('trusted', 'ca')}.pem")}

    async def connect():
        async with connected(validated(BrokerSettings, {"url": mqtts, "tls": tls}), "test"):
            pass

    for attempt in (connect(), send_one(https, tls=tls)):
        on_the_daemons_loop = asyncio.to_thread(tasks.run, attempt)
        if problem:
            with pytest.raises(KeptError, match=problem):
                await on_the_daemons_loop
        else:
            await on_the_daemons_loop
    assert len(server.seen) == (0 if problem else 1)
