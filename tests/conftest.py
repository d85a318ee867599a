import os
import signal
from collections import defaultdict

import pytest
import structlog
from hypothesis import HealthCheck, settings

from gateway.uplinks.settings import MqttSettings
from tests.support import isolation, needs
from tests.support import office as post
from tests.support.bench import Bench
from tests.support.process import Site

settings.register_profile(
    "seeded",
    derandomize=True,
    database=None,
    deadline=None,
    max_examples=100,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")

# A shell's background job ignores Ctrl-C, and so would the processes that the tests start.
signal.signal(signal.SIGINT, signal.default_int_handler)


def pytest_collection_modifyitems(items):
    """Each worker starts on its own part of the list, so the long tests head those parts."""
    items[:] = needs.chosen(items)
    long = [item for item in items if item.get_closest_marker("long")]
    items[:] = [item for item in items if item not in long]
    share = (len(items) + len(long)) // int(os.environ.get("PYTEST_XDIST_WORKER_COUNT", "1"))
    for number, item in enumerate(long):
        items.insert(number * share, item)
    for item in items:
        if "bench" in item.fixturenames:
            item.add_marker(pytest.mark.looptime(noop_cycles=1))


def pytest_timeout_set_timer(item):
    """A test in virtual time may take as much real time as the machine needs."""
    if "bench" in item.fixturenames or item.path.parent.name == "winter":
        isolation.set_backstop(item)
        return True
    return None


@pytest.fixture(autouse=True)
def logs():
    """Every log entry of the test, as a dict."""
    structlog.reset_defaults()
    with structlog.testing.capture_logs() as entries:
        yield entries


@pytest.fixture
def bench(tmp_path, monkeypatch, request):
    """The real daemon and spool in virtual time, with cables in memory."""
    long = request.node.get_closest_marker("long")
    isolation.isolate(monkeypatch, isolation.LONG_TURNS if long else isolation.TURNS)
    return Bench(tmp_path)


@pytest.fixture
def site(tmp_path):
    """The real `gateway` command, in processes of its own."""
    site = Site(tmp_path)
    yield site
    site.close()


@pytest.fixture(autouse=True)
def _no_outside_configuration(monkeypatch):
    if "GATEWAY_CONFIG" in os.environ:
        monkeypatch.delenv("GATEWAY_CONFIG")
    for name in [name for name in os.environ if name.lower().endswith("_proxy")]:
        monkeypatch.delenv(name)


@pytest.fixture
def offices(monkeypatch):
    """Every MQTT uplink delivers to an office in memory, named by its host."""
    monkeypatch.setattr(post, "OFFICES", defaultdict(post.Office))
    monkeypatch.setattr(MqttSettings, "transport", "tests.support.office:Post")
    return post.OFFICES


@pytest.fixture
def office(offices):
    return offices["office"]
