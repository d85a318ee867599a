import csv
import io
import json
from xml.etree import ElementTree

import pytest

from gateway.reports import export

GPX = "{http://www.topografix.com/GPX/1/1}"


def record(seq, kind, data, lat=46.5, priority="routine"):
    position = lat and {"lat": lat, "lon": -92.25, "speed_mps": None, "source": "nmea"}
    envelope = {"id": f"a:b:{seq}", "gateway": "a", "seq": seq, "device": "dev", "type": kind}
    envelope |= {"priority": priority, "time": "2027-01-15T06:00:00.000Z", "clock": "gps"}
    return json.dumps(envelope | {"position": position, "data": data}, ensure_ascii=False).encode()


def written(form, *lines):
    out = io.StringIO(newline="")
    export.FORMATS[form](lambda: lines, out)
    return out.getvalue()


def rows(*lines):
    return list(
        csv.DictReader(io.StringIO(written("csv", *lines).removeprefix("\ufeff"), newline=""))
    )


def test_csv_has_a_column_for_every_field_of_every_record():
    first, second = rows(
        record(1, "x", {"grip": -0.5, "flags": ["a", "b"], "ok": True}),
        record(2, "y", {"values": {"Rate": 3}, "jpeg_base64": "AAAA"}, lat=None),
    )
    assert (first["lat"], first["data.grip"], first["data.flags"], first["data.ok"]) == (
        "46.5",
        "-0.5",
        "a b",
        "true",
    )
    assert (second["lat"], second["data.grip"], second["data.values.Rate"]) == ("", "", "3")
    assert "data.jpeg_base64" not in second


@pytest.mark.parametrize(
    "text", ["=1+1", "+1", "-cmd", "@SUM(A1)", "\t=1", " =1", "\r=1", '=A1,"x"\n']
)
def test_device_text_is_never_a_formula(text):
    (row,) = rows(record(1, "x", {"text": text, "list": [text], "values": {text: 1}}))
    assert row["data.text"] == row["data.list"] == f"'{text}"
    assert all(column[0].isalpha() for column in row)


def test_csv_is_marked_as_utf_8_only_where_that_matters():
    assert [written("csv", record(1, "x", {"name": name}))[0] for name in ("Nord", "Süd")] == [
        "i",
        "\ufeff",
    ]


def test_fields_beyond_the_column_limit_share_the_last_column():
    (row,) = rows(record(1, "x", {"values": {f"n{n}": n for n in range(1200)}}))
    assert (len(row), json.loads(row["more"])["data.values.n1199"]) == (1001, 1199)


def test_geojson_has_longitude_first_and_no_geometry_without_a_position():
    features = json.loads(
        written("geojson", record(1, "x", {"grip": 0.5}), record(2, "x", {}, lat=None))
    )["features"]
    assert [f["geometry"] and f["geometry"]["coordinates"] for f in features] == [
        [-92.25, 46.5],
        None,
    ]
    assert features[0]["properties"]["data.grip"] == 0.5
    assert json.loads(written("geojson"))["features"] == []


def test_gpx_has_alarms_as_waypoints_and_breaks_the_track_at_an_outage():
    track = [
        record(n, "gateway.position", {"reason": why})
        for n, why in enumerate(["first", "time", "first"])
    ]
    root = ElementTree.fromstring(written("gpx", *track, record(9, "<b>&", {}, priority="alarm")))
    assert [name.text for name in root.iter(f"{GPX}name")] == ["dev: <b>&"]
    assert [len(segment) for segment in root.iter(f"{GPX}trkseg")] == [2, 1]
