"""A broker that ends the connection at a topic, at a kind of CONNECT, or for a rival."""

import asyncio
import contextlib
import itertools

import pytest

from gateway import tasks
from gateway.uplinks.base import KeptError
from gateway.uplinks.broker import connected
from gateway.uplinks.memory import Memory
from gateway.uplinks.servers import BrokerSettings
from tests.support.standin import DISMISS, HANG_UP, IGNORE, REFUSE, REFUSE_AND_DISMISS
from tests.uplinks.brokers.test_rate_limits import roadside
from tests.uplinks.test_feeder import quiet, status

MANNERS = [(DISMISS, "5"), (REFUSE_AND_DISMISS, "5"), (HANG_UP, "3.1.1")]
BROKER = BrokerSettings(url="mqtt://office")
STATUS = "gateway/test/status"


def seqs(bench, *types):
    return {record.seq for record in bench.records(*types)}


@pytest.mark.parametrize(
    ("manner", "version", "kind"),
    [*((*each, "md30.reading") for each in MANNERS), (DISMISS, "5", "sunguide.event")],
)
async def test_beside_a_forbidden_topic_the_rest_flows_and_it_follows_once_allowed(
    bench, standin, manner, version, kind
):
    standin.forbids = lambda topic: topic.endswith(kind.replace(".", "/"))
    standin.reachable, standin.at_forbidden = False, manner
    barrier, daemon = roadside(bench, f"version: {version}", "2s")
    async with daemon:
        await asyncio.sleep(20)
        barrier.crash((1, 1))
        standin.reachable = True
        await asyncio.sleep(60)
        await quiet(bench)
        report = await status(bench)
        assert seqs(bench) - standin.seqs() == seqs(bench, kind) != set()
        assert (report["state"], standin.state()) == ("up", "online")
        assert kind.replace(".", "/") in report["last_error"]
        assert len(standin.connections) <= 7
        standin.forbids = lambda topic: False
        await asyncio.sleep(130)
        assert seqs(bench) == standin.seqs()


@pytest.mark.parametrize(("manner", "version"), [*MANNERS, (IGNORE, "5")])
async def test_records_flow_beside_a_forbidden_status(bench, standin, manner, version):
    standin.forbids, standin.at_forbidden = STATUS.__eq__, manner
    async with roadside(bench, f"version: {version}", "2s")[1]:
        await asyncio.sleep(100)
        stored, report = await quiet(bench), await status(bench)
    assert set(stored) <= standin.seqs()
    assert (report["state"], STATUS in report["last_error"]) == ("up", True)
    assert len(standin.connections) <= 6


@pytest.mark.parametrize("answer", [0x87, False])
async def test_records_flow_where_a_will_on_the_status_is_unwelcome(bench, standin, answer):
    standin.welcomes = lambda level, will_topic: answer if will_topic else True
    async with roadside(bench)[1]:
        await asyncio.sleep(5)
        assert (set(await quiet(bench)), standin.levels[-1]) == (standin.seqs(), 5)
    assert (bench.values("gateway.uplink", "state"), standin.retained) == (["up"], {})


@pytest.mark.parametrize(("manner", "version"), [(DISMISS, "5"), (HANG_UP, "5")])
async def test_a_broker_that_forbids_every_topic_is_down_and_all_is_kept(
    bench, standin, manner, version
):
    standin.forbids, standin.at_forbidden = bool, manner
    async with roadside(bench, f"version: {version}", "2s")[1]:
        await asyncio.sleep(100)
        report = await status(bench)
        assert (report["state"], report["set_aside"]) == ("down", 0)
        assert len(standin.connections) < 60
        standin.forbids = lambda topic: False
        await asyncio.sleep(200)
        assert set(await quiet(bench)) == standin.seqs()


