"""`gateway fleet` and a real daemon, through a real mosquitto with the manual's access list."""

import asyncio
import json
import subprocess
from datetime import UTC, datetime, timedelta

import pytest

from gateway.config.office import load_office
from gateway.config.vehicle import digest
from gateway.devices.clearroads.simulator import ClearRoadsSimulator
from gateway.devices.md30.simulator import Md30Simulator
from gateway.fleet.connection import connected, publish
from gateway.fleet.messages import Report
from gateway.position.simulator import GpsSimulator
from gateway.settings import validated
from gateway.uplinks.base import KeptError
from gateway.uplinks.servers import BrokerSettings
from tests.support import needs
from tests.support.process import until

WINTER = (needs.ROOT / "config/winter.yaml").read_text()


@pytest.fixture
async def guarded(site, broker):
    """Starts the broker, and writes the office's file."""
    (passwords := site.folder / "passwords").write_text("test:pw\nother:pw\noffice:pw\n")
    subprocess.run([needs.program("mosquitto_passwd", "mosquitto"), "-U", passwords], check=True)
    await broker.start(f"password_file {passwords}\nacl_file {needs.ROOT / 'docs/mosquitto.acl'}")
    (site.folder / "office.yaml").write_text(
        f"broker: {{url: '{broker.url}', username: office, password: pw}}"
    )
    return broker


@pytest.fixture
async def truck(site, guarded, simulate):
    site.configure(f"""
        position: {{source: nmea, port: {simulate(GpsSimulator, interval="200ms")[1]}}}
        devices:
          spreader: {{driver: clearroads, port: {simulate(ClearRoadsSimulator, max_baud=19200)[1]}}}
          road: {{driver: md30, port: {simulate(Md30Simulator)[1]}}}
        uplinks: {{office: {{kind: mqtt, url: '{guarded.url}', username: test, password: pw}}}}
        remote: {{uplink: office, configuration: true, commands: {{road: [get-parameter]}}}}
    """)


def client(broker, user):
    settings = validated(BrokerSettings, {"url": broker.url, "username": user, "password": "pw"})
    return connected(settings, f"{user}-by-hand")


async def fleet(site, action, *arguments):
    return await site.acall("fleet", action, "-c", "office.yaml", *arguments)


def reports(broker):
    return [json.loads(m.payload) for m in list(broker.messages) if m.topic.endswith("/reported")]


async def test_a_truck_that_was_off_takes_up_a_push_refuses_a_bad_one_and_keeps_the_good(
    site, guarded, truck
):
    await guarded.subscribe()
    file = site.folder / "winter.yaml"
    file.write_text(WINTER.replace("name: SolidRate", "name: Sparkle"))
    assert (await fleet(site, "push", file, "test")).stdout.split()[:3] == [
        "test",
        "unknown",
        "behind",
    ]
    daemon = site.start()
    await until(lambda: any(each["granted"].get("spreader") for each in reports(guarded)))
    status = (await fleet(site, "status")).stdout
    assert status.split() == [
        "test",
        "online",
        "differs",
        "2027-01-a",
        "spreader",
        "lacks",
        "Sparkle",
    ]

    file.write_text(WINTER.replace("2027-01-a", "b").replace("road:", "roof:"))
    refused = await fleet(site, "push", file, "te*", "--wait", "1min")
    assert (refused.returncode, "refused  2027-01-a" in refused.stdout) == (1, True)
    assert "no device 'roof'" in refused.stdout
    file.write_text(WINTER.replace("interval: 500ms", "port: /dev/null"))
    mistaken = await fleet(site, "push", file, "test")
    assert (mistaken.returncode, "line 14: devices.road.port: unknown key" in mistaken.stderr) == (
        2,
        True,
    )

    allowing = site.config.read_text()
    site.config.write_text(allowing.partition("remote:")[0])
    assert "remote" in (await site.acall("reload", "-c", site.config)).stdout
    await until(lambda: guarded.statuses()[-1].get("accepts_configuration") is False)
    assert "does not allow" in (await fleet(site, "status")).stdout
    site.config.write_text(allowing)

    daemon.kill()
    guarded.process.terminate()
    await asyncio.to_thread(daemon.wait)
    site.start()
    await until(lambda: len(site.records("gateway.started")) == 2)
    assert (
        json.loads((await site.acall("status", "-c", site.config, "--json")).stdout)["revision"]
        == "2027-01-a"
    )


