"""ADEC TDC traffic detectors on an RS-485 bus."""

from gateway.devices.adec.commands import COMMANDS
from gateway.devices.adec.decoder import AdecDecoder
from gateway.devices.adec.driver import AdecDriver
from gateway.devices.adec.settings import AdecSettings
from gateway.devices.adec.simulator import AdecSimulator
from gateway.devices.base import DeviceKind

KIND = DeviceKind(
    AdecSettings,
    AdecDriver,
    AdecDecoder,
    AdecSimulator,
    COMMANDS,
    probe="gateway.devices.adec.probe:AdecProbe",
)
