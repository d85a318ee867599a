"""gpsd's JSON protocol, as far as fixes go. No I/O and no clock."""

import json
from collections.abc import Iterator
from typing import Any

from pydantic import AwareDatetime, BaseModel, ConfigDict

from gateway.position.epochs import MOTION_LIFE, Recent
from gateway.position.events import Fix, NoFix, on_earth
from gateway.position.lateness import DAY
from gateway.wire import Damaged, LineFramer

WATCH = b'?WATCH={"enable":true,"json":true};\n'
HANDOVER = 2.5  # seconds without a fix from one receiver, after which another is followed
SAME_EPOCH = 0.9  # seconds within which gpsd may report one epoch again; a leap second takes longer
_DEAD_RECKONING = 5
_TYPED_IN_OR_SIMULATED = (7, 8)

Report = dict[str, Any]


class GpsdFramer(LineFramer[Report]):
    limit = 32_768  # a SKY report for a hundred satellites takes about 10 kB

    def parse(self, line: bytes) -> Iterator[Report | Damaged]:
        try:
            report = json.loads(line)
        except (ValueError, RecursionError):
            report = None
        if isinstance(report, dict):
            yield report
        else:
            self.skip(line)
            yield Damaged("torn")


class _Tpv(BaseModel):
    model_config = ConfigDict(allow_inf_nan=False, defer_build=True)

    mode: int = 0
    status: int = 1
    time: AwareDatetime | None = None
    lat: float | None = None
    lon: float | None = None
    speed: float | None = None
    track: float | None = None
    altMSL: float | None = None


def read_fix(report: Report) -> Fix | NoFix | None:
    """None for a report that is not about position. Nonsense raises ValueError."""
    if report.get("class") != "TPV":
        return None
    tpv = _Tpv.model_validate(report)
    if tpv.mode < 2 or tpv.status in _TYPED_IN_OR_SIMULATED:
        return NoFix()
    if tpv.lat is None or tpv.lon is None:
        return None
    if not on_earth(tpv.lat, tpv.lon):
        return NoFix()
    return Fix(
        lat=round(tpv.lat, 7),
        lon=round(tpv.lon, 7),
        speed_mps=tpv.speed,
        heading_deg=tpv.track,
        altitude_m=tpv.altMSL,
        estimated=tpv.status == _DEAD_RECKONING,
        receiver_time=tpv.time,
    )


class ReportReader:
    """Follows one of gpsd's receivers: the one named, or else one for as long as it has a fix.

    gpsd may report an epoch several times as its sentences come in, at first without the speed.
    """

    def __init__(self, device: str | None = None) -> None:
        self.second: float | None = None
        """The time of day of the last fix."""
        self.began = 0.0
        """When its epoch was first reported."""
        self._named = device
        self._followed: object = None
        self._last = Recent[Fix](HANDOVER)
        self._motion = Recent[dict[str, float | None]](MOTION_LIFE)

    def read(self, report: Report, at: float) -> Fix | NoFix | None:
        device, last = report.get("device"), self._last.get(at)
        if self._named not in (None, device) or (fix := read_fix(report)) is None:
            return None
        if device != self._followed:
            better = isinstance(fix, Fix) and (last is None or last.estimated > fix.estimated)
            if not better and self._followed is not None:
                return None
            self._followed, last = device, None
            self._motion.note(None, at)
        if isinstance(fix, NoFix):
            self._last.note(None, at)
            self._motion.note(None, at)
            return fix
        self._last.note(fix, at)
        time = fix.receiver_time
        if not (last and time and time == last.receiver_time and at - self.began < SAME_EPOCH):
            self.second, self.began = time.timestamp() % DAY if time else None, at
        if fix.speed_mps is None:
            return fix.model_copy(update=self._motion.get(at))
        self._motion.note({"speed_mps": fix.speed_mps, "heading_deg": fix.heading_deg}, at)
        return fix
