"""gpsd's JSON protocol, as far as fixes go. No I/O and no clock."""

import json
from collections.abc import Iterator
from typing import Any

from pydantic import AwareDatetime, BaseModel, ConfigDict

from gateway.position.events import Fix, NoFix, on_earth
from gateway.wire import Damaged, LineFramer

WATCH = b'?WATCH={"enable":true,"json":true};\n'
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
