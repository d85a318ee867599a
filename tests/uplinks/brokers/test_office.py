"""`gateway fleet` and a gateway's remote link, on brokers with other habits than mosquitto."""

import asyncio
import json

import pytest

from gateway.fleet.messages import Report
from gateway.fleet.office import fleet_at
from tests.support.standin import DISMISS, HANG_UP, IGNORE, REFUSE
from tests.uplinks.brokers.test_hang_ups import BROKER
from tests.uplinks.test_feeder import uplinks
from tests.uplinks.test_health import PARKED

REMOTE = PARKED + uplinks() + "remote: {uplink: office, configuration: true}"


async def test_named_gateways_are_found_where_wildcards_get_nothing_retained(bench, standin):
    standin.wildcards_get_retained, standin.subscription_limit = False, 50
    named = [f"plow-{number}" for number in range(40)]
    for each in named:
        standin.retained |= {
            f"gateway/{each}/status": b'{"state": "offline"}',
            f"gateway/{each}/config/desired": b'{"revision": "b"}',
            f"gateway/{each}/config/reported": Report(accepts=True).model_dump_json().encode(),
        }
    async with fleet_at(BROKER) as them:
        await them.survey(named)
    found = {each.id: (each.online, each.standing()[0]) for each in them.members.values()}
    assert found == dict.fromkeys(named, (False, "behind"))


async def test_a_push_to_a_named_gateway_waits_for_its_answer_there(bench, standin):
    standin.wildcards_get_retained = False
    async with bench.run(REMOTE), fleet_at(BROKER) as them:
        await asyncio.sleep(3)
        await them.survey(["test"])
        await them.push(["test"], {"revision": "b"}, 10)
        assert (them.members["test"].online, them.members["test"].standing()[0]) == (
            True,
            "current",
        )


@pytest.mark.parametrize("manner", [REFUSE, IGNORE])
async def test_a_push_to_many_slows_down_to_the_brokers_rate(bench, standin, manner):
    standin.rate, standin.over_rate = 100, manner
    async with fleet_at(BROKER) as them:
        await them.push([f"plow-{number}" for number in range(250)], {"revision": "b"}, 0)
    assert len(standin.retained) == 250


@pytest.mark.parametrize("manner", [REFUSE, DISMISS, HANG_UP])
@pytest.mark.parametrize("leaf", ["config/reported", "config/desired"])
async def test_commands_are_answered_beside_a_forbidden_topic(bench, standin, manner, leaf):
    standin.forbids, standin.at_forbidden = lambda topic: topic.endswith(leaf), manner
    async with bench.run(REMOTE):
        await asyncio.sleep(10)
        standin.spread("gateway/test/commands", b"{}")
        await asyncio.sleep(2)
        (result,) = [each.payload for each in standin.taken if each.topic.endswith("/results")]
        assert json.loads(result)["outcome"] == "refused"
        standin.forbids = lambda topic: False
        standin.spread("gateway/test/config/desired", b'{"revision": "b"}', retain=True)
        await asyncio.sleep(30)
    assert json.loads(standin.retained["gateway/test/config/reported"])["revision"] == "b"
