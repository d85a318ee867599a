"""Small spools whose reports can be worked out by hand. The road runs due north."""

import contextlib
import json
from datetime import timedelta

from click.testing import CliRunner
from pydantic import Field

from gateway.cli.main import main
from gateway.daemon.events import LinkChange, Started
from gateway.devices.adec.events import Vehicle
from gateway.devices.clearroads.events import (
    Configuration,
    Grant,
    LayoutChange,
    LayoutField,
    SpreaderEvent,
)
from gateway.devices.md30.events import Reading
from gateway.position.events import ClockChange, Fix
from gateway.records import Position, Stamp
from gateway.spool import Entry, Spool, SpoolSettings
from tests.support.bench import START

METRES_A_DEGREE = 111_195


class OldClockChange(ClockChange):
    """As release 0.2.0 stored it."""

    slept_s: float = Field(default=0, exclude=True)


def place(north, speed=10.0):
    return Position(lat=46 + north / METRES_A_DEGREE, lon=-92, speed_mps=speed, source="nmea")


def clock(second):
    return (START + timedelta(seconds=second)).isoformat()


class Logbook:
    def __init__(self, folder):
        self.folder = folder
        self._entries = []
        self._source = "gps"

    def add(self, second, device, event, position=None, source=None):
        stamp = Stamp(START + timedelta(seconds=second), source or self._source, position)
        self._entries.append(Entry(device, event, stamp))

    def start(self, second):
        self.add(second, "gateway", Started(version="1"))

    def boot(self, second, source="unverified"):
        """Records are stamped by that source from here on."""
        self._source = None
        self.step(second, 0, source)
        self.start(second)

    def step(self, second, by, source="gps", old=False, **more):
        change = {"source": source, "previous": self._source, "offset_s": by, "system_offset_s": 0}
        self._source = source
        self.add(second, "gateway", (OldClockChange if old else ClockChange)(**change | more))

    def layout(self, second, serial, size=999_999):
        names = {"manufacturer": "", "model": "", "firmware": "", "serial": serial}
        fields = [LayoutField(name="Total", size=size)]
        self.add(second, "spreader", LayoutChange(**names, fields=fields, unavailable=[]))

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
