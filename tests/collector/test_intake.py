import gzip
import json
import tracemalloc

import pytest
from hypothesis import given
from hypothesis import strategies as st

from gateway.collector.intake import KEPT_BYTES, Aside, Row, sift
from tests.collector.samples import batch, line, place, single

LIMIT = 2_000_000
TOPIC, BATCHES = single(1)[0], batch()[0]

BAD_LINES = {
    "another gateway": (line(2, gateway="plow-2"), "wrong_gateway", "gateway: plow-2"),
    "another's id": (line(2, id="plow-2:9f2c41d0:2"), "wrong_gateway", "id: plow-2"),
    "id against seq": (line(2, id="plow-1:9f2c41d0:02"), "malformed", "its seq"),
    "no id": (line(2, id=None), "malformed", "id:"),
    "huge seq": (line(2**63), "malformed", "seq:"),
    "torn": (line(2)[:-9], "malformed", "JSON"),
    "no object": (b"[1]", "malformed", "object"),
    "no UTF-8": (line(2).replace(b"road", b"\xff"), "malformed", "JSON"),
    "NUL": (line(2, data={"text": "a\\\0"}), "malformed", "NUL"),
    "NUL in a key": (line(2, data={"\0": 1}), "malformed", "NUL"),
    "NUL in a column": (line(2, device="\0"), "malformed", "NUL"),
    "lone surrogate": (line(2, data={"text": "\ud800"}), "malformed", "JSON"),
    "NaN": (line(2, data={"grip": [float("nan")]}), "malformed", "not finite"),
    "overflow": (line(2).replace(b"0.82", b"1e999"), "malformed", "not finite"),
    "deep": (line(2).replace(b"0.82", b"[" * 5000 + b"]" * 5000), "malformed", "recursion"),
    "year 1": (line(2, time="0001-01-01T00:00:00+23:00"), "malformed", "time:"),
    "year 9999": (line(2, time="9999-12-31T23:59:59Z"), "malformed", "time:"),
    "no zone": (line(2, time="2026-01-15T06:12:03"), "malformed", "time:"),
    "off the globe": (line(2, position=place(91, 0)), "malformed", "position.lat:"),
}


@pytest.mark.parametrize(("bad", "reason", "detail"), BAD_LINES.values(), ids=BAD_LINES)
def test_a_bad_line_is_set_aside_and_its_neighbours_are_not(bad, reason, detail):
    before, aside, after = sift(*batch(line(1), bad, line(3)), LIMIT)
    assert (before.id, after.id) == ("plow-1:9f2c41d0:1", "plow-1:9f2c41d0:3")
    assert (aside.reason, aside.payload) == (reason, bad)
    assert detail in aside.detail


@pytest.mark.parametrize(
    ("payload", "reason"),
    [
        (line(1), "malformed"),
        (gzip.compress(line(1))[:-5], "malformed"),
        (gzip.compress(line(1)) + b"more", "malformed"),
        (b"", "malformed"),
        (gzip.compress(b"x\n" * 5001), "oversized"),
    ],
    ids=["plain", "cut short", "trailing bytes", "empty", "too many lines"],
)
def test_a_bad_batch_is_set_aside_whole(payload, reason):
    [aside] = sift(BATCHES, payload, LIMIT)
    assert (aside.reason, aside.payload) == (reason, payload)


def test_the_largest_batch_of_an_uplink_passes():
    rows = list(sift(*batch(*map(line, range(1, 5001))), LIMIT))
    assert [type(row) for row in rows] == [Row] * 5000


def test_a_gzip_bomb_is_not_unpacked():
    bomb = gzip.compress(bytes(1_000_000)) * 1000
    tracemalloc.start()
    [aside] = sift(BATCHES, bomb, LIMIT)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert (aside.reason, aside.detail) == ("oversized", f"unpacks to more than {LIMIT} bytes")
    assert peak < 4 * LIMIT


def test_only_the_start_of_an_oversized_message_is_kept():
    [aside] = sift(TOPIC, bytes(LIMIT + 1), LIMIT)
    assert (aside.reason, aside.size, len(aside.payload)) == ("oversized", LIMIT + 1, KEPT_BYTES)


def test_odd_but_honest_records_pass():
    data = {"text": "\\u0000 is no NUL, ❄ 😀"}
    [row] = sift(*single(1, data=data, time="1970-01-01T00:00:05.000Z", new_field=1), LIMIT)
    assert json.loads(row.columns)["data"] == data


@given(st.integers(0, len(line(1))), st.binary(max_size=4), st.text(max_size=4))
def test_damage_anywhere_gives_a_row_or_a_printable_reason(at, noise, tail):
    [item] = sift(TOPIC + tail, line(1)[:at] + noise + line(1)[at + 1 :], LIMIT)
    if isinstance(item, Aside):
        assert (item.topic + item.detail).isprintable()
    else:
        assert json.loads(item.columns)["gateway"] == "plow-1"
