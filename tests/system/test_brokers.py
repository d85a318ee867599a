"""The daemon against a real mosquitto that is set up in less usual ways."""

import asyncio
import contextlib

import pytest

from tests.spool.test_spool import Note
from tests.support.process import Site, until
from tests.system.test_mqtt import FIXED, arrived, configure

ACCESS_LIST_OF_0_2_0 = """
pattern write gateway/%u/records/#
pattern write gateway/%u/batches
pattern write gateway/%u/status
pattern write gateway/%u/results
pattern write gateway/%u/config/reported
pattern read gateway/%u/commands
pattern read gateway/%u/config/desired
"""
REMOTE = "\nremote: {uplink: office, configuration: true}"


@pytest.mark.parametrize("version", ["5", "3.1.1"])
async def test_under_an_access_list_from_before_receipts_records_go_on(site, broker, version):
    (site.folder / "acl").write_text(ACCESS_LIST_OF_0_2_0)
    await broker.start("allow_anonymous true\nacl_file acl")
    await broker.subscribe()
    site.prefill([Note()] * 50)
    configure(site, broker.url, f"username: test, version: {version}")
    site.start()
    await site.all_sent()
    await arrived(site, broker)
    status = site.uplink()
    assert (status["last_error"], status["office"]["confirmed_seq"]) == (None, None)
    assert ("Not authorized" in (status["office"]["obstacle"] or "")) == (version == "5")
    changes = await until(lambda: site.data("gateway.uplink"))
    assert [each["state"] for each in changes] == ["up"]
    assert {each["state"] for each in broker.statuses()} == {"online"}
    assert (site.folder / "mosquitto.log").read_text().count(" as test-office ") == 1


@pytest.mark.parametrize("version", ["auto", "3.1.1"])
async def test_a_broker_that_retains_nothing_gets_records_status_and_will(site, broker, version):
    await broker.start(general="retain_available false")
    await broker.subscribe()
    site.prefill([Note()] * 50)
    configure(site, broker.url, f"version: {version}", FIXED + REMOTE)
    daemon = site.start()
    assert "the broker does not retain the status" in (await site.all_sent())["notes"]
    await arrived(site, broker)
    if version == "auto":  # MQTT 3.1.1 cannot tell the second connection, which has no will
        await until(lambda: any(m.topic.endswith("/reported") for m in list(broker.messages)))
    assert {each["state"] for each in broker.statuses()} == {"online"}
    assert "only MQTT 3.1.1" not in site.log.read_text()
    daemon.kill()
    await until(lambda: broker.statuses()[-1]["state"] == "offline")


async def test_records_that_no_subscriber_gets_count_as_sent_and_the_status_says_so(site, broker):
    await broker.start()
    site.prefill([Note()] * 50)
    configure(site, broker.url)
    site.start()
    status = await site.all_sent()
    assert status["no_subscriber"] == status["confirmed"] >= 50
    assert "has no subscriber" in (await site.acall("status", "-c", site.config)).stdout
    await broker.subscribe()
    await site.acall("reload", "-c", site.config)
    await site.uplink_when(lambda status: not status["notes"])


async def test_two_gateways_with_one_id_say_what_is_wrong(site, broker):
    """mosquitto 2.0 gives the displaced client no reason, under either version."""
    await broker.start()
    (site.folder / "twin").mkdir()
    with contextlib.closing(Site(site.folder / "twin")) as twin:
        for each, version in ((site, "5"), (twin, "3.1.1")):
            configure(each, broker.url, f"version: {version}")
            each.start()
        await asyncio.gather(
            *(
                each.uplink_when(lambda status: "the same `id`" in (status["last_error"] or ""))
                for each in (site, twin)
            )
        )
