"""The truck's GPS receiver, on a serial line or behind gpsd."""

from tests.winter.devices.position.receiver import Receiver

__all__ = ["Receiver"]
