import asyncio

import pytest

from gateway.uplinks.base import KeptError, Verdict
from tests.spool.test_spool import NOW, Emergency, Note, entry, opened
from tests.uplinks.test_feeder import uplink, uplinks

FIXED = "position: {source: fixed, lat: 1, lon: 2}\n"


@pytest.fixture(autouse=True)
def _large_spool(monkeypatch):
    """A small one would be checked and rebuilt at the start."""
    monkeypatch.setattr("gateway.spool.salvage.CHECKED_SIZE", 0)


def spoil(bench, kind=Note):
    """Blocks of 10 records, of which that from 241 to 250 is damaged."""
    with opened(bench.folder / "spool", gateway="test") as spool:
        for block in range(30):
            spool.append([entry(kind() if block == 24 else Note())] * 10, {}, NOW)
        spool._db.execute("UPDATE blocks SET body = substr(body, 1, 20) WHERE last_seq = 250")


def reported(bench):
    """The seqs of each notice, as often as they are counted."""
    notices = bench.data("gateway.dropped")
    seqs = [seq for each in notices for seq in range(each["first_seq"], each["last_seq"] + 1)]
    assert sum(each["count"] for each in notices if each["reason"] == "damaged") == len(seqs)
    return sorted(seqs)


@pytest.mark.parametrize("kind", [Note, Emergency])
@pytest.mark.parametrize("trouble", [None, "outages", "rejections"])
async def test_a_damaged_block_is_counted_once(bench, office, kind, trouble):
    spoil(bench, kind)
    if trouble == "outages":
        office.failure = lambda: KeptError("lost") if office.attempts % 2 else None
    if trouble == "rejections":  # of everything, so that samples are sought all over the backlog
        office.objection = lambda _: Verdict.REJECTED if office.attempts < 40 else None
    async with bench.run(FIXED + uplinks(uplink("batch: 20"))):
        await asyncio.sleep(300)
    assert reported(bench) == list(range(241, 251))
    assert set(range(1, 301)) - set(office.seqs) == set(range(241, 251))


async def test_nor_is_it_counted_again_by_another_uplink_or_after_a_restart(bench, offices):
    spoil(bench)
    for names in ("ab", "c"):
        async with bench.run(FIXED + uplinks(*(uplink("batch: 20", name, name) for name in names))):
            await asyncio.sleep(30)
    assert all(300 in offices[name].seqs for name in "abc")
    assert reported(bench) == list(range(241, 251))
