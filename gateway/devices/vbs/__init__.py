"""720-VBS breath alcohol interlocks."""

from gateway.devices.base import DeviceKind
from gateway.devices.vbs.commands import COMMANDS
from gateway.devices.vbs.decoder import VbsDecoder
from gateway.devices.vbs.driver import VbsDriver
from gateway.devices.vbs.settings import VbsSettings
from gateway.devices.vbs.simulator import VbsSimulator

KIND = DeviceKind(
    VbsSettings,
    VbsDriver,
    VbsDecoder,
    VbsSimulator,
    COMMANDS,
    probe="gateway.devices.vbs.probe:VbsProbe",
    personal=True,
)
