"""Packs records into blocks: runs of consecutive records, as compressed JSON Lines.

Neighbouring readings differ in few bytes, so a run compresses several times better than its records
would alone. A run holds one tier only, so that making room never has to split a block.
"""

import enum
import functools
import re
import zlib
from collections.abc import Iterable, Iterator
from typing import NamedTuple

from pydantic_core import to_json

from gateway.records import Dropped, Event, Model, Stamp, format_time

BLOCK_BYTES = 65_536  # before compression; a block ends with the record that passes this
LEVEL = 5  # the usual 6 takes up to twice as long, for 2 % less space
SMALL_BLOCK = 2048  # with the dictionary, it fits a window of 4 KiB
BLOCK_SPAN_MS = 10_000  # no record is further than this from its block's time

# Primes the compressor, which matters for blocks of one record. Each spool keeps its own copy, so
# this can change without a new format.
DICTIONARY = (
    b'"type":"sunguide.status","data":{"plc":1,"unit":1,"name":null,"lamp":"normal","switch":'
    b'"type":"vbs.event","data":{"code":"alcohol_mg_l":null,"device_time":"serial":"tab_serial":'
    b'"type":"md30.reading","data":{"unit":1,"count":"air_temp_c":-,"humidity_pct":"dew_point_c":-'
    b',"frost_point_c":-,"surface_temp_c":-,"surface_state":"dry","en15518_state":"slippery",'
    b'"grip":0.,"water_mm":0.0,"ice_mm":0.0,"snow_mm":0.0,"warnings":[],"errors":[]}}'
    b'"type":"adec.vehicle","data":{"address":1,"name":null,"counter":"speed_kmh":"class_code":7,'
    b'"class_name":"car","occupancy_s":0.,"gap_s":"length_m":"lane_position":null,"stamp_s":null,'
    b'"passed_at":"timing":"gap"}}"fix_age_s":null,"source":"fixed"},'
    b'"type":"clearroads.event","data":{"values":{},"changed":[],"stored":false,'
    b'"possible_duplicate":false,"supplied":{}}}"type":"gateway.position","clock":"unverified",'
    b'{"id":"","gateway":"","seq":,"device":"","priority":"routine","time":"202Z","clock":"gps",'
    b'"position":{"lat":,"lon":-,"speed_mps":,"heading_deg":,"fix_age_s":0.,"source":"nmea"},'
)
_TEXT = rb'"([^"\\]*(?:\\.[^"\\]*)*)"'
_HEADER = re.compile(
    rb'"seq":(\d+),"device":%s,"type":%s,"priority":"(\w+)","time":%s' % (_TEXT, _TEXT, _TEXT)
)


class Tier(enum.IntEnum):
    """The order in which unsent records are given up."""

    STREAM = 0
    ROUTINE = 1
    ALARM = 2


class Entry(NamedTuple):
    """A record that has no number yet."""

    device: str
    event: Event
    stamp: Stamp

    @property
    def tier(self) -> Tier:
        if self.event.alarm:
            return Tier.ALARM
        return Tier.STREAM if self.event.stream else Tier.ROUTINE


class Header(NamedTuple):
    """The start of a stored record, which is enough to select and route it."""

    seq: int
    device: str
    type: str
    alarm: bool
    time: str

    @classmethod
    def of(cls, line: bytes) -> "Header":
        match = _HEADER.search(line)
        assert match  # it passed zlib's checksum, so it is as `Packer` wrote it
        seq, device, kind, priority, time = match.groups()
        return cls(int(seq), device.decode(), kind.decode(), priority == b"alarm", time.decode())


class Block(NamedTuple):
    last_seq: int
    records: int
    tier: Tier
    time_ms: int
    body: bytes


class Packer:
    def __init__(self, gateway: str, tag: str, dictionary: bytes) -> None:
        self._before_id = b'{"id":%s' % to_json(f"{gateway}:{tag}:")[:-1]
        self._before_seq = b'","gateway":%s,"seq":' % to_json(gateway)
        self._dictionary = dictionary

    def pack(self, entries: Iterable[Entry], after_seq: int) -> Iterator[Block]:
        lines: list[bytes] = []
        size, run_tier, run_time, seq = 0, Tier.STREAM, 0, after_seq
        stamp, time_ms, when = None, 0, b""
        for entry in entries:
            if entry.stamp is not stamp:
                stamp = entry.stamp
                time_ms, when = int(stamp.time.timestamp() * 1000), _when_and_where(stamp)
            tier = entry.tier
            fits = tier == run_tier and abs(time_ms - run_time) < BLOCK_SPAN_MS
            if lines and not (fits and size < BLOCK_BYTES):
                yield self._block(lines, seq, run_tier, run_time)
                lines = []
            if not lines:
                size, run_tier, run_time = 0, tier, time_ms
            seq += 1
            lines.append(self._line(seq, entry.device, entry.event, when))
            size += len(lines[-1])
        if lines:
            yield self._block(lines, seq, run_tier, run_time)

    def _block(self, lines: list[bytes], last_seq: int, tier: Tier, time_ms: int) -> Block:
        return Block(last_seq, len(lines), tier, time_ms, compress(lines, self._dictionary))

    def _line(self, seq: int, device: str, event: Event, when: bytes) -> bytes:
        """The JSON of its Record, without the cost of building one."""
        try:
            route, data = _route(device, event.type, event.alarm), _json(event)
        except ValueError:  # one event that JSON cannot hold must not block all behind it
            if isinstance(event, Dropped):
                raise
            return self._line(seq, device, Dropped(count=1, reason="unwritable"), when)
        parts = self._before_id, seq, self._before_seq, seq, route, when, data
        return b'%s%d%s%d,%s,%s,"data":%s}' % parts


@functools.lru_cache(maxsize=1024)
def _route(device: str, record_type: str, alarm: bool) -> bytes:
    texts = map(to_json, (device, record_type, "alarm" if alarm else "routine"))
    return b'"device":%s,"type":%s,"priority":%s' % tuple(texts)


def _when_and_where(stamp: Stamp) -> bytes:
    time, clock = format_time(stamp.time).encode(), stamp.clock.encode()
    position = _json(stamp.position) if stamp.position else b"null"
    return b'"time":"%s","clock":"%s","position":%s' % (time, clock, position)


def _json(model: Model) -> bytes:
    return model.__pydantic_serializer__.to_json(model)


def compress(lines: list[bytes], dictionary: bytes) -> bytes:
    text = b"\n".join(lines)
    # zlib's usual 256 KiB of tables take longer to set up than a few records take to compress.
    window, tables = (12, 3) if len(text) < SMALL_BLOCK else (zlib.MAX_WBITS, zlib.DEF_MEM_LEVEL)
    compressor = zlib.compressobj(LEVEL, wbits=window, memLevel=tables, zdict=dictionary)
    return compressor.compress(text) + compressor.flush()


def unpack(body: bytes, dictionary: bytes) -> list[bytes]:
    """A block's records as lines of JSON. Damage raises zlib.error."""
    decompressor = zlib.decompressobj(zdict=dictionary)
    text = decompressor.decompress(body)
    if not decompressor.eof:
        raise zlib.error("the block is cut short")
    return text.split(b"\n")
