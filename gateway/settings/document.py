"""Reads a YAML file as it was typed, and remembers the line of each key.

Every scalar stays text, and the setting it belongs to decides what it means: `id: 010` is the name
010 and `address: 010` is ten. The tree is built from the parser's events, so that the limits below
stop a hostile file before it costs anything.
"""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

from ruamel.yaml import YAML, events
from ruamel.yaml.error import MarkedYAMLError, YAMLError
from ruamel.yaml.reader import ReaderError

from gateway.errors import InputError
from gateway.settings.base import Key
from gateway.textfile import read_text

SIZE_LIMIT = 256_000  # bytes; a thousand devices take a third of this
DEPTH_LIMIT = 12
VALUE_LIMIT = 50_000  # counting each use of an alias in full
_NULLS = ("", "~", "null", "Null", "NULL")


class Document:
    def __init__(self, path: Path) -> None:
        self.path = path
        self.data: Any = None
        self._text = read_text(path, SIZE_LIMIT)
        self._lines: dict[Key, int] = {}
        self._anchors: dict[str, tuple[Any, int]] = {}
        self._values = 0
        self._events: Iterator[Any] = YAML(typ="safe", pure=True).parse(self._text)
        try:
            self._read()
        except MarkedYAMLError as error:
            raise self._syntax_error(error) from error
        except ReaderError as error:
            line = self._text.count("\n", 0, error.position) + 1
            raise self._mistake(line, "there is a control character here; remove it") from error
        except (YAMLError, AssertionError) as error:
            raise InputError(f"{path} is not YAML: {error}") from error

    def line_of(self, key: Key) -> int:
        """The line of a key, or of the nearest block around it that is in the file."""
        while key and key not in self._lines:
            key = key[:-1]
        return self._lines.get(key, 1)

    def _read(self) -> None:
        for event in self._events:
            if isinstance(event, events.DocumentStartEvent):
                data = self._value(next(self._events), ())
                if self.data is not None and data is not None:
                    raise self._mistake(_line(event), "a second document starts here; remove `---`")
                self.data = self.data if data is None else data

    def _value(self, event: Any, key: Key) -> Any:
        self._lines.setdefault(key, _line(event))
        if len(key) > DEPTH_LIMIT:
            raise self._mistake(_line(event), f"nested more than {DEPTH_LIMIT} deep")
        if isinstance(event, events.AliasEvent):
            if event.anchor not in self._anchors:
                raise self._mistake(_line(event), "no such anchor comes before; quote the text")
            value, size = self._anchors[event.anchor]
            self._count(event, size)
            return value
        before = self._values
        self._count(event, 1)
        if isinstance(event, events.ScalarEvent):
            value = None if not event.style and event.value in _NULLS else event.value
        elif isinstance(event, events.SequenceStartEvent):
            value = [self._value(item, (*key, index)) for index, item in enumerate(self._items())]
        else:
            value = self._mapping(key)
        if event.anchor:
            self._anchors[event.anchor] = value, self._values - before
        return value

    def _items(self) -> Iterator[Any]:
        while not isinstance(event := next(self._events), events.CollectionEndEvent):
            yield event

    def _mapping(self, key: Key) -> dict[str, Any]:
        mapping: dict[str, Any] = {}
        for event in self._items():
            if not isinstance(event, events.ScalarEvent):
                raise self._mistake(_line(event), "a key must be a plain word; quote this value")
            name = event.value
            if name in mapping:
                first = self._lines[*key, name]
                raise self._mistake(_line(event), f"{name}: duplicate of line {first}; keep one")
            self._lines[*key, name] = _line(event)
            mapping[name] = self._value(next(self._events), (*key, name))
        merged = mapping.pop("<<", [])
        for defaults in merged if isinstance(merged, list) else [merged]:
            if not isinstance(defaults, dict):
                raise self._mistake(self._lines[*key, "<<"], "`<<` takes the alias of a block")
            mapping = defaults | mapping
        return mapping

    def _count(self, event: Any, values: int) -> None:
        self._values += values
        if self._values > VALUE_LIMIT:
            raise self._mistake(
                _line(event), f"over the limit of {VALUE_LIMIT} values with aliases"
            )

    def _syntax_error(self, error: MarkedYAMLError) -> InputError:
        number = error.problem_mark.line + 1 if error.problem_mark else 1
        line = "".join(self._text.split("\n")[number - 1 : number])
        if "\t" in line.partition("#")[0]:
            return self._mistake(number, "YAML does not allow a tab here; use spaces")
        if error.problem_mark and line[: error.problem_mark.column + 1].endswith("${"):
            return self._mistake(number, 'quote a value that holds a variable: "${NAME}"')
        start = error.context_mark.line + 1 if error.context_mark else number
        since = f" from line {start} on" if start != number else ""
        advice = f"check the indentation, colons, quotes and brackets{since}"
        return self._mistake(number, f"{error.problem}; {advice}")

    def _mistake(self, line: int, text: str) -> InputError:
        return InputError(f"{self.path}, line {line}: {text}")


def _line(event: Any) -> int:
    return int(event.start_mark.line) + 1
