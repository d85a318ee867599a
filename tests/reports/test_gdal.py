"""The exports as GDAL reads them, which is how QGIS and most other map programs do."""

import re
import subprocess

import pytest

from gateway.devices.adec.events import WrongWay
from tests.reports.logbook import METRES_A_DEGREE, place
from tests.support import needs

NAME = 'Süd <&> "ramp"'


@pytest.fixture
def opened(log, tmp_path):
    ogrinfo = needs.program("ogrinfo", "gdal-bin")

    def export_and_open(form, *layers):
        path = tmp_path / f"shift.{form}"
        path.write_bytes(log.run("export", "--format", form).stdout_bytes)
        command = [ogrinfo, "-ro", path, *(layers or ["-al"])]
        done = subprocess.run(command, capture_output=True, encoding="utf-8", check=True)
        assert done.stderr == ""
        return done.stdout

    return export_and_open


@pytest.fixture
def drive(log):
    for second, reason in enumerate(["first", "time", "first", "time"]):
        log.fix(second, second * METRES_A_DEGREE / 4, reason=reason)
    log.reading(5, grip=0.25)
    log.add(6, "lanes", WrongWay(address=1, name=NAME), place(METRES_A_DEGREE))
    log.start(7)


@pytest.mark.usefixtures("drive")
def test_geojson_opens_with_its_places_types_and_text(opened):
    text = opened("geojson")
    assert "Feature Count: 7" in text
    assert "Extent: (-92.000000, 46.000000) - (-92.000000, 47.000000)" in text
    assert "data.grip (Real) = 0.25" in text
    assert f"data.name (String) = {NAME}" in text
    assert "time (DateTime) = 2027/01/15 06:00:06+00" in text


@pytest.mark.usefixtures("drive")
def test_gpx_opens_with_a_broken_track_and_its_alarms(opened):
    text = opened("gpx", "tracks", "waypoints")
    shapes = re.findall(r"(?:MULTILINESTRING|POINT) \(.*", re.sub(r"\.0\b", "", text))
    assert sorted(shapes) == [
        "MULTILINESTRING ((-92 46,-92 46.25),(-92 46.5,-92 46.75))",
        "POINT (-92 47)",
    ]
    assert "name (String) = lanes: adec.wrong_way" in text


@pytest.mark.parametrize(("form", "layers"), [("geojson", ()), ("gpx", ("track_points",))])
def test_an_empty_export_opens(opened, form, layers):
    assert "Feature Count: 0" in opened(form, *layers)
