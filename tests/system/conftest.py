import asyncio
import subprocess

import pytest

from gateway import tasks
from gateway.settings import validated
from gateway.simulation.ports import PseudoTerminal
from gateway.simulation.world import World
from tests.support import needs
from tests.support.broker import Mosquitto, Tap
from tests.support.fleet import Fleet
from tests.support.ingest import Server


@pytest.fixture
async def terminal():
    """Makes pseudo-terminals, and closes them afterwards."""
    made = []

    def make(baud=None):
        made.append(PseudoTerminal(baud))
        return made[-1]

    yield make
    for each in made:
        each.close()


@pytest.fixture
async def simulate(terminal):
    """Starts a simulator behind a pseudo-terminal. Returns it and the port's path."""
    running = []

    def start(device, **options):
        port = terminal(device.baud)
        simulator = device(port, World(), validated(device.Options, options))
        running.append(asyncio.create_task(simulator.run()))
        return simulator, port.address

    yield start
    for outcome in await tasks.cancel(running):
        assert isinstance(outcome, asyncio.CancelledError), outcome


@pytest.fixture
async def fleet(simulate):
    fleet = Fleet(simulate)
    traffic = asyncio.create_task(fleet.traffic())
    yield fleet
    await tasks.cancel([traffic])


@pytest.fixture
def broker(site):
    broker = Mosquitto(site)
    yield broker
    broker.close()


@pytest.fixture
async def server():
    server = Server()
    yield server
    if server.runner:  # a test that is skipped never starts it
        await server.runner.cleanup()


@pytest.fixture
async def tap(broker):
    tap = Tap(broker.port)
    await tap.start()
    yield tap
    tap.close()


@pytest.fixture
def certificates(site):
    """In the site's folder: ca.pem, and server and client certificates with their keys."""

    def make(name, *more):
        subject = ("-subj", f"/CN={name}", "-keyout", f"{name}.key", "-out", f"{name}.pem")
        key = ("-newkey", "ec", "-pkeyopt", "ec_paramgen_curve:P-256", "-nodes")
        command = (needs.program("openssl", "openssl"), "req", "-x509", *key, *subject, *more)
        subprocess.run(command, cwd=site.folder, check=True, capture_output=True)

    make("ca", "-addext", "keyUsage=keyCertSign")
    signed = ("-CA", "ca.pem", "-CAkey", "ca.key", "-addext", "basicConstraints=CA:FALSE")
    make("server", *signed, "-addext", "subjectAltName=IP:127.0.0.1")
    make("client", *signed)
