"""Sets up the demo: every simulator behind a real port, and a configuration that points at them."""

import contextlib
from collections.abc import AsyncIterator
from pathlib import Path
from typing import Any, NamedTuple

from gateway.devices import registry
from gateway.position.simulator import GpsSimulator
from gateway.settings import validated
from gateway.simulation.ports import LOOPBACK, PseudoTerminal, TerminalServer
from gateway.simulation.simulator import Simulator
from gateway.simulation.world import World

_PARAMETERS = [
    {"name": "SolidRate", "type": "INT", "interval": 0, "role": "solid_rate", "unit": "lb/mi"},
    {"name": "SolidTotal", "type": "INT", "interval": 2, "role": "solid_total", "unit": "lb"},
    {"name": "PlowDown", "type": "BOOL", "interval": 0},
    {"name": "RoadTemp", "type": "FLOAT", "interval": -1},
]
_DETECTORS = [
    {"address": 1, "model": "tdc4-8", "name": "right lane"},
    {"address": 2, "model": "tdc4-8", "name": "left lane"},
]
_STATIONS = [{"plc": 1, "unit": 1, "name": "mile 41.2"}, {"plc": 1, "unit": 2, "name": "mile 41.5"}]

# Each device's settings, and its simulator's options: things happen sooner than on a real road.
_DEVICES: dict[str, tuple[dict[str, Any], dict[str, Any]]] = {
    "spreader": ({"driver": "clearroads", "parameters": _PARAMETERS}, {}),
    "road": ({"driver": "md30", "interval": "100ms", "slippery": {"below": 0.3}}, {}),
    "interlock": ({"driver": "vbs"}, {"every": "8s"}),
    "lanes": (
        {"driver": "adec", "detectors": _DETECTORS, "summary": "10s"},
        {"model": "tdc4-8", "per_hour": 2000, "wrong_way_every": "18s"},
    ),
    "barrier": (
        {"driver": "sunguide", "poll": "2s", "stations": _STATIONS},
        {"first_crash": "4s", "crash_every": "60s", "cleared_after": "8s"},
    ),
}


class Stage(NamedTuple):
    config: dict[str, Any]
    simulators: list[Simulator[Any]]


@contextlib.asynccontextmanager
async def stage(gps_log: Path | None, web_port: int = 0) -> AsyncIterator[Stage]:
    """The configuration's spool is its own folder."""
    world, simulators = World(), []
    with contextlib.ExitStack() as ports:

        async def place(device: type[Simulator[Any]], options: dict[str, Any]) -> str:
            settings = validated(device.Options, options)
            port = (
                await TerminalServer().listen(LOOPBACK)
                if device.over_tcp
                else PseudoTerminal(device.baud)
            )
            ports.callback(port.close)
            simulators.append(device(port, world, settings))
            return port.address

        position = {"source": "nmea", "port": await place(GpsSimulator, {"file": gps_log})}
        devices = {}
        for name, (settings, options) in _DEVICES.items():
            device = registry.find(settings["driver"]).simulator
            assert device
            devices[name] = settings | {"port": await place(device, options)}
        config = {"id": "demo", "spool": {"path": "."}, "position": position, "devices": devices}
        yield Stage(config | {"web": {"listen": f"127.0.0.1:{web_port}"}}, simulators)
