import contextlib
import random
import sqlite3
import stat
import subprocess
import sys
from datetime import timedelta

import pytest

from gateway.errors import SpoolError
from gateway.records import Alarm, Event, Stamp
from gateway.spool import Entry, Marks, Selection, Spool, SpoolReader, SpoolSettings
from tests.support.bench import START

NOW = Stamp(START, "ntp", None)


class Note(Event):
    type = "test.routine"
    text: str = ""
    number: float = 0


class Sample(Note):
    type = "test.stream"
    stream = True


class Emergency(Alarm, Note):
    type = "test.alarm"


def entry(event, seconds=0, device="dev"):
    return Entry(device, event, NOW._replace(time=START + timedelta(seconds=seconds)))


def opened(folder, max_size="1GB", gateway="plow"):
    return contextlib.closing(Spool(SpoolSettings(path=folder, max_size=max_size), gateway))


def read(folder, **selection):
    with SpoolReader(folder) as reader:
        return list(reader.records(Selection(**selection)))


def size_of(folder):
    return sum(file.stat().st_size for file in folder.iterdir())


def test_a_record_has_the_public_shape(tmp_path):
    with opened(tmp_path) as spool:
        spool.append([entry(Note(text="é\n", number=float("nan")), 0.25)], {}, NOW)
        with SpoolReader(tmp_path) as reader:
            (line,) = reader.lines()
    tag = line.decode().split(":")[2]
    assert line.decode() == (
        f'{{"id":"plow:{tag}:1","gateway":"plow","seq":1,"device":"dev","type":"test.routine",'
        '"priority":"routine","time":"2027-01-15T06:00:00.250Z","clock":"ntp","position":null,'
        '"data":{"text":"é\\n","number":null}}'
    )


def test_numbers_and_state_go_on_after_a_restart_and_ids_never_repeat(tmp_path):
    for folder, name in (("a", "plow"), ("a", "renamed"), ("b", "plow")):
        with opened(tmp_path / folder, gateway=name) as spool:
            before = spool.state
            spool.append([entry(Note()), entry(Sample())], {("dev", "key"): f'["{name}"]'}, NOW)
        assert before == ({"dev": {"key": ["plow"]}} if name == "renamed" else {})
    first, second = read(tmp_path / "a"), read(tmp_path / "b")
    assert [(r.gateway, r.seq) for r in first] == [
        ("plow", 1),
        ("plow", 2),
        ("renamed", 3),
        ("renamed", 4),
    ]
    assert first[0].id != second[0].id


def test_commits_are_synced_and_the_folder_is_closed_to_others(tmp_path):
    with opened(tmp_path / "new") as spool:
        modes = [
            spool._db.execute(f"PRAGMA {p}").fetchone()[0]
            for p in ("journal_mode", "synchronous", "user_version")
        ]
        assert modes == ["wal", 2, 1]
        paths = [tmp_path / "new", *(tmp_path / "new").iterdir()]
        assert {stat.S_IMODE(path.stat().st_mode) & 0o077 for path in paths} == {0}


def test_a_second_writer_is_refused_until_the_first_has_gone(tmp_path):
    with opened(tmp_path), pytest.raises(SpoolError, match="another gateway is already running"):
        opened(tmp_path)
    with opened(tmp_path) as spool:
        assert spool.last_seq == 0


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ("PRAGMA user_version = 99", "format 99 .* upgrade"),
        ("PRAGMA application_id = 1; DROP TABLE blocks", "not a gateway spool"),
    ],
)
def test_a_later_format_or_a_foreign_database_is_left_alone(tmp_path, change, message):
    with opened(tmp_path):
        pass
    with contextlib.closing(sqlite3.connect(tmp_path / "spool.db")) as db:
        db.executescript(change)
    before = (tmp_path / "spool.db").read_bytes()
    for attempt in (opened, SpoolReader):
        with pytest.raises(SpoolError, match=message):
            attempt(tmp_path)
    assert (tmp_path / "spool.db").read_bytes() == before


def test_a_failed_commit_stores_nothing_and_uses_no_number(tmp_path):
    with opened(tmp_path) as spool:
        spool._db.execute("PRAGMA max_page_count = 12")
        with pytest.raises(SpoolError, match="full"):
            spool.append(
                [entry(Note(text=random.randbytes(50_000).hex()))], {("dev", "k"): "1"}, NOW
            )
        spool.append([entry(Note())], {}, NOW)
        assert spool._db.execute("SELECT tier_count FROM blocks").fetchall() == [(1,)]
    with opened(tmp_path) as spool:
        assert (spool.last_seq, spool.state) == (1, {})


