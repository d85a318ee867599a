"""Spreader controllers that speak Clear Roads. The gateway is the AVL device."""

from gateway.devices.base import DeviceKind
from gateway.devices.clearroads.commands import COMMANDS
from gateway.devices.clearroads.decoder import ClearRoadsDecoder
from gateway.devices.clearroads.driver import ClearRoadsDriver
from gateway.devices.clearroads.settings import ClearRoadsSettings
from gateway.devices.clearroads.simulator import ClearRoadsSimulator

KIND = DeviceKind(
    ClearRoadsSettings,
    ClearRoadsDriver,
    ClearRoadsDecoder,
    ClearRoadsSimulator,
    COMMANDS,
    probe="gateway.devices.clearroads.probe:ClearRoadsProbe",
)
