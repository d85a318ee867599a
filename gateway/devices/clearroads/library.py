"""Reads a Data Parameter Library: a CSV or YAML file of names, types and sizes."""

import csv
import io
import re
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

from gateway.errors import InputError
from gateway.settings.document import Document
from gateway.textfile import read_text

SIZE_LIMIT = 1_000_000  # bytes of CSV
_DELIMITERS = ",;\t|"
_TITLE_ROWS = 20  # how far down the header may be

Row = tuple[int, dict[str, str]]


class Definition(NamedTuple):
    name: str
    type: str
    size: int | None


def read_library(path: Path) -> dict[str, Definition]:
    rows = _yaml_rows(path) if path.suffix.lower() in (".yaml", ".yml") else _csv_rows(path)
    library: dict[str, Definition] = {}
    for line, row in rows:
        name, type_name, size = (row.get(key, "").strip() for key in Definition._fields)
        whole = re.fullmatch(r"([0-9]{1,18})(?:[.,]00?)?", size)
        problem = None
        if not name or not type_name:
            problem = (
                f"a parameter needs a name and a type, and this has no {'type' if name else 'name'}"
            )
        elif name in library:
            problem = f"{name} is listed twice; keep one"
        elif size and not whole:
            problem = f"the size {size!r} is not a plain whole number; write digits only"
        if problem:
            raise InputError(f"{path}, line {line}: {problem}")
        library[name] = Definition(name, type_name, int(whole[1]) if whole else None)
    if not library:
        raise InputError(f"{path} lists no parameters")
    return library


def _yaml_rows(path: Path) -> Iterator[Row]:
    document = Document(path)
    if not isinstance(document.data, list):
        raise InputError(f"{path} must be a list; write lines like `- {{name: Rate, type: INT}}`")
    for index, item in enumerate(document.data):
        pairs = item.items() if isinstance(item, dict) else ()
        yield document.line_of((index,)), {_column(key): str(text or "") for key, text in pairs}


def _csv_rows(path: Path) -> Iterator[Row]:
    text = read_text(path, SIZE_LIMIT)
    for delimiter in _DELIMITERS:
        reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True)
        try:
            for cells in reader:
                columns = [_column(cell) for cell in cells]
                if {"name", "type"} <= set(columns):
                    for row in reader:
                        filled = [cell for cell in row if cell.strip()]
                        comment = filled and filled[0].startswith("#")
                        if filled and not comment and [_column(cell) for cell in row] != columns:
                            yield reader.line_num, dict(zip(columns, row, strict=False))
                    return
                if reader.line_num > _TITLE_ROWS:
                    break
        except csv.Error as error:
            raise InputError(f"{path}, line {reader.line_num}: {error}") from error
    raise InputError(f"{path} has no header row; start it with name,type,size")


def _column(heading: str) -> str:
    """`Name`, `Parameter name` and `DPx_Name` are all the column `name`."""
    word = re.sub(r"[^a-z]", "", heading.lower())
    return re.sub(r"^(dpx?|data|parameter|field|max|maximum)*(?=(name|type|size)$)", "", word)
