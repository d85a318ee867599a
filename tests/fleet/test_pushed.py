"""A pushed configuration in the real daemon. The broker's part is in tests/system/test_fleet.py."""

import asyncio
import json

import pytest
from hypothesis import given
from hypothesis import strategies as st

from gateway.config import load
from gateway.config.load import read
from gateway.config.vehicle import VehicleConfiguration
from gateway.daemon.remote import Remote
from gateway.devices.md30.simulator import Md30Simulator
from gateway.errors import InputError
from gateway.settings import validated
from tests.support.needs import ROOT

EXAMPLE = load(ROOT / "config/vehicle.yaml").config
TRUCK = """
devices:
  road: {driver: md30, port: 'tcp://road:1', baud: 9600, interval: 1s}
  spreader: {driver: clearroads, port: spreader, library: library.csv, library_revision: 3}
uplinks: {office: {kind: mqtt, url: 'mqtt://office'}}
remote: {uplink: office, configuration: true}
"""
GOOD = {
    "revision": "a",
    "report_every": "10s",
    "devices": {"road": {"driver": "md30", "interval": "200ms"}},
}


@pytest.fixture(autouse=True)
def _no_broker(monkeypatch, office, tmp_path):
    monkeypatch.setattr(Remote, "run", lambda _: asyncio.Event().wait())
    (tmp_path / "library.csv").write_text("name,type,size\nSolidRate,INT,9999\n")


async def push(daemon, message):
    payload = message if isinstance(message, bytes) else json.dumps(message).encode()
    if daemon.pushed.offer(payload, daemon.local):
        await daemon.take_up_pushed()


async def readings_in(bench, seconds):
    await asyncio.sleep(3)
    before = len(bench.records("md30.reading"))
    await asyncio.sleep(seconds)
    return len(bench.records("md30.reading")) - before


async def test_it_is_applied_once_outlasts_restarts_and_reloads_and_can_be_withdrawn(bench, office):
    bench.simulate(Md30Simulator, "road")
    async with bench.run(TRUCK) as daemon:
        for _ in range(2):
            await push(daemon, GOOD)
        assert await readings_in(bench, 20) == pytest.approx(100, abs=6)
        assert (bench.cable_at("road").openings, bench.cable_at("spreader").openings) == (2, 1)
        assert len({round(at) for at, _ in office.messages if at > 2}) <= 4
    async with bench.run(TRUCK) as daemon:
        await daemon.reload(bench.configure(TRUCK))
        assert await readings_in(bench, 20) == pytest.approx(100, abs=6)
        await push(daemon, {"revision": "own"})
        assert daemon.config == daemon.local
    assert bench.values("gateway.configured", "revision") == ["a", "own"]


def device(name, driver, /, **keys):
    return {"revision": "b", "devices": {name: {"driver": driver, **keys}}}


@pytest.mark.parametrize(
    ("message", "reason"),
    [
        (device("road", "md30", port="/dev/sda"), "devices.road.port: unknown key"),
        (device("road", "md30", parameters={"unit_id": 2}), "parameters: unknown key"),
        (device("spreader", "clearroads", library="/etc/passwd"), "library: unknown key"),
        ({"revision": "b", "uplinks": {}}, "uplinks: unknown key"),
        ({"revision": "b", "remote": {"commands": {}}}, "remote: unknown key"),
        ({"revision": "b", "spool": {"path": "/"}}, "spool: unknown key"),
        (device("road", "md30", interval="25ms"), "9600 baud carries"),
        (device("road", "md30", interval=2), "devices.road.interval"),
        (device("road", "adec"), "here it is md30"),
        (device("raod", "md30"), "did you mean `road`"),
        (
            device("spreader", "clearroads", parameters=[{"name": "Solidrate", "type": "INT"}]),
            "not in the library",
        ),
        (
            device(
                "spreader",
                "clearroads",
                parameters=[{"name": "SolidRate", "type": "INT", "size": 99}],
            ),
            "write 9999",
        ),
        (device("spreader", "clearroads") | {"library_revision": "4"}, "has revision 3"),
        ({"devices": {}}, "revision: missing"),
        (b"[]", "not a JSON object"),
        (b'{"revision": "\\ud800"}', "not JSON"),
        pytest.param(b"[" * 50_000, "not JSON", id="deep"),
        pytest.param(b" " * 70_000, "over the limit", id="large"),
    ],
)
async def test_a_bad_one_is_refused_once_with_its_reason_and_the_old_one_stays(
    bench, message, reason
):
    async with bench.run(TRUCK) as daemon:
        await push(daemon, GOOD)
        in_force = daemon.config
        for _ in range(2):
            await push(daemon, message)
        assert (daemon.config, daemon.pushed.report.revision) == (in_force, "a")
        assert reason in daemon.pushed.report.refused.reason
    assert bench.values("gateway.configured", "outcome") == ["applied", "refused"]


@pytest.mark.parametrize(
    ("right", "edited", "refused"),
    [("  road:", "  sensor:", True), ("configuration: true", "configuration: false", False)],
)
async def test_the_local_file_has_the_last_word(bench, right, edited, refused):
    async with bench.run(TRUCK) as daemon:
        await push(daemon, GOOD)
    async with bench.run(TRUCK.replace(right, edited)) as daemon:
        report = daemon.pushed.report
        assert (daemon.config, report.revision, bool(report.refused)) == (
            daemon.local,
            None,
            refused,
        )
        await daemon.reload(bench.configure(TRUCK))
        assert (daemon.pushed.report.revision, daemon.pushed.report.refused) == ("a", None)


def test_the_example_fits_the_example_truck():
    winter, _ = read(ROOT / "config/winter.yaml", VehicleConfiguration, "")
    assert winter.over(EXAMPLE).devices["road"].interval == 0.5


KEYS = st.sampled_from(
    ["interval", "poll", "parameters", "slippery", "below", "name", "type", "supply", "port"]
)
VALUES = st.recursive(
    st.none()
    | st.booleans()
    | st.integers()
    | st.floats(allow_nan=False)
    | st.sampled_from(["1s", "", "INT"]),
    lambda inner: st.lists(inner, max_size=2) | st.dictionaries(KEYS, inner, max_size=3),
)


@given(
    st.sampled_from([("road", "md30"), ("spreader", "clearroads")]),
    st.dictionaries(KEYS, VALUES, max_size=2),
)
def test_any_json_is_taken_or_explained_and_moves_no_port(which, keys):
    local = EXAMPLE
    try:
        config = validated(VehicleConfiguration, device(*which, **keys)).over(local)
    except InputError as error:
        assert str(error).startswith("devices.")  # noqa: PT017
    else:
        assert [link.port for _, link in config.links()] == [link.port for _, link in local.links()]


def test_what_would_be_a_warning_in_the_local_file_is_refused():
    slow = validated(VehicleConfiguration, device("lanes", "adec", poll="50s"))
    with pytest.raises(InputError, match="poll faster"):
        slow.over(load(ROOT / "config/roadside.yaml").config)
