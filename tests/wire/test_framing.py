"""What must hold for every framer and decoder, whatever bytes come."""

import gc
import itertools
import json
import random
import sys
from datetime import UTC

import pytest
from hypothesis import given
from hypothesis import strategies as st

from gateway.devices import registry
from gateway.devices.adec.codec import Frame
from gateway.devices.clearroads import codec as clearroads
from gateway.devices.decoding import decode
from gateway.devices.md30 import codec as md30
from gateway.devices.sunguide import codec as sunguide
from gateway.devices.vbs.codec import Framing
from gateway.links.capture import Transfer
from gateway.position import nmea
from gateway.position.gpsd import GpsdFramer
from gateway.wire import Counters
from gateway.wire.party import SLICE
from tests.devices.adec.test_codec import VEHICLE
from tests.devices.clearroads.test_codec import SAMPLE
from tests.devices.md30.examples import SEND_DATA
from tests.devices.sunguide.test_codec import EVENT
from tests.devices.vbs.test_codec import event
from tests.support.frames import good

RMC = "GPRMC,125045.000,A,4628.8697,N,00653.1403,E,53.96,190.03,030410,,,A"
SAMPLES = {
    "adec": VEHICLE,
    "clearroads": SAMPLE,
    "md30": SEND_DATA[1],
    "sunguide": EVENT,
    "vbs": event(),
    "nmea": f"${RMC}*53\r\n".encode(),
    "gpsd": b'\n{"class":"TPV","mode":3,"lat":1.5,"lon":2.5}\r\n',
}
every_framer = pytest.mark.parametrize("kind", SAMPLES)


def decoder(kind):
    make = nmea.NmeaDecoder if kind == "nmea" else registry.find(kind).decoder
    return make(make.Options(), UTC)


def framer(kind):
    return GpsdFramer() if kind == "gpsd" else decoder(kind).framer(to_device=False)


def fed(kind, data, size):
    reader, frames = framer(kind), []
    for at in range(0, len(data), size):
        frames += good(reader.feed(data[at : at + size]))
        assert len(reader.pending) <= reader.limit
    return frames, reader.counters


@every_framer
@given(data=st.data(), size=st.integers(1, 200))
def test_the_next_good_frame_is_found_after_any_noise(kind, data, size):
    sample = SAMPLES[kind]
    pieces = st.binary(max_size=30) | st.integers(1, len(sample) - 6).map(lambda cut: sample[:cut])
    noise = b"".join(data.draw(st.lists(pieces, max_size=8)))
    frames, _ = fed(kind, noise + sample, size)
    assert frames[-1:] == fed(kind, sample, 1000)[0]


@every_framer
def test_a_boot_banner_is_skipped_and_counted(kind):
    banner = b"AT\r\nATE0 V1\r\nBOOT OK\r\n"
    frames, counters = fed(kind, banner + SAMPLES[kind] * 2, 7)
    assert (len(frames), counters.frames) == (2, 2)
    assert counters.skipped_bytes >= len(banner) - 6


@pytest.mark.parametrize("kind", ["adec", "clearroads", "md30", "vbs", "nmea"])
def test_no_flipped_bit_gives_other_data(kind):
    sample = SAMPLES[kind]
    (right,), _ = fed(kind, sample, 1000)
    for bit in range(8 * len(sample)):
        damaged = bytearray(sample)
        damaged[bit // 8] ^= 1 << bit % 8
        frames, counters = fed(kind, bytes(damaged) + sample, 1000)
        assert {str(frame).upper() for frame in frames} == {str(right).upper()}
        assert len(frames) == 2 or counters.skipped_bytes


@every_framer
def test_a_flood_never_fills_the_buffer(kind):
    sample = SAMPLES[kind].strip()
    floods = [sample[:1] * 40_000, sample[:9] * 4000, random.Random(1).randbytes(40_000)]
    for flood in floods:
        frames, counters = fed(kind, flood + SAMPLES[kind], 4096)
        assert frames[-1:] == fed(kind, SAMPLES[kind], 1000)[0]
        assert counters.skipped_bytes > 0


BYTE, PRINTABLE = (
    st.integers(0, 255),
    st.text(st.characters(min_codepoint=32, max_codepoint=126), max_size=30),
)
FIELDS = st.lists(
    st.sampled_from(["", "0", "1", "2", "-1", "A", "INT", "nan", "²", "9" * 30]), max_size=6
)
WELL_FRAMED = {
    "adec": st.builds(
        Frame, st.sampled_from([0, 3, 4, 8, 11, 0x73]), BYTE, st.binary(max_size=50)
    ).map(Frame.encode),
    "clearroads": st.builds(
        clearroads.Line, st.sampled_from(clearroads.STRINGS), FIELDS.map("|".join)
    ).map(clearroads.Line.encode),
    "md30": st.builds(
        md30.Message,
        st.integers(0, 1),
        BYTE,
        st.sampled_from(md30.Id),
        BYTE,
        st.binary(max_size=60).map(lambda body: b"C\0" + body),
    ).map(md30.Message.encode),
    "sunguide": st.binary(min_size=16, max_size=16).map(
        lambda data: sunguide.Dialect().encode(sunguide.Message(1, 1, 0x93, data))
    ),
    "vbs": st.binary(min_size=30, max_size=30).map(event)
    | st.builds(Framing().message, st.integers(1, 8), PRINTABLE, st.just("arc-le")),
    "nmea": st.builds(
        lambda name, fields: nmea.encode(",".join([name, *fields])),
        st.sampled_from(["GPRMC", "GNGGA", "GPVTG"]),
        st.lists(st.sampled_from([*RMC.split(","), "", "nan", "1", "999999", "W"]), max_size=14),
    ),
}


@pytest.mark.parametrize("kind", WELL_FRAMED)
@given(data=st.data())
def test_nonsense_under_a_good_checksum_gives_strict_json_or_is_counted(kind, data):
    frames = data.draw(st.lists(WELL_FRAMED[kind], min_size=1, max_size=8))
    counters = Counters()
    for each in decode(decoder(kind), map(Transfer, frames), counters):
        json.loads(each.model_dump_json(), parse_constant=pytest.fail)
    assert counters.frames or counters.bad_frames or kind in ("adec", "md30", "vbs")  # echo


def calls_to_read(kind, data):
    calls = itertools.count()
    gc.disable()  # or the finalisers of other tests would count
    sys.setprofile(lambda *_: next(calls))
    try:
        fed(kind, data, SLICE)
    finally:
        sys.setprofile(None)
        gc.enable()
    return next(calls)


@every_framer
def test_the_work_grows_no_faster_than_the_input(kind):
    """Counted in calls. Within one call, the work is bounded by the limit on the buffer."""
    sample = SAMPLES[kind].strip()
    for length in (1, 2, 3, 4, 7, 9, len(sample) - 3):
        short, long = ((sample[:length] * size)[:size] for size in (16_000, 64_000))
        assert calls_to_read(kind, long) < 6 * calls_to_read(kind, short)
