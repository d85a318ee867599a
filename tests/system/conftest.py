import asyncio

import pytest

from gateway import tasks
from gateway.settings import validated
from gateway.simulation.ports import PseudoTerminal
from gateway.simulation.world import World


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