@pytest.mark.parametrize(("manner", "version"), [*MANNERS, (REFUSE, "5"), (IGNORE, "5")])
@pytest.mark.parametrize(
    ("unknown", "latency"),
    [(("receipt", "collecting", "check"), 0.02), (("check",), 0.45)],  # the latter outlasts a trial
)
async def test_a_broker_that_dislikes_the_receipts_topics_costs_the_records_nothing(
    bench, standin, manner, version, unknown, latency
):
    standin.forbids = lambda topic: topic.endswith(unknown)
    standin.at_forbidden, standin.latency = manner, latency
    async with roadside(bench, f"version: {version}", "2s")[1]:
        await asyncio.sleep(20)
        connections = len(standin.connections)
        await asyncio.sleep(40)
        assert (await status(bench))["backlog"] <= 2
        assert (set(await quiet(bench)), standin.state()) == (standin.seqs(), "online")
        assert (await status(bench))["notes"] == []
    assert len(standin.connections) == connections <= 3
    assert bench.values("gateway.uplink", "state") == ["up"]


async def test_an_unanswered_check_takes_no_place_in_a_window_of_one(bench, standin):
    standin.forbids, standin.at_forbidden = lambda topic: topic.endswith("check"), IGNORE
    async with roadside(bench, "window: 1")[1]:
        await asyncio.sleep(60)
    times = [each.time for each in standin.taken if each.topic.endswith("reading")]
    assert max(b - a for a, b in itertools.pairwise(times)) < 1.6


async def test_the_brokers_reason_is_read_even_if_a_write_fails_first(bench, standin):
    async with connected(BROKER, "id") as broker:
        standin.connections[0].cut(last_words=bytes([0xE0, 2, 0x8B, 0]))
        await broker.publish("topic", b"", print)
        with pytest.raises(KeptError, match="Server shutting down"):
            await broker.until(lambda: False)


async def version_5(memory, will_topic=STATUS):
    async with connected(BROKER, "id", will_topic, b"{}", memory=memory) as broker:
        return broker.version_5


@pytest.mark.parametrize("will_topic", [STATUS, None])
async def test_auto_falls_back_where_mqtt_5_is_hung_up_on_and_returns_when_it_is_not(
    bench, standin, will_topic
):
    standin.welcomes, memory = lambda level, _: level == 4, Memory()
    assert not await version_5(memory, will_topic)
    assert not standin.retained  # the trial left no will behind
    standin.levels.clear()
    assert (await version_5(memory, will_topic), standin.levels) == (False, [5, 4])
    standin.welcomes = lambda *_: True
    assert await version_5(memory, will_topic)


@pytest.mark.parametrize("drops", ["x", "xx", "xxx", "x.x", "xx.x", "xxxxx"])
async def test_a_link_that_drops_connections_does_not_cost_mqtt_5(bench, standin, drops):
    fates, memory, found = iter(drops), Memory(), None
    standin.welcomes = lambda *_: next(fates, ".") == "."
    while found is None:
        with contextlib.suppress(KeptError):
            found = await version_5(memory)
    assert found


async def test_a_wrong_password_is_named_also_by_a_broker_that_hangs_up_on_mqtt_5(bench, standin):
    standin.welcomes = lambda level, _: level == 4 and 4
    with pytest.raises(KeptError, match="check the username and password"):
        await version_5(Memory())


@pytest.mark.parametrize(("version", "says"), [("5", True), ("5", False), ("3.1.1", False)])
async def test_a_second_gateway_with_the_same_id_is_named(bench, standin, version, says):
    async def rival():
        while True:
            await asyncio.sleep(3)
            with contextlib.suppress(KeptError):
                async with connected(BROKER, "test-office") as broker:
                    await broker.until(lambda: False)

    standin.says_taken_over = says
    async with roadside(bench, f"version: {version}")[1]:
        await tasks.race(rival(), asyncio.sleep(4 if says else 20))
        error = (await status(bench))["last_error"]
    assert "most likely another gateway has the same `id`" in error
    assert error.endswith("test-office")


async def test_a_broker_that_restarts_again_and_again_is_not_taken_for_a_rival(
    bench, standin, logs
):
    async with roadside(bench)[1]:
        for _ in range(5):
            await asyncio.sleep(10)
            standin.reachable = False
            standin.connections[-1].hang_up()
            await asyncio.sleep(6)
            standin.reachable = True
    assert len(standin.connections) == 5
    assert "most likely" not in repr(logs)
