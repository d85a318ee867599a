from collections import defaultdict

import pytest

from gateway.uplinks.settings import MqttSettings
from tests.support import office as post


@pytest.fixture
def offices(monkeypatch):
    """Every MQTT uplink delivers to an office in memory, named by its host."""
    monkeypatch.setattr(post, "OFFICES", defaultdict(post.Office))
    monkeypatch.setattr(MqttSettings, "transport", "tests.support.office:Post")
    return post.OFFICES


@pytest.fixture
def office(offices):
    return offices["office"]
