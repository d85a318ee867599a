"""The export formats. Each reads the spool as a stream, twice where it must, in constant memory."""

import csv
import json
import re
from collections.abc import Callable, Iterable, Iterator
from typing import Any, TextIO
from xml.sax.saxutils import escape

Lines = Callable[[], Iterable[bytes]]
"""Gives the selected records as JSON, from the start each time it is called."""

COLUMN_LIMIT = 1000  # a spreadsheet's own is 1,024 at the least; the rest shares one column
BYTE_ORDER_MARK = "\ufeff"  # without it, Excel takes UTF-8 for its own code page

_ENVELOPE = ("id", "gateway", "seq", "device", "type", "priority", "time", "clock")
_POSITION = ("lat", "lon", "speed_mps", "heading_deg", "fix_age_s", "source")
_BULKY = "jpeg_base64"  # too long for a cell or a map; `--pictures` writes it out
_FORMULA = re.compile(r"\s*[=+\-@＝＋－＠]|[\t\r\n]")  # noqa: RUF001
_NOT_XML = re.compile("[^\t\n\x20-\ud7ff\ue000-\ufffd\U00010000-\U0010ffff]")


def write_jsonl(lines: Lines, out: TextIO) -> None:
    out.writelines(line.decode() + "\n" for line in lines())


def write_csv(lines: Lines, out: TextIO) -> None:
    columns = dict.fromkeys((*_ENVELOPE, *_POSITION))
    plain = True
    for line in lines():
        plain = plain and line.isascii()
        for column in _flat(json.loads(line)):
            columns.setdefault(column if len(columns) < COLUMN_LIMIT else "more")
    if not plain:
        out.write(BYTE_ORDER_MARK)
    writer = csv.writer(out)
    writer.writerow(columns)
    for line in lines():
        row = _flat(json.loads(line))
        row["more"] = {key: value for key, value in row.items() if key not in columns} or None
        writer.writerow(spreadsheet_cell(row.get(column)) for column in columns)


def write_geojson(lines: Lines, out: TextIO) -> None:
    out.write('{"type":"FeatureCollection","features":[')
    for index, line in enumerate(lines()):
        properties = _flat(json.loads(line))
        lon, lat = properties.pop("lon", None), properties.pop("lat", None)
        feature = {
            "type": "Feature",
            "geometry": None if lat is None else {"type": "Point", "coordinates": [lon, lat]},
            "properties": properties,
        }
        out.write(("," if index else "") + "\n" + json.dumps(feature, separators=(",", ":")))
    out.write("\n]}\n")


def write_gpx(lines: Lines, out: TextIO) -> None:
    """Alarms are waypoints and the track is the `gateway.position` records, broken at outages.

    A selection without those records is drawn from its own records' positions.
    """
    out.write('<?xml version="1.0" encoding="UTF-8"?>\n')
    out.write(
        '<gpx version="1.1" creator="incab-gateway" xmlns="http://www.topografix.com/GPX/1/1">\n'
    )
    has_track = False
    for record in _placed(lines):
        has_track = has_track or record["type"] == "gateway.position"
        if record["priority"] == "alarm":
            name = escape(_NOT_XML.sub("", f"{record['device']}: {record['type']}"))
            out.write(_point("wpt", record, f"<name>{name}</name>"))
    out.write("<trk><trkseg>\n")
    points = (r for r in _placed(lines) if not has_track or r["type"] == "gateway.position")
    for index, record in enumerate(points):
        if index and has_track and record["data"].get("reason") == "first":
            out.write("</trkseg><trkseg>\n")
        out.write(_point("trkpt", record))
    out.write("</trkseg></trk>\n</gpx>\n")


FORMATS = {"jsonl": write_jsonl, "csv": write_csv, "geojson": write_geojson, "gpx": write_gpx}


def _placed(lines: Lines) -> Iterator[dict[str, Any]]:
    return (record for record in map(json.loads, lines()) if record["position"])


def _point(tag: str, record: dict[str, Any], more: str = "") -> str:
    place = 'lat="{lat:.7f}" lon="{lon:.7f}"'.format(**record["position"])
    return f"<{tag} {place}><time>{record['time']}</time>{more}</{tag}>\n"


def _flat(record: dict[str, Any]) -> dict[str, Any]:
    flat = {key: record[key] for key in _ENVELOPE} | (record["position"] or {})
    for key, value in record["data"].items():
        if isinstance(value, dict):
            flat |= {f"data.{key}.{inner}": each for inner, each in value.items()}
        elif key != _BULKY:
            flat[f"data.{key}"] = value
    return flat


def spreadsheet_cell(value: Any) -> Any:
    """A value for CSV, in which text cannot act as a formula."""
    if isinstance(value, list) and all(isinstance(item, str) for item in value):
        value = " ".join(value)
    if isinstance(value, bool | list | dict):
        return json.dumps(value, ensure_ascii=False)
    if isinstance(value, str):
        value = value.replace("\0", "")
        return f"'{value}" if _FORMULA.match(value) else value
    return value
