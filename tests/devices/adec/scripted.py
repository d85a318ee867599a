"""A detector that does only what a test tells it to, in bytes built without the codec."""

import asyncio

from tests.devices.adec.script import E5
from tests.devices.adec.test_codec import long_frame


class Lane:
    """It repeats a reply until the bit changes, and its polls tell only of a change of status."""

    def __init__(self, cable, status=0, address=1):
        self.counter, self.status, self.address = 1000, status, address
        self.answering = self.audible = self.awake = True
        self.counts_user_data = True
        self.auto_reset = False
        """Whether a reply with vehicles drops the wrong-way flag before showing it."""
        self._cable, self.told, self._buffer, self._last = cable, status, [], (None, E5)
        self._task = asyncio.create_task(self._serve())

    def let_pass(self, vehicles=1, gap=100):
        for _ in range(vehicles):
            self.counter += 1
            entry = bytes([50 + self.counter % 50, 7, 0, 20, 0, gap, 45])
            self._buffer = [*self._buffer[-3:], entry]

    async def _serve(self):
        while True:
            for request, _ in await self._cable.device.read():
                control, address = request[1:3] if len(request) == 5 else request[4:6]
                if self.answering and address == self.address:
                    reply = self._answer(control & 0x0F, control & 0x20)
                    self._cable.send(reply if self.audible else b"")

    def _answer(self, function, bit):
        if function == 9:
            return long_frame(0x0B, self.address, self.status)
        if function == 0:
            self.awake, self._buffer, self._last = True, [], (0, E5)
            return E5
        if not self.awake:
            return b""
        if function == 3 and not self.counts_user_data:
            return self._clear()
        if bit != self._last[0]:
            self._last = bit, self._traffic() if function == 8 else self._clear()
        return self._last[1]

    def _clear(self):
        self.status &= ~0x10
        return E5

    def _traffic(self):
        if self._buffer and self.auto_reset:
            self._clear()
        entries, self._buffer = b"".join(self._buffer), []
        if self.status & 0x20 and not entries:
            entries = bytes([0, 6, 0, 50, 0, 0, 0])
        changed, self.told = self.status != self.told, self.status
        data = self.counter.to_bytes(4) + entries if entries else b""
        return long_frame(8, self.address, self.status, *data) if data or changed else E5
