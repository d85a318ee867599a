"""Durations, sizes, whole numbers and bytes as people type them. Mistakes raise ValueError."""

import re
from collections.abc import Mapping

_SECONDS = {"ms": 0.001} | {
    name: factor
    for names, factor in [
        ("s sec secs second seconds", 1),
        ("m min mins minute minutes", 60),
        ("h hr hrs hour hours", 3600),
        ("d day days", 86400),
    ]
    for name in names.split()
}
_BYTES = {"b": 1, "kb": 10**3, "mb": 10**6, "gb": 10**9, "tb": 10**12}
_BYTES |= {"kib": 2**10, "mib": 2**20, "gib": 2**30, "tib": 2**40}
_QUANTITY = re.compile(r"([0-9]{1,15}(?:\.[0-9]{0,9})?|\.[0-9]{1,9})\s*([a-z]*)")


def parse_duration(text: str) -> float:
    """Seconds, from `100ms`, `0.1 s`, `5min`, `2h` or `7d`."""
    return round(_quantity(text, _SECONDS, "a duration", ("ms", "s", "min", "h")), 6)


def parse_size(text: str) -> int:
    """Bytes, from `500MB`, `1 GB` or `2GiB`."""
    return round(_quantity(text, _BYTES, "a size", ("kB", "MB", "GB")))


def parse_integer(text: str) -> int:
    """Decimal even with leading zeros, or hexadecimal after `0x`."""
    text = text.strip()
    if re.fullmatch(r"0[xX][0-9a-fA-F]{1,16}", text):
        return int(text, 16)
    if re.fullmatch(r"[+-]?[0-9]{1,18}", text):
        return int(text)
    raise ValueError(f"{text!r} is not a whole number; write digits only, such as 12 or 0x0C")


def parse_hex(text: str) -> bytes:
    """Bytes, from `AA 0D`, `aa0d`, `0xAA, 0x0D` or `\\xaa\\x0d`."""
    data = bytearray()
    for word in re.split(r"[\s,;:-]+|(?:\b0|\\)[xX]", text):
        try:
            data += bytes.fromhex(word)
        except ValueError:
            raise ValueError(
                f"{word!r:.40} is not hex; write two digits a byte, as AA 0D"
            ) from None
    return bytes(data)


def format_duration(seconds: float) -> str:
    for unit, factor in (("d", 86400), ("h", 3600), ("min", 60)):
        if seconds >= factor and seconds % factor == 0:
            return f"{seconds / factor:g}{unit}"
    return f"{seconds * 1000:g}ms" if 0 < seconds < 1 else f"{seconds:g}s"


def format_size(size: float) -> str:
    for unit, factor in (("TB", 10**12), ("GB", 10**9), ("MB", 10**6), ("kB", 10**3)):
        if size >= factor:
            return f"{round(size / factor, 1):g}{unit}"
    return f"{size:g}B"


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def _quantity(text: str, factors: Mapping[str, float], what: str, units: tuple[str, ...]) -> float:
    match = _QUANTITY.fullmatch(text.strip().lower())
    if match and match[2] in factors:
        return float(match[1]) * factors[match[2]]
    choices = " or ".join(f"{match[1] if match else 10}{unit}" for unit in units)
    problem = "has no unit" if match and not match[2] else f"is not {what}"
    raise ValueError(f"{text!r} {problem}; write {choices}")