def test_an_event_that_json_cannot_hold_is_counted_and_blocks_nothing(tmp_path):
    with opened(tmp_path) as spool:
        spool.append([entry(Note.model_construct(text="\ud800")), entry(Note())], {}, NOW)
    assert [(r.type, r.data.get("reason")) for r in read(tmp_path)] == [
        ("gateway.dropped", "unwritable"),
        ("test.routine", None),
    ]


def test_a_selection_by_time_holds_when_the_clock_steps(tmp_path):
    seconds = [0, 1, 9, 3600, 3601, -500, 2, 30]
    with opened(tmp_path) as spool:
        spool.append([entry(Sample(number=s), s, "ab"[s % 2]) for s in seconds], {}, NOW)
    window = {"since": START + timedelta(seconds=1), "until": START + timedelta(seconds=30)}
    assert [r.data["number"] for r in read(tmp_path, **window)] == [1, 9, 2]
    assert [
        r.data["number"] for r in read(tmp_path, **window, devices=("b",), types=("test.*",))
    ] == [1, 9]
    assert read(tmp_path, since=START + timedelta(days=1)) == []


def test_a_damaged_block_is_counted_and_the_rest_is_read(tmp_path):
    with opened(tmp_path) as spool:
        for _ in range(3):
            spool.append([entry(Note())] * 2, {}, NOW)
        spool._db.execute("UPDATE blocks SET body = substr(body, 1, 20) WHERE last_seq = 4")
    with SpoolReader(tmp_path) as reader:
        assert ([record.seq for record in reader.records()], reader.damaged) == (
            [1, 2, 5, 6],
            {4: 2},
        )


def fill(spool, rng, commits, *kinds):
    for _ in range(commits):
        spool.append([entry(kind(text=rng.randbytes(400).hex())) for kind in kinds], {}, NOW)
        yield


def test_a_full_spool_gives_up_streams_then_routine_records_then_alarms_and_says_so(tmp_path):
    rng, survivors = random.Random(1), []
    with opened(tmp_path, "300kB") as spool:
        for commits in (50, 70, 300):
            for _ in fill(spool, rng, commits, Emergency, Note, Sample, Sample, Sample, Sample):
                assert size_of(tmp_path) <= 300_000
            records = read(tmp_path)
            survivors.append(
                [
                    min(r.seq for r in records if r.type == f"test.{kind}")
                    for kind in ("alarm", "routine", "stream")
                ]
            )
            total = max(r.data["total"] for r in records if r.type == "gateway.dropped")
            assert len(records) + total == spool.last_seq
    assert [[seq <= 3 for seq in oldest] for oldest in survivors] == [
        [True, True, False],
        [True, False, False],
        [False, False, False],
    ]


@pytest.mark.parametrize("at_once", [1, 60])
def test_the_cap_holds_although_the_spool_is_not_measured_at_every_commit(tmp_path, at_once):
    with opened(tmp_path, "1MB") as spool:
        commits = fill(spool, random.Random(1), 2400 // at_once, *[Sample] * at_once)
        assert 700_000 < max(size_of(tmp_path) for _ in commits) <= 1_000_000
    assert read(tmp_path, types=("gateway.dropped",))


def test_the_cap_holds_for_blocks_that_waste_half_their_page(tmp_path):
    with opened(tmp_path, "1MB") as spool:
        commits = fill(spool, random.Random(1), 60, *[Note, Sample] * 50)
        assert max(size_of(tmp_path) for _ in commits) <= 1_000_000


def test_a_lowered_cap_gives_the_space_back(tmp_path):
    rng = random.Random(1)
    with opened(tmp_path) as spool:
        list(fill(spool, rng, 30, *[Sample] * 100))
    assert size_of(tmp_path) > 1_000_000
    with opened(tmp_path, "300kB") as spool:
        list(fill(spool, rng, 3, Note))
    assert size_of(tmp_path) <= 300_000


def test_marks_outlive_the_process(tmp_path):
    with contextlib.closing(Marks(tmp_path, "lanes")) as marks:
        marks[255] = 1
        assert (
            Marks(tmp_path, "lanes")[255],
            Marks(tmp_path, "lanes")[0],
            Marks(tmp_path, "other")[255],
        ) == (1, 0, 0)


def test_a_reader_in_the_writers_process_leaves_it_safe_from_other_programs(tmp_path):
    look = "import sqlite3; (db := sqlite3.connect('spool.db')).execute('SELECT * FROM meta')"
    look += "; db.close()"
    with opened(tmp_path) as spool:
        spool.append([entry(Note())], {}, NOW)
        read(tmp_path)
        subprocess.run([sys.executable, "-c", look], cwd=tmp_path, check=True)
        assert (tmp_path / "spool.db-wal").exists()
