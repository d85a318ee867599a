"""Reads recorded traffic: a capture, a hex dump or raw bytes.

A capture is text with one transfer a line. The time, the arrow and the comment are optional:

    03:12:31.218 -> 10 58 01 59 16   # to the device
    03:12:31.250 <- E5               # from it

The output of `xxd` and `hexdump -C` is read too. Any other file is taken as raw bytes from the
device. Files are read piece by piece, so their size does not matter.
"""

import io
import re
from collections.abc import Iterator
from datetime import datetime
from pathlib import Path
from typing import NamedTuple, TextIO

from gateway.errors import InputError
from gateway.textfile import encoding_of, open_binary
from gateway.units import parse_hex

LINE_LIMIT = 1_000_000  # characters
_SAMPLE = 8192  # bytes that decide whether a file is text
_RAW_PIECE = 64  # bytes; small enough to be paced smoothly in a replay

_PREFIX = re.compile(
    r"(?:(?P<h>\d\d?):(?P<m>\d\d):(?P<s>\d\d)[:.,](?P<fraction>\d{3,9})\s+)?(?P<arrow>->|<-|→|←)?"
)
_XXD = re.compile(
    r"(?P<offset>[0-9a-f]{7,8}): (?P<hex>[0-9a-f]+(?: [0-9a-f]+)*)(?:  .*)?", re.IGNORECASE
)
_HEXDUMP = re.compile(r"(?P<offset>[0-9a-f]{8})  (?P<hex>[0-9a-f ]+)\|.*\|", re.IGNORECASE)


class Transfer(NamedTuple):
    data: bytes
    to_device: bool = False
    time: float | None = None
    """Seconds from any origin, where the file has times."""


def read_capture(path: Path) -> Iterator[Transfer]:
    with io.BufferedReader(open_binary(path), _SAMPLE) as file:  # type: ignore[type-var]
        sample = file.peek(_SAMPLE)[:_SAMPLE]
        encoding = encoding_of(sample)
        if _is_dump(sample.decode(encoding, "replace")):
            yield from _read_dump(io.TextIOWrapper(file, encoding, "replace"), path)
        elif encoding == "utf-16":  # a text protocol's log, saved by Notepad or PowerShell
            text = io.TextIOWrapper(file, encoding, "replace", newline="")
            while piece := text.read(_RAW_PIECE):
                yield Transfer(piece.encode("latin-1", "replace"))
        else:
            while data := file.read(_RAW_PIECE):
                yield Transfer(data)


def _is_dump(sample: str) -> bool:
    """Go by the share of hex, so that a dump with a typing mistake is still known as one."""
    lines = [line.strip() for line in sample.splitlines()]
    if any(_XXD.fullmatch(line) or _HEXDUMP.fullmatch(line) for line in lines[:3]):
        return True
    text = "".join(line.partition("#")[0] for line in lines)
    if not text:
        return sample.lstrip().startswith("#")
    if re.search(r"[\0-\x08$%|]", text):
        return False
    return len(re.findall(r"[0-9a-fA-FxX\s,;:.<>→←\\-]", text)) >= 0.85 * len(text)


def _read_dump(text: TextIO, path: Path) -> Iterator[Transfer]:
    columns = False
    for number, line in enumerate(iter(lambda: text.readline(LINE_LIMIT + 1), ""), 1):
        try:
            if len(line) > LINE_LIMIT:
                raise ValueError(f"longer than {LINE_LIMIT} characters; break it up")
            line = line.strip()
            if row := _XXD.fullmatch(line) or _HEXDUMP.fullmatch(line):
                columns = True
                yield Transfer(parse_hex(row["hex"]))
            elif columns and line == "*":
                raise ValueError("repeated rows were left out here; dump with `hexdump -Cv`")
            elif columns and re.fullmatch(r"[0-9a-fA-F]{8}", line):
                continue  # hexdump's closing offset
            elif transfer := parse_transfer(line):
                yield transfer
        except ValueError as error:
            raise InputError(f"{path}, line {number}: {error}") from error


def format_transfer(data: bytes, to_device: bool, time: datetime) -> str:
    clock = time.time().isoformat("milliseconds")
    return f"{clock} {'->' if to_device else '<-'} {data.hex(' ').upper()}"


def parse_transfer(line: str) -> Transfer | None:
    """None for a line with no bytes."""
    line = line.partition("#")[0].strip()
    prefix = _PREFIX.match(line)
    assert prefix  # every part of it is optional
    data = parse_hex(line[prefix.end() :])
    time = None
    if prefix["h"]:
        minutes = int(prefix["h"]) * 60 + int(prefix["m"])
        time = minutes * 60 + float(f"{prefix['s']}.{prefix['fraction']}")
    return Transfer(data, prefix["arrow"] in ("->", "→"), time) if data else None
