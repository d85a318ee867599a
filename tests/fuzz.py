"""Fuzzing of each parser that we wrote: `make fuzz`, or `python -m tests.fuzz NAME`.

Further arguments go to libFuzzer. A failing input is left in the current folder as NAME-crash-….
"""

import contextlib
import functools
import json
import sys
import tempfile
from pathlib import Path

import atheris

with atheris.instrument_imports(include=["gateway"]):
    from gateway.config import load
    from gateway.devices import registry
    from gateway.devices.clearroads.library import read_library
    from gateway.devices.decoding import decode
    from gateway.errors import InputError
    from gateway.links.capture import Transfer, read_capture
    from gateway.position import nmea
    from gateway.spool import SpoolSettings, writer
    from gateway.spool.pages import Pages
    from gateway.wire import Counters

    for name in registry.known():
        registry.find(name)
    from gateway.devices.adec.codec import Frame
    from gateway.devices.clearroads import codec as clearroads
    from gateway.devices.md30 import codec as md30
    from gateway.devices.sunguide import codec as sunguide
    from gateway.devices.vbs.codec import Framing
    from tests.devices.vbs.test_codec import event
    from tests.support.needs import ROOT
    from tests.wire.test_framing import RMC, SAMPLES, decoder, fed

SCRATCH = tempfile.TemporaryDirectory()
FILE = Path(SCRATCH.name) / "input.csv"

# A fuzzer seldom hits a checksum, so these put one round each piece of its input.
WRAP = {
    "adec": lambda data: Frame(data[0] & 0x7F, data[1], data[2:]).encode(),
    "clearroads": lambda data: clearroads.Line(
        clearroads.STRINGS[data[0] % 5], data[1:].decode("latin-1")
    ).encode(),
    "md30": lambda data: md30.Message(data[0] & 1, 0, data[1], 1, data[2:]).encode(),
    "sunguide": lambda data: sunguide.Dialect().encode(sunguide.Message(1, 1, data[0], data[1:])),
    "vbs": lambda data: (
        event(data[:30])
        if len(data) >= 30
        else Framing().message(data[0] % 9, data[1:].decode("latin-1"), "arc-le")
    ),
    "nmea": lambda data: nmea.encode(data.decode("ascii", "ignore")),
}


def protocol(kind, data):
    frames, _ = fed(kind, data + SAMPLES[kind] * 2, 1 + len(data) % 97)
    assert frames[-1:] == fed(kind, SAMPLES[kind], 1000)[0]
    if kind in WRAP:
        wrapped = [WRAP[kind](piece[:200]) for piece in data.split(b"~~") if len(piece) > 1]
        transfers = [Transfer(data), Transfer(data, to_device=True), *map(Transfer, wrapped)]
        for each in decode(decoder(kind), transfers, Counters()):
            json.loads(each.model_dump_json(), parse_constant=int)


def typed_file(read, data):
    FILE.write_bytes(data)
    with contextlib.suppress(InputError):
        read(FILE)


def pages(data):
    FILE.write_bytes(data)
    with FILE.open("rb") as database, FILE.open("rb") as log:
        list(Pages(database, log).rows())


def empty_spool():
    folder = Path(SCRATCH.name) / "spool"
    writer.Spool(SpoolSettings(path=folder), "fuzz").close()
    return (folder / "spool.db").read_bytes()


TARGETS = {
    kind: (functools.partial(protocol, kind), [sample, sample[4:-3], RMC.encode()])
    for kind, sample in SAMPLES.items()
} | {
    "config": (
        functools.partial(typed_file, load),
        [path.read_bytes() for path in (ROOT / "config").glob("*.yaml")],
    ),
    "library": (
        functools.partial(typed_file, read_library),
        [b"name;type;unit\nSolidRate;INT;lb/mi\n"],
    ),
    "capture": (
        functools.partial(typed_file, lambda path: list(read_capture(path))),
        [b"03:12:31.218 -> 10 58 01 59 16 # poll\n<- E5\n", b"00000000: 1058 0159 16  .X.Y.\n"],
    ),
    "pages": (pages, [empty_spool()]),
}

if __name__ == "__main__":
    if len(sys.argv) < 2:
        print(*TARGETS)
        sys.exit()
    name, corpus = sys.argv[1], Path(SCRATCH.name) / "corpus"
    target, seeds = TARGETS[name]
    corpus.mkdir()
    for number, seed in enumerate(seeds):
        (corpus / str(number)).write_bytes(seed)
    options = ["-timeout=5", "-rss_limit_mb=1000", f"-artifact_prefix={name}-", *sys.argv[2:]]
    atheris.Setup([sys.argv[0], str(corpus), *options], target)
    atheris.Fuzz()
