"""Vaisala MD30 mobile road sensors."""

from gateway.devices.base import DeviceKind
from gateway.devices.md30.commands import COMMANDS
from gateway.devices.md30.decoder import Md30Decoder
from gateway.devices.md30.driver import Md30Driver
from gateway.devices.md30.settings import Md30Settings
from gateway.devices.md30.simulator import Md30Simulator

KIND = DeviceKind(
    Md30Settings,
    Md30Driver,
    Md30Decoder,
    Md30Simulator,
    COMMANDS,
    probe="gateway.devices.md30.probe:Md30Probe",
)
