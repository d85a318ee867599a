"""NMEA 0183: finds sentences among noise, for `epochs` to turn into fixes. No I/O and no clock."""

import re
from collections.abc import Iterable, Iterator
from datetime import tzinfo
from pathlib import Path
from typing import Any

import pynmea2

from gateway.devices.base import Decoder
from gateway.links.capture import Transfer, read_capture
from gateway.position.epochs import FixReader
from gateway.position.events import Fix
from gateway.wire import Damaged, LineFramer

__all__ = ["FixReader", "NmeaDecoder", "NmeaFramer", "encode", "paced"]

_SENTENCE = re.compile(rb"\$([A-Z][ -#%-)+-~]{2,250})\*([0-9A-Fa-f]{2})")
_LOOKS_LIKE_ONE = re.compile(rb"\$[A-Z]{5},")
_TIME_OF_DAY = re.compile(r"\$..(?:RMC|GGA|GNS|ZDA|GLL(?:,[^,]*){4}),(\d\d)(\d\d)(\d\d(?:\.\d+)?),")


def encode(body: str) -> bytes:
    return f"${body}*{pynmea2.NMEASentence.checksum(body):02X}\r\n".encode()


class NmeaFramer(LineFramer[str]):
    limit = 1024

    def parse(self, line: bytes) -> Iterator[str | Damaged]:
        position = 0
        for match in _SENTENCE.finditer(line):
            if pynmea2.NMEASentence.checksum(match[1].decode()) == int(match[2], 16):
                yield from self._leftover(line[position : match.start()])
                yield match[0].decode()
                position = match.end()
        yield from self._leftover(line[position:])

    def flush(self) -> list[str | Damaged]:
        return self.feed(b"\n")  # the checksum ends a sentence as well as a newline does

    def _leftover(self, text: bytes) -> Iterator[Damaged]:
        self.skip(text)
        if _LOOKS_LIKE_ONE.search(text):
            yield Damaged("checksum")


class NmeaDecoder(Decoder[str]):
    def __init__(self, options: Any, zone: tzinfo) -> None:
        super().__init__(options, zone)
        self._reader = FixReader()

    def framer(self, to_device: bool) -> NmeaFramer:
        return NmeaFramer()

    def events(self, frame: str) -> Iterable[Fix]:
        fix = self._reader.read(frame)
        return [fix] if isinstance(fix, Fix) else []


def paced(path: Path) -> Iterator[Transfer]:
    """A receiver's log with the times that its own sentences carry, for replay."""
    framer = NmeaFramer()
    previous, elapsed = None, 0.0
    for transfer in read_capture(path):
        if transfer.time is not None:
            yield transfer
            continue
        for sentence in framer.feed(transfer.data):
            if isinstance(sentence, Damaged):
                continue
            if clock := _TIME_OF_DAY.match(sentence):
                seconds = int(clock[1]) * 3600 + int(clock[2]) * 60 + float(clock[3])
                step = 0.0 if previous is None else (seconds - previous) % 86_400
                elapsed += step if step < 43_200 else 1  # a step back takes an ordinary second
                previous = seconds
            yield Transfer(sentence.encode() + b"\r\n", time=elapsed)
    for sentence in framer.flush():
        if isinstance(sentence, str):
            yield Transfer(sentence.encode() + b"\r\n", time=elapsed)
