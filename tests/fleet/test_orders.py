"""Which commands from the office run, in the real daemon."""

import asyncio
import json
from datetime import UTC, datetime

import pytest

from gateway.daemon import orders
from gateway.daemon.remote import Remote
from gateway.devices.md30.simulator import Md30Simulator
from gateway.errors import InputError

TRUCK = """
devices:
  dev: {driver: md30, port: dev}
  interlock: {driver: vbs, port: interlock}
uplinks: {office: {kind: mqtt, url: 'mqtt://office'}}
remote: {uplink: office, commands: {dev: [Get_Parameter]}}
"""


@pytest.fixture
def order(bench, monkeypatch, office):
    monkeypatch.setattr(Remote, "run", lambda _: asyncio.Event().wait())

    async def carry_out(life=60, retained=False, **changes):
        expires = datetime.fromtimestamp(bench.now + life, UTC).isoformat()
        typed = {"id": "one", "expires": expires, "device": "dev", "command": "get-parameter"}
        payload = json.dumps(typed | {"arguments": {"name": "unit_id"}, "by": "ann"} | changes)
        desk = orders.Orders(bench.daemon._own, bench.daemon.ports)
        return await desk.carry_out(payload.encode(), retained, bench.daemon.config)

    return carry_out


async def test_an_allowed_command_runs_once_even_across_a_restart_and_each_leaves_a_record(
    bench, order
):
    bench.simulate(Md30Simulator)
    async with bench.run(TRUCK):
        assert (await order()).answer == {"unit_id": 1}
        assert "seen before" in (await order()).error
    async with bench.run(TRUCK):
        assert "seen before" in (await order()).error
    records = [
        (each["remote_id"], each["by"], each["outcome"]) for each in bench.data("gateway.command")
    ]
    assert records == [
        ("one", "remote ann", outcome) for outcome in ("started", "done", "refused", "refused")
    ]


@pytest.mark.parametrize(
    ("changes", "reason"),
    [
        ({"retained": True}, "retained"),
        ({"life": -5}, "expired 5 s ago"),
        ({"life": 4000}, "more than an hour"),
        ({"expires": "2027-01-15T06:00:30"}, "expires"),
        ({"expires": None}, "expires"),
        ({"command": "restart", "arguments": {}}, "does not allow"),
        (
            {"device": "interlock", "command": "override", "arguments": {"code": 73914}},
            "does not allow",
        ),
        ({"arguments": {"name": "colour"}}, "name"),
    ],
)
async def test_what_must_not_run_sends_nothing_and_says_why(bench, order, changes, reason):
    bench.simulate(Md30Simulator)
    async with bench.run(TRUCK):
        await asyncio.sleep(2)
        said, result = bench.cable.said, await order(**changes)
        assert (result.outcome, reason in result.error, bench.cable.said) == ("refused", True, said)
    (record,) = bench.data("gateway.command")
    assert (record["outcome"], record["error"], record["arguments"]) == (
        "refused",
        result.error,
        {},
    )


async def test_nothing_runs_without_a_trusted_clock_or_a_disk_to_note_its_id(bench, order):
    bench.simulate(Md30Simulator)
    async with bench.run(TRUCK):
        bench.disk.failing = True
        assert "disk is full" in (await order()).error
        bench.disk.failing, bench.disk.delay = False, 10
        await asyncio.sleep(15)
        assert "expired" in (await order(id="slow", life=5)).error
        bench.disk.delay = 0
        await asyncio.sleep(11)
    bench.synchronised = False
    async with bench.run(TRUCK):
        assert "unverified" in (await order(id="two")).error
    assert "done" not in bench.values("gateway.command", "outcome")


async def test_ids_are_bounded_and_a_clock_that_goes_back_revives_none(bench, order, monkeypatch):
    monkeypatch.setattr(orders, "REMEMBERED", 2)
    bench.simulate(Md30Simulator)
    async with bench.run(TRUCK):
        first = datetime.fromtimestamp(bench.now + 60, UTC).isoformat()
        outcomes = [(await order(id=name, expires=first)).outcome for name in "abc"]
        await asyncio.sleep(100)
        assert [*outcomes, (await order(id="d")).outcome] == ["done", "done", "refused", "done"]
        bench.system_offset -= 300
        await asyncio.sleep(30)
        assert "clock went back" in (await order(id="a", expires=first)).error


@pytest.mark.parametrize(
    ("right", "wrong", "message"),
    [
        ("uplink: office", "uplink: ofice", "remote.uplink: .*did you mean `office`"),
        ("Get_Parameter", "get-paramter", "did you mean `get-parameter`"),
        ("{dev: [Get_Parameter]}", "{interlock: override}", "override holds a secret"),
        ("{dev: [Get", "{road: [Get", "remote.commands.road: there is no such device"),
    ],
)
async def test_a_mistake_in_the_list_is_explained(bench, right, wrong, message):
    with pytest.raises(InputError, match=message):
        bench.configure(TRUCK.replace(right, wrong))


async def test_a_rebuild_that_loses_the_ids_lets_none_run_again(bench, order):
    bench.simulate(Md30Simulator)
    async with bench.run(TRUCK):
        assert (await order()).outcome == "done"
    with (bench.folder / "spool/spool.db").open("r+b") as file:
        file.write(bytes(100))
    async with bench.run(TRUCK):
        assert "was rebuilt" in (await order()).error
        bench.system_offset += 3700
        await asyncio.sleep(10)
        assert (await order(life=3760)).outcome == "done"
