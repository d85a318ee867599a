import json
from datetime import UTC, datetime
from typing import Any

import pytest
from hypothesis import given
from hypothesis import strategies as st

from gateway.records import Event, Position, Record, Stamp
from gateway.spool.blocks import DICTIONARY, SMALL_BLOCK, Entry, Header, Packer, compress, unpack

SCALARS = st.none() | st.booleans() | st.integers() | st.floats() | st.text()
POSITIONS = st.builds(
    Position,
    lat=st.floats(),
    lon=st.floats(),
    speed_mps=st.none() | st.floats(),
    source=st.just("nmea"),
)
TIMES = st.datetimes(datetime(1970, 1, 2), datetime(2200, 1, 1), timezones=st.just(UTC))


class Anything(Event):
    type = 'odd."type"\\'

    urgent: bool
    typed: dict[str, int | float | bool | str | None]
    untyped: Any
    when: datetime

    @property
    def alarm(self):
        return self.urgent


@given(
    st.builds(
        Anything,
        urgent=st.booleans(),
        typed=st.dictionaries(st.text(), SCALARS),
        untyped=SCALARS | st.lists(SCALARS),
        when=TIMES,
    ),
    st.builds(Stamp, TIMES, position=st.none() | POSITIONS),
    st.text(),
    st.integers(0, 2**53),
)
def test_a_line_is_the_json_of_its_record_byte_for_byte(event, stamp, name, after):
    (block,) = Packer(name, "0a1b", DICTIONARY).pack([Entry(name, event, stamp)], after)
    (line,) = unpack(block.body, DICTIONARY)
    record = Record(
        id=f"{name}:0a1b:{after + 1}",
        gateway=name,
        seq=after + 1,
        device=name,
        type=event.type,
        priority="alarm" if event.urgent else "routine",
        data=event.model_dump(mode="json"),
        **stamp._asdict(),
    )
    assert line == record.model_dump_json().encode()
    header = Header.of(line)
    assert (header.seq, header.alarm) == (after + 1, event.urgent)
    assert header.time == json.loads(line)["time"]


@pytest.mark.parametrize("size", [0, SMALL_BLOCK - 1, SMALL_BLOCK, 100_000])
def test_a_block_of_any_size_is_unpacked_as_it_was(size):
    line = (DICTIONARY * 100)[:size]
    assert unpack(compress([line], DICTIONARY), DICTIONARY) == [line]
