"""The gateway's half of the loop to the office, behind a broker that confirms and then loses."""

import asyncio
import random
from collections import Counter
from datetime import timedelta

import pytest
from hypothesis import given
from hypothesis import strategies as st

from gateway import tasks
from gateway.cli.status import render
from gateway.devices.md30.simulator import Md30Simulator
from gateway.spool import salvage
from gateway.uplinks.base import Verdict
from gateway.uplinks.receipts.messages import SPAN_LIMIT, Check, Receipt
from gateway.uplinks.spans import runs_of
from tests.support.bench import START
from tests.uplinks.test_feeder import ROAD, TRUCK, quiet, truck, uplink, uplinks


@pytest.fixture
def collecting(office):
    office.collecting = True
    return office


def lose(share):
    rng = random.Random(1)
    return lambda records: rng.random() < share


async def report(bench):
    return (await bench.daemon.status())["uplinks"]["office"]["office"]


@given(st.sets(st.integers(100, 400)))
def test_a_receipt_carries_any_set_of_missing_records(seqs):
    check, missing = Check(ask="a", spool="b", first=100, last=400), list(runs_of(sorted(seqs)))
    assert (
        Receipt.model_validate_json(Receipt.answering(check, missing).encode()).spans(check)
        == missing
    )


@given(st.text("AEMw0+/=,é", max_size=12))
def test_a_receipt_that_makes_no_sense_is_refused_or_stays_within_the_span(text):
    try:
        spans = Receipt(ask="a", missing=text).spans(Check(ask="a", first=5, last=9))
    except ValueError:
        spans = []
    assert all(5 <= first <= last <= 9 for first, last in spans)


def test_the_worst_receipt_fits_its_limit_and_one_for_another_span_is_refused():
    check = Check(ask="a", spool="b", first=1, last=SPAN_LIMIT)
    receipt = Receipt.answering(check, [(seq, seq) for seq in range(2, SPAN_LIMIT + 1, 2)])
    assert len(receipt.spans(check)) == SPAN_LIMIT // 2
    with pytest.raises(ValueError, match="does not fit"):
        receipt.spans(Check(ask="a", first=1, last=100))


@pytest.mark.parametrize("more", ["", "batch: 20", "every: 1s", "exclude_types: 'md30.*'"])
async def test_what_is_lost_arrives_within_a_minute_and_nothing_else_is_sent(bench, offices, more):
    lossy, sound = offices["office"], offices["sound"]
    lossy.collecting, lossy.loses = True, lose(0.3)
    async with bench.run(TRUCK + uplinks(uplink(more), uplink(more, "sound", "sound"))):
        station = truck(bench)
        await asyncio.sleep(50)
        station.crash((1, 1))
        await asyncio.sleep(50)
        lossy.loses, wanted = lose(0), set(sound.seqs)
        await asyncio.sleep(60)
        assert wanted <= set(lossy.seqs)
        seqs = await quiet(bench)
        await asyncio.sleep(70)
        assert (await report(bench))["confirmed_seq"] >= seqs[-1]
        assert (await report(bench))["resent"] > 0
    assert sorted(lossy.seqs) == sorted(sound.seqs)
    assert "sunguide.event" in lossy.types()


async def test_all_arrives_when_a_collector_first_appears_after_a_restart(bench, office):
    office.loses = lose(1)
    async with bench.device(ROAD, uplinks()):
        bench.simulate(Md30Simulator)
        await asyncio.sleep(200)
        assert "no collector has answered" in "".join(render(await bench.daemon.status()))
    office.loses, office.collecting = lose(0), True
    async with bench.device(ROAD, uplinks()):
        seqs = await quiet(bench)
        assert sorted(office.seqs) == seqs
        await asyncio.sleep(40)
        assert f"everything up to record {seqs[-1]}," in "".join(
            render(await bench.daemon.status())
        )


async def test_a_lost_alarm_does_not_wait_for_the_next_report(bench, collecting):
    async with bench.run(TRUCK + uplinks(uplink("interval: 1h"))):
        station = truck(bench)
        await asyncio.sleep(10)
        collecting.loses = lose(1)
        station.crash((1, 1))
        await asyncio.sleep(1)
        collecting.loses = lose(0)
        await asyncio.sleep(40)
        assert "sunguide.event" in collecting.types()


async def test_a_queue_that_stays_full_gets_few_resends(bench, collecting):
    collecting.loses = lose(1)
    async with bench.device(ROAD, uplinks()):
        bench.simulate(Md30Simulator)
        await asyncio.sleep(300)
        assert (await report(bench))["lost"] > 2000
        assert (await report(bench))["resent"] < 3 * 300
        collecting.loses = lose(0)
        await asyncio.sleep(60)
        assert set(range(1, 2900)) - set(collecting.seqs) == set()


async def test_a_record_that_the_office_never_stores_is_set_aside_in_the_end(bench, collecting):
    tries = Counter()

    def loses(records):
        tries[records[0]["seq"]] += 1
        return records[0]["seq"] == 20

    collecting.loses = loses
    async with bench.device("driver: md30, interval: 5s", uplinks()) as daemon:
        bench.simulate(Md30Simulator)
        await asyncio.sleep(1500)
        status = (await daemon.status())["uplinks"]["office"]
    assert (tries.most_common(2)[0], tries.most_common(2)[1][1]) == ((20, 11), 1)
    assert "never reaches the office" in status["rejections"][0]["reason"]
    assert status["office"]["confirmed_seq"] > 250
    assert bench.values("gateway.set_aside", "first_seq") == [20]


