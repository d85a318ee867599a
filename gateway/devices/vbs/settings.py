"""An interlock's block of the configuration."""

from collections.abc import Iterator
from typing import Annotated

from gateway.devices.base import DeviceSettings
from gateway.devices.vbs.codec import Framing
from gateway.links.address import Baud
from gateway.settings import Duration, Finding, duration_between


class VbsSettings(DeviceSettings, Framing):
    baud: Baud = 56_000
    listen_only: bool = False
    """Never send a byte: for one-way wiring, or a unit set not to expect acknowledgements."""
    ack_replies: bool | None = None
    """Whether replies are acknowledged too; by default, once the unit has repeated one."""
    check_every: Annotated[Duration, duration_between(10, 7 * 86_400)] = 3600.0
    """How often to read the unit's clock and its handset's calibration date."""
    max_drift: Annotated[Duration, duration_between(2, 86_400)] = 60.0
    set_clock: bool = False
    """Set the unit's clock when it has drifted more than `max_drift`, from a trusted time only."""

    @property
    def usual_silence(self) -> float:
        return 600.0  # an interlock is silent for hours; this only renews a TCP connection

    @property
    def sets_clock(self) -> bool:
        return self.set_clock

    def mistakes(self) -> Iterator[Finding]:
        if self.listen_only and self.set_clock:
            yield Finding(("set_clock",), "needs to send, which `listen_only` forbids; remove one")
        if self.ack == self.nak:
            yield Finding(("nak",), "is the same as `ack`; write another byte")
