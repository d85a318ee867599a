"""Finds an interlock by its events, or by the information request (5.1).

No event is acknowledged. Nothing of an event but the serial number is kept, and the override offset
in the information reply is never read.
"""

from gateway.devices.probe import Probe, Sighting
from gateway.devices.vbs.codec import Framing, Kind, Number, Packet, VbsFramer
from gateway.devices.vbs.crc import VARIANTS
from gateway.devices.vbs.events import Information

SPACING = 0.1  # between the requests, of which a unit takes only the one with its own CRC
REPLY_TIMEOUT = 0.5  # the specification gives no timings

_UNANSWERED = (
    "It sends events but does not answer. If only its output is wired, add `listen_only: true`; "
    "otherwise check pin 2, and the unit's `preamble` and `footer`."
)


class VbsProbe(Probe[Packet]):
    title = "720-VBS interlock"
    name = "interlock"
    rates = (56_000, 9600, 19_200, 38_400, 57_600, 115_200, 14_400, 28_800)  # Table 4
    easily_misled = True  # its acknowledgement is one byte, with no checksum

    _serial = ""
    _information: Information | None = None

    def framer(self) -> VbsFramer:
        return VbsFramer(Framing())

    async def handle(self, frame: Packet, at: float) -> None:
        if frame.kind == Kind.EVENT:
            self._serial = frame.payload[:6]
            self.recognised.set()
        elif frame.number == Number.INFORMATION and frame.payload.count(",") == 5:
            self._information = Information.of(frame.payload)
            self.recognised.set()

    async def call(self) -> None:
        requests = (Framing().message(Number.INFORMATION, "", variant) for variant in VARIANTS)
        await self.send_each(requests, SPACING, REPLY_TIMEOUT)

    async def survey(self) -> Sighting:
        for _ in range(2):
            if not self._information:
                await self.call()
        if unit := self._information:
            return Sighting([f"serial {unit.serial}", f"software {unit.software}"])
        return Sighting([f"serial {self._serial}"], notes=[_UNANSWERED])
