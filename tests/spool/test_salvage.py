"""A damaged database is set aside whole, and all that can be read of it goes into a new one."""

import asyncio
import contextlib
import random
import shutil
import sqlite3

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from gateway.spool import salvage
from gateway.spool.pages import Pages
from gateway.spool.schema import PAGE_SIZE
from tests.spool.test_spool import NOW, Emergency, Note, Sample, entry, opened, read

RECORDS = 300
PLACE = "position: {source: fixed, lat: 1, lon: 2}"


def fill(spool):
    rng = random.Random(1)
    for number in range(RECORDS):
        kind, size = (Note, Sample, Emergency)[number % 3], 3000 if number % 50 == 0 else 40
        note = kind(number=number, text=rng.randbytes(size).hex())
        spool.append([entry(note, number)], {("dev", "layout"): f'{{"n": {number}}}'}, NOW)


@pytest.fixture(scope="module")
def sound(tmp_path_factory):
    folder = tmp_path_factory.mktemp("sound")
    with opened(folder) as spool:
        fill(spool)
    return folder


def damaged_copy(sound, folder, damage):
    shutil.copytree(sound, folder, dirs_exist_ok=True)
    (folder / "spool.db").write_bytes(data := damage((sound / "spool.db").read_bytes()))
    return data


def overwritten(at, size):
    return lambda data: data[:at] + random.Random(2).randbytes(size) + data[at + size :]


@pytest.mark.parametrize(
    ("damage", "least"),
    [
        pytest.param(overwritten(0, 100), RECORDS, id="the header"),
        pytest.param(overwritten(68, 4), RECORDS, id="the application id"),
        pytest.param(overwritten(0, PAGE_SIZE), RECORDS, id="the schema"),
        pytest.param(overwritten(40 * PAGE_SIZE, 4096), RECORDS - 30, id="a sector"),
        pytest.param(lambda data: data[: len(data) // 2 + 7], RECORDS // 3, id="cut in half"),
        pytest.param(lambda data: data[:50], 0, id="cut in the header"),
        pytest.param(lambda data: b"", 0, id="emptied"),
        pytest.param(lambda data: bytes(len(data)), 0, id="zeroed"),
    ],
)
def test_what_can_be_read_is_kept_unchanged_and_recording_goes_on(sound, tmp_path, damage, least):
    data, originals = damaged_copy(sound, tmp_path, damage), read(sound)
    with opened(tmp_path) as spool:
        spool.append([entry(Note(text="after"))], {}, NOW)
    *salvaged, after = read(tmp_path)
    assert spool.damage.salvaged == len(salvaged) >= least
    assert salvaged == [originals[record.seq - 1] for record in salvaged]
    assert after.id not in {record.id for record in originals}
    (aside,) = tmp_path.glob("damaged-*")
    assert (str(aside), (aside / "spool.db").read_bytes()) == (spool.damage.moved_to, data)
    with opened(tmp_path) as spool:
        assert spool.damage is None


@settings(max_examples=60)
@given(at=st.floats(0, 1), size=st.sampled_from([1, 2, 16, 700, 5000]))
def test_damage_anywhere_never_stops_the_start_or_alters_a_record(
    sound, tmp_path_factory, at, size
):
    folder, originals = tmp_path_factory.mktemp("copy"), read(sound)
    start = int(at**3 * ((sound / "spool.db").stat().st_size - size))  # most often near the root
    damaged_copy(sound, folder, overwritten(start, size))
    with opened(folder) as spool:
        spool.append([entry(Note())], {}, NOW)
    salvaged = read(folder)[:-1]
    assert salvaged == [originals[record.seq - 1] for record in salvaged]
    assert len(salvaged) >= RECORDS - 40


def test_commits_that_are_only_in_the_log_are_salvaged_too(tmp_path):
    with opened(tmp_path / "running") as spool:
        fill(spool)
        shutil.copytree(tmp_path / "running", tmp_path / "cut")
        spool.mark_damaged("a test says so")
        shutil.copy(tmp_path / "running" / salvage.MARKER, tmp_path / "cut")
        originals = read(tmp_path / "running")
    with opened(tmp_path / "cut") as spool:
        assert (spool.damage.reason, spool.state) == (
            "a test says so",
            {"dev": {"layout": {"n": 299}}},
        )
    assert read(tmp_path / "cut") == originals


@pytest.mark.parametrize("renames", range(4))
def test_a_rebuild_may_be_cut_short_at_any_step(sound, tmp_path, monkeypatch, renames):
    damaged_copy(sound, tmp_path, overwritten(0, 100))
    rename, allowed = type(tmp_path).rename, iter(range(renames))

    def rename_or_die(path, target):
        if next(allowed, None) is None:
            raise KeyboardInterrupt
        return rename(path, target)

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):  # noqa: PT012
        patch.setattr(type(tmp_path), "rename", rename_or_die)
        opened(tmp_path)
    with opened(tmp_path):
        assert read(tmp_path) == read(sound)


async def test_an_alarm_tells_the_office_and_numbers_used_again_are_sent(bench, office):
    config = f"{PLACE}\nuplinks: {{office: {{kind: mqtt, url: 'mqtt://office'}}}}"
    with opened(bench.folder / "spool") as spool:
        fill(spool)
    async with bench.run(config):
        await asyncio.sleep(30)
    with contextlib.closing(sqlite3.connect(bench.folder / "spool" / "spool.db")) as db, db:
        db.execute("UPDATE blocks SET body = x'00' WHERE last_seq > 200")
    office.messages.clear()
    async with bench.run(config):
        await asyncio.sleep(30)
    alarm = office.records[0]
    assert (alarm["type"], alarm["data"]["salvaged"]) == ("gateway.spool_damaged", 200)
    assert sorted(office.seqs)[:4] == [201, 202, 203, 204]


def test_a_chain_of_pages_that_leads_back_to_itself_is_no_row(tmp_path):
    size = b"\x84\xa5\xa8\x40"  # 9,000,000
    cell = size + b"\x01" + b"\x02\x01\x07".ljust(540, b"\0") + (3).to_bytes(4)
    leaf = b"\x0d\0\0\0\x01\0\0\0\0\x0a" + cell
    pages = (b"", leaf, (3).to_bytes(4))
    (tmp_path / "db").write_bytes(b"".join(page.ljust(PAGE_SIZE, b"\0") for page in pages))
    with (tmp_path / "db").open("rb") as file:
        assert list(Pages(file, None).rows()) == []


def test_a_wild_page_number_in_the_log_is_one_page_to_read_and_not_billions(tmp_path):
    (tmp_path / "db").write_bytes(bytes(2 * PAGE_SIZE))
    (tmp_path / "log").write_bytes(bytes(32) + b"\xff" * 8 + bytes(16 + PAGE_SIZE))
    with (tmp_path / "db").open("rb") as file, (tmp_path / "log").open("rb") as log:
        assert list(Pages(file, log).rows()) == []


async def test_the_alarm_of_a_rebuild_outlasts_a_stop_before_it_was_stored_and_comes_once(
    sound, bench
):
    damaged_copy(sound, bench.folder / "spool", overwritten(0, 100))
    with opened(bench.folder / "spool") as spool:
        spool.append([entry(Note())], {}, NOW)
    for _ in range(2):
        async with bench.run(PLACE):
            pass
    assert bench.data("gateway.spool_damaged") == [dict(spool.damage)]
