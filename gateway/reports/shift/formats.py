"""The report for a terminal, a spreadsheet and a program."""

import csv
import io
import json
import textwrap
from collections.abc import Callable, Iterator
from datetime import datetime
from typing import Any

from gateway.reports.export import BYTE_ORDER_MARK, spreadsheet_cell
from gateway.reports.shift.measures import Quantity
from gateway.reports.shift.tables import Cell, Cells
from gateway.reports.shift.wording import Column, Report, label

WIDTH = 100


def as_text(report: Report, printable: Callable[[str], str]) -> str:
    lines = [printable(report.title), report.period]
    if totals := report.totals():
        labels = Column("", False, [label(key) for key in totals])
        lines += _aligned([labels, Column("", True, list(totals.values()))], printable)
    for note in report.summary.notes():
        lines += ["", *textwrap.wrap(printable(note), WIDTH)]
    for section in report.sections():
        lines += ["", section.title, *_aligned(section.columns, printable)]
        lines += [f"  {section.remark}"] if section.remark else []
    return "\n".join(lines) + "\n"


def as_json(report: Report) -> str:
    def keyed(cells: Cells) -> dict[str, Any]:
        pairs = {}
        for key, cell in cells.items():
            suffix = cell.to(report.system).unit.suffix if isinstance(cell, Quantity) else ""
            pairs[f"{key}_{suffix}" if suffix else key] = _plain(report, cell)
        return pairs

    summary, tables = report.summary, report.summary.tables()
    document = {
        **keyed(_heading(report)),
        "totals": keyed(summary.totals()),
        **{table.key: [keyed(row) for row in table.rows] for table in tables},
        "left_out": {table.key: table.left_out for table in tables if table.left_out},
        "notes": list(summary.notes()),
    }
    return json.dumps(document, indent=2, allow_nan=False) + "\n"


def as_csv(report: Report) -> str:
    """One value a line, so that the whole report is one rectangle to filter or pivot."""
    summary, tables = report.summary, report.summary.tables()
    sections: dict[str, list[Cells]] = {
        "report": [_heading(report)],
        "totals": [summary.totals()],
        **{table.key: table.rows for table in tables},
        "left_out": [{table.key: table.left_out for table in tables if table.left_out}],
        "notes": [{"note": note} for note in summary.notes()],
    }
    out = io.StringIO(newline="")
    writer = csv.writer(out)
    writer.writerow(("section", "row", "field", "value", "unit"))
    for section, rows in sections.items():
        for number, cells in enumerate(rows, 1):
            for key, cell in cells.items():
                unit = cell.to(report.system).unit.symbol if isinstance(cell, Quantity) else ""
                values = (section, number, key, _plain(report, cell), unit)
                writer.writerow(map(spreadsheet_cell, values))
    text = out.getvalue()
    return text if text.isascii() else BYTE_ORDER_MARK + text


def _heading(report: Report) -> Cells:
    summary = report.summary
    first, last = summary.period or (None, None)
    return {
        "gateway": summary.gateway,
        "timezone": str(report.zone),
        "units": report.system,
        "since": summary.request.since,
        "until": summary.request.until,
        "first_record": first,
        "last_record": last,
    }


def _plain(report: Report, cell: Cell) -> str | float | None:
    if isinstance(cell, Quantity):
        return cell.to(report.system).number
    if isinstance(cell, datetime):
        return cell.astimezone(report.zone).isoformat(timespec="seconds")
    return cell


def _aligned(columns: list[Column], printable: Callable[[str], str]) -> Iterator[str]:
    padded = []
    for column in columns:
        cells = [printable(cell) for cell in (column.heading, *column.cells)]
        pad, width = str.rjust if column.numeric else str.ljust, max(map(len, cells))
        padded.append([pad(cell, width) for cell in cells])
    return (f"  {'  '.join(row)}".rstrip() for row in zip(*padded, strict=True))
