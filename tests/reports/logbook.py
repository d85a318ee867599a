"""Small spools whose reports can be worked out by hand. The road runs due north."""

import contextlib
import json
from datetime import timedelta

from click.testing import CliRunner

from gateway.cli.main import main
from gateway.daemon.events import LinkChange, Started
from gateway.devices.adec.events import Vehicle
from gateway.devices.clearroads.events import Configuration, Grant, SpreaderEvent
from gateway.devices.md30.events import Reading
from gateway.position.events import Fix
from gateway.records import Position, Stamp
from gateway.spool import Entry, Spool, SpoolSettings
from tests.support.bench import START

METRES_A_DEGREE = 111_195


def place(north, speed=10.0):
    return Position(lat=46 + north / METRES_A_DEGREE, lon=-92, speed_mps=speed, source="nmea")


def clock(second):
    return (START + timedelta(seconds=second)).isoformat()


class Logbook:
    def __init__(self, folder):
        self.folder = folder
        self._entries = []

    def add(self, second, device, event, position=None, source="gps"):
        stamp = Stamp(START + timedelta(seconds=second), source, position)
        self._entries.append(Entry(device, event, stamp))

    def start(self, second):
        self.add(second, "gateway", Started(version="1"))

    def link(self, second, device, state, reason=None):
        self.add(second, device, LinkChange(state=state, reason=reason, port="/dev/ttyS1"))

    def fix(self, second, north, speed=10.0, reason="time"):
        here = place(north, speed)
        fix = Fix(lat=here.lat, lon=here.lon, speed_mps=speed, reason=reason)
        self.add(second, "position", fix, here)

    def roles(self, second, size=999, **parameters):
        """Each parameter is its role and its unit."""
        same = {"requested_interval": 0, "interval": 0, "interval_granted": True, "size": size}
        grants = [
            Grant(name=name, status="granted", source="controller", role=role, unit=unit, **same)
            for name, (role, unit) in parameters.items()
        ]
        self.add(second, "spreader", Configuration(parameters=grants))

    def string(self, second, stored=False, repeat=False, **values):
        event = SpreaderEvent(values=values, changed=[], stored=stored, possible_duplicate=repeat)
        self.add(second, "spreader", event, None if stored else place(0))

    def reading(self, second, state="dry", grip=0.8, north=0, unit=1, warnings=()):
        fields = dict.fromkeys(Reading.model_fields) | {"count": 0, "errors": [], "unit": unit}
        fields |= {"surface_state": state, "grip": grip, "warnings": list(warnings)}
        self.add(second, "road", Reading(**fields | {"surface_temp_c": -5}), place(north))

    def vehicle(self, second, speed, kind="car", name=None):
        fields = dict.fromkeys(Vehicle.model_fields) | {"address": 1, "name": name, "counter": 0}
        fields |= {"speed_kmh": speed, "class_code": 7, "class_name": kind}
        self.add(second, "lanes", Vehicle(**fields | {"occupancy_s": 0, "gap_s": 0}))

    def save(self):
        entries, self._entries = self._entries, []
        if self.folder.exists() and not entries:
            return
        with contextlib.closing(Spool(SpoolSettings(path=self.folder), "test")) as spool:
            spool.append(entries, {}, Stamp(START, "gps", None))

    def run(self, command, *options):
        self.save()
        source = [] if "-c" in options else ["--spool", self.folder]
        arguments = [command, *map(str, [*source, *options])]
        return CliRunner().invoke(main, arguments, catch_exceptions=False)

    def printed(self, form, *options):
        result = self.run("report", "--format", form, *options)
        assert result.exit_code == 0, result.stderr
        return result.stdout

    def report(self, *options):
        return json.loads(self.printed("json", *options))
