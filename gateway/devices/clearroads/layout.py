"""A controller's layout (section G): the parameter and type of each field of a string."""

import functools
import math
import re
from dataclasses import dataclass
from typing import Self

from gateway.devices.clearroads.codec import Kind, Line
from gateway.devices.clearroads.events import LayoutChange, LayoutField, Value

FIELD_LIMIT = 256

_INTEGERS = re.compile(r"[US]?(INT(EGER)?\d*|LONG|SHORT|BYTE|D?WORD)")
_DECIMALS = re.compile(r"FLOAT\d*|DOUBLE|REAL|DEC(IMAL)?|NUMBER|NUMERIC")
_INTEGER = re.compile(r"[+-]?[0-9]{1,18}")
_DECIMAL = re.compile(
    r"[+-]?(([0-9]+\.?[0-9]*|\.[0-9]+)(e[+-]?[0-9]+)?|nan|inf(inity)?)", re.IGNORECASE
)
_TRUTH = {"1": True, "TRUE": True, "ON": True, "YES": True, "Y": True, "T": True}
_TRUTH |= {"0": False, "FALSE": False, "OFF": False, "NO": False, "N": False, "F": False}

_Column = tuple[str | None, type]
"""A field's name and type; no name for one that must be empty."""


@functools.lru_cache(maxsize=FIELD_LIMIT)
def python_type(name: str | None) -> type:
    """An unknown type is text."""
    name = (name or "").strip().upper()
    if _INTEGERS.fullmatch(name):
        return int
    if _DECIMALS.fullmatch(name):
        return float
    return bool if name in ("BOOL", "BOOLEAN", "BIT") else str


def typed(text: str, type_name: str | None) -> Value:
    """A field's value. Text that is not of its type stays text, and NaN is null."""
    return _value(text, python_type(type_name))


def _value(text: str, kind: type) -> Value:
    word = text.strip()
    if kind is bool:
        return _TRUTH.get(word.upper(), text)
    if kind is int and _INTEGER.fullmatch(word):
        return int(word)
    if kind is not str and len(word) < 40 and _DECIMAL.fullmatch(word):
        return float(word) if math.isfinite(float(word)) else None
    return text


@dataclass(frozen=True)
class Layout:
    """An %EH string and the %EI and %EU strings that have followed it so far."""

    lines: tuple[Line, ...]

    def plus(self, line: Line) -> Self:
        if line in self.lines or len(self.lines) > FIELD_LIMIT:  # a resend, after a lost ACK
            return self
        return type(self)((*self.lines, line))

    @functools.cached_property
    def entries(self) -> list[LayoutField]:
        """Available and unavailable parameters, in the order in which they were sent."""
        return [_entry(line) for line in self.lines[1:]]

    @functools.cached_property
    def fields(self) -> list[LayoutField]:
        available = (entry for entry in self.entries if entry.number is not None)
        return sorted(available, key=lambda entry: entry.number or 0)

    @functools.cached_property
    def names(self) -> list[str]:
        return [field.name for field in self.fields]

    @functools.cached_property
    def controller(self) -> list[str]:
        """Its maker, model and serial number."""
        return _padded(self.lines[0], 3)

    @property
    def announced(self) -> Value:
        """The header's DP_FIELD_CNT."""
        return typed(self.lines[0].fields[-1], "INT")

    def begins_with(self, draft: "Layout") -> bool:
        return self.lines[: len(draft.lines)] == draft.lines

    @functools.cached_property
    def complete(self) -> bool:
        """G.1.1 has the header count the available fields, and G.1.3 all messages."""
        distinct = len({field.number for field in self.fields}) == len(self.fields)
        return distinct and self.announced in (len(self.fields), len(self.entries))

    def slots(self, width: int) -> list[LayoutField | None] | None:
        """What each field of a string of this width holds, or None if no such string fits.

        A controller either leaves unavailable parameters out, or keeps an empty field for each.
        """
        if width == len(self.fields):
            return list(self.fields)
        if not self.fields:
            return None
        lowest = self.fields[0].number or 0
        counted_from = lowest - self.entries.index(self.fields[0])
        origin = counted_from if counted_from in (0, 1) else min(lowest, 1)
        by_slot = {(field.number or 0) - origin: field for field in self.fields}
        if not max(by_slot) < width <= max(max(by_slot) + 1, len(self.entries)):
            return None
        return [by_slot.get(slot) for slot in range(width)]

    def read(self, texts: list[str]) -> dict[str, Value] | None:
        """The values that a string gives, or None if it does not fit."""
        columns = self._columns if len(texts) == len(self._columns) else self._gapped(len(texts))
        if columns is None:
            return None
        values: dict[str, Value] = {}
        for (name, kind), text in zip(columns, texts, strict=True):
            if not text:
                continue
            if name is None:
                return None
            plain = kind is int and text.isdecimal() and text.isascii() and len(text) <= 18
            values[name] = int(text) if plain else _value(text, kind)
        return values

    @functools.cached_property
    def _columns(self) -> list[_Column]:
        return [(field.name, python_type(field.type)) for field in self.fields]

    def _gapped(self, width: int) -> list[_Column] | None:
        slots = self.slots(width)
        if slots is None:
            return None
        return [(each.name, python_type(each.type)) if each else (None, str) for each in slots]

    def as_event(self) -> LayoutChange:
        manufacturer, model, serial, firmware = _padded(self.lines[0], 4)
        return LayoutChange(
            manufacturer=manufacturer,
            model=model,
            serial=serial,
            firmware=firmware,
            fields=self.fields,
            unavailable=[entry.name for entry in self.entries if entry.number is None],
        )


def _entry(line: Line) -> LayoutField:
    if line.kind == Kind.UNAVAILABLE:
        return LayoutField(name=line.fields[0].strip())
    number, name, type_name, size, interval = _padded(line, 5)
    return LayoutField(
        name=name,
        number=int(number[-6:]),
        type=type_name,
        size=typed(size, "INT") if size else None,
        interval=typed(interval, "INT") if interval else None,
    )


def _padded(line: Line, count: int) -> list[str]:
    return [field.strip() for field in (line.fields + [""] * count)[:count]]
