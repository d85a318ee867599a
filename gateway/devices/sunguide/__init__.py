"""Safety barrier PLCs that speak the SunGuide protocol."""

from gateway.devices.base import DeviceKind
from gateway.devices.sunguide.commands import COMMANDS
from gateway.devices.sunguide.decoder import SunGuideDecoder
from gateway.devices.sunguide.driver import SunGuideDriver
from gateway.devices.sunguide.settings import SunGuideSettings
from gateway.devices.sunguide.simulator import SunGuideSimulator

KIND = DeviceKind(
    SunGuideSettings,
    SunGuideDriver,
    SunGuideDecoder,
    SunGuideSimulator,
    COMMANDS,
    probe="gateway.devices.sunguide.probe:SunGuideProbe",
)