async def test_a_listed_command_runs_and_a_retained_or_repeated_one_does_not(site, guarded, truck):
    await guarded.subscribe()
    site.start()
    await until(
        lambda: (
            reports(guarded) and any(r.clock != "unverified" for r in site.records("md30.reading"))
        )
    )
    done = await fleet(site, "send", "test", "road", "get-parameter", "name=unit_id")
    assert (done.returncode, json.loads(done.stdout)) == (0, {"unit_id": 1})
    refused = await fleet(site, "send", "test", "road", "restart")
    assert (refused.returncode, "does not allow it" in refused.stderr) == (1, True)

    secret = await fleet(site, "send", "test", "interlock", "override", "code=73914")
    assert (secret.returncode, "holds a secret" in secret.stderr) == (2, True)

    sent = next(m.payload for m in guarded.messages if m.topic.endswith("/commands"))
    expires = (datetime.now(UTC) + timedelta(minutes=5)).isoformat()
    async with client(guarded, "office") as office:
        for name, retain in (("twice", False), ("twice", False), ("kept", True)):
            order = json.dumps(json.loads(sent) | {"id": name, "expires": expires}).encode()
            await publish(office, "gateway/test/commands", order, retain)
    await until(lambda: len(site.records("gateway.command")) == 7)
    outcomes = [(each["remote_id"], each["outcome"]) for each in site.data("gateway.command")]
    assert outcomes[4:] == [("twice", "done"), ("twice", "refused"), ("kept", "refused")]
    assert site.uplink()["last_error"] is None


async def test_under_the_access_list_a_truck_can_use_only_its_own_topics(guarded):
    own = ["records/road/md30/reading", "batches", "status", "results", "config/reported"]
    theirs, heard = ["commands", "config/desired"], []
    async with (
        client(guarded, "other") as other,
        client(guarded, "office") as office,
        client(guarded, "test") as test,
    ):
        other.on_message = lambda topic, *_: heard.append(topic)
        await other.subscribe("#")
        for leaf in own:
            await publish(test, f"gateway/test/{leaf}", b"{}")
        for forbidden in [
            *(f"test/{leaf}" for leaf in own + theirs),
            *(f"other/{leaf}" for leaf in theirs),
        ]:
            with pytest.raises(KeptError, match="Not authorized"):
                await publish(other, f"gateway/{forbidden}", b"{}")
        for gateway in ("test", "other"):
            for leaf in theirs:
                await publish(office, f"gateway/{gateway}/{leaf}", b"{}")
        await until(lambda: "gateway/other/config/desired" in heard)
    assert heard == ["gateway/other/commands", "gateway/other/config/desired"]


async def test_the_status_of_a_thousand_is_whole_and_one_that_talks_nonsense_hides_none(
    site, broker
):
    await broker.start(general="max_queued_messages 1000")  # mosquitto's default
    (site.folder / "office.yaml").write_text(f"broker: {{url: '{broker.url}'}}")
    wanted, retained = {"revision": "b"}, {"odd": {"status": "[", "config/reported": "7"}}
    for number in range(1000):
        has = {"revision": "ab"[number % 2]}
        report = Report(accepts=True, digest=digest(has), **has).model_dump_json()
        status = json.dumps({"state": "online" if number % 10 else "offline"})
        retained[f"plow-{number}"] = {
            "status": status,
            "config/desired": json.dumps(wanted),
            "config/reported": report,
        }
    async with client(broker, "anyone") as anyone:
        for gateway, leaves in retained.items():
            for leaf, text in leaves.items():
                await publish(anyone, f"gateway/{gateway}/{leaf}", text.encode(), retain=True)
    result = await fleet(site, "status")
    assert (
        result.stderr
        == "Of 1001: 900 online, 500 behind, 500 current, 100 offline, 1 unknown, 1 local.\n"
    )


def test_the_fleet_commands_need_none_of_the_collectors_secrets(tmp_path):
    file = tmp_path / "office.yaml"
    file.write_text("broker: {url: 'mqtt://127.0.0.1'}\ncollector: {password: '${NOT_SET}'}")
    assert load_office(file).broker.server == "mqtt://127.0.0.1"


async def test_a_push_waits_for_a_truck_that_reconnects_to_take_it_up(site, guarded, truck):
    await guarded.subscribe()
    site.start()
    await until(lambda: reports(guarded) and guarded.statuses())
    (site.folder / "winter.yaml").write_text(WINTER.replace("name: SolidRate", "name: Sparkle"))
    pushed = await fleet(site, "push", "winter.yaml", "test", "--wait", "50s")
    assert (pushed.returncode, pushed.stdout.split()[1:3]) == (1, ["online", "differs"])
    assert {"id": "test", "state": "offline"} in guarded.statuses()