async def test_a_record_that_the_broker_rejects_is_not_offered_again(bench, collecting):
    offers = []

    def objection(record):
        if record["seq"] == 7:
            offers.append(tasks.now())
            return Verdict.REJECTED
        return None

    collecting.objection = objection
    async with bench.device(ROAD, uplinks()):
        bench.simulate(Md30Simulator)
        await asyncio.sleep(100)
    assert max(offers) < 10


@pytest.mark.parametrize("answered", [True, False])
async def test_what_an_office_has_not_confirmed_counts_as_unsent(bench, office, answered):
    office.collecting = answered
    async with bench.device(ROAD, uplinks() + "spool: {path: spool, keep: 10s}"):
        bench.simulate(Md30Simulator)
        await asyncio.sleep(40)
        office.collecting, sent = False, max(office.seqs)
        await asyncio.sleep(100)
        assert (bench.records()[0].seq < sent) == answered
        office.collecting = True
        await asyncio.sleep(60)
        assert bench.records()[0].seq > sent
    assert any(check.gone for check in office.checks) != answered


async def test_records_that_are_sent_again_by_hand_are_checked_again(bench, collecting):
    async with bench.device(ROAD, uplinks()) as daemon:
        bench.simulate(Md30Simulator)
        await asyncio.sleep(10)
        seqs = await quiet(bench)
        await asyncio.sleep(40)
        collecting.messages.clear()
        collecting.loses = lose(0.5)
        await daemon.resend("", START - timedelta(days=1), None, False)
        await asyncio.sleep(1)
        collecting.loses = lose(0)
        await asyncio.sleep(60)
        assert sorted(collecting.seqs) == seqs


async def test_records_from_before_a_rebuild_are_asked_for_under_their_own_ids(bench, office):
    office.loses = lose(1)
    async with bench.device(ROAD, uplinks()):
        bench.simulate(Md30Simulator)
        await asyncio.sleep(5)
    (bench.folder / "spool" / salvage.MARKER).touch()
    async with bench.device(ROAD, uplinks()):
        await asyncio.sleep(5)
        office.loses, office.collecting = lose(0), True
        await quiet(bench)
        await asyncio.sleep(40)
        assert sorted(r["id"] for r in office.records) == sorted(r.id for r in bench.records())
    assert len({check.spool for check in office.checks}) == 2


async def test_an_uplink_that_sends_nothing_asks_nothing(bench, collecting):
    async with bench.device(ROAD, uplinks(uplink("types: gateway.started"))):
        bench.simulate(Md30Simulator)
        await asyncio.sleep(600)
    assert len(collecting.checks) <= 2


async def test_receipts_can_be_switched_off(bench, collecting):
    async with bench.device(ROAD, uplinks(uplink("receipts: false"))):
        await asyncio.sleep(60)
        assert (await report(bench), collecting.checks) == (None, [])


async def lose_some(bench, office, block, seconds=20):
    office.loses = lose(1)
    async with bench.run(TRUCK + uplinks(block)):
        truck(bench)
        await asyncio.sleep(seconds)
        seqs = await quiet(bench)
    office.loses, office.collecting = lose(0), True
    return seqs


async def test_a_renamed_uplink_takes_over_what_is_unconfirmed(bench, office):
    seqs = await lose_some(bench, office, uplink("breath_tests: true", name="old"))
    async with bench.run(TRUCK + uplinks(uplink("breath_tests: true"))):
        await asyncio.sleep(40)
    assert set(seqs) <= set(office.seqs)


async def test_what_an_earlier_filter_held_back_is_not_sent_later(bench, office):
    await lose_some(bench, office, uplink("every: 1s"))
    async with bench.run(TRUCK + uplinks(uplink("breath_tests: true"))):
        await asyncio.sleep(40)
    kinds = Counter(record["type"] for record in office.records)
    assert (len(bench.records("vbs.event")) > 0, kinds["vbs.event"]) == (True, 0)
    assert 15 < kinds["md30.reading"] < 25


async def test_a_loss_that_a_new_filter_holds_back_is_told_as_one(bench, office):
    await lose_some(bench, office, uplink())
    async with bench.run(TRUCK + uplinks(uplink("exclude_types: md30.reading"))):
        await asyncio.sleep(70)
    readings = [record.seq for record in bench.records("md30.reading")]
    assert "md30.reading" not in office.types()
    assert (readings[0], readings[-1]) in [check.gone for check in office.checks]


async def test_the_office_has_not_got_everything_while_a_topic_is_refused(bench, collecting):
    collecting.objection = lambda r: Verdict.FORBIDDEN if r["type"] == "md30.identity" else None
    async with bench.device("driver: md30, interval: 1s", uplinks()):
        bench.simulate(Md30Simulator)
        await asyncio.sleep(100)
        first = bench.records("md30.identity")[0].seq
        assert (
            (await report(bench))["confirmed_seq"] == collecting.checks[-1].confirmed == first - 1
        )


async def test_a_topic_that_never_gets_through_holds_up_no_other(bench, office):
    await lose_some(bench, office, uplink(), seconds=60)
    office.loses = lambda records: records[0]["type"] == "md30.reading"
    async with bench.run(TRUCK + uplinks()):
        await asyncio.sleep(30)
    others = bench.records("gateway.position", "sunguide.*")
    assert {record.seq for record in others} <= set(office.seqs)


async def test_a_broker_that_goes_on_losing_half_is_overcome_within_a_minute(bench, office):
    seqs = await lose_some(bench, office, uplink("breath_tests: true"), seconds=200)
    office.loses = lose(0.5)
    async with bench.run(TRUCK + uplinks(uplink("breath_tests: true"))):
        await asyncio.sleep(60)
    assert len(set(seqs) - set(office.seqs)) == 0
