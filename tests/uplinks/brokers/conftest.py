import pytest

from gateway.uplinks import clients
from tests.support.standin import StandIn


@pytest.fixture
async def standin(bench, monkeypatch):
    """Every MQTT client reaches this broker."""
    standin = StandIn()
    monkeypatch.setattr(clients, "open_socket", standin.open_socket)
    yield standin
    standin.close()
