"""The 720-VBS breath interlock: what its driver does, and what goes wrong with it."""

import asyncio
from zoneinfo import ZoneInfo

from tests.winter.device import Device
from tests.winter.devices.interlock import checks
from tests.winter.devices.interlock.firmware import Unit

DOINGS = ([29], [11], [5], [3], [18], [30, 31, 30], [31, 30, 31], [29, 30, 29], [11, 13], [4, 30])


class Interlock(Device):
    name = "interlock"

    def __init__(self, world):
        super().__init__(world)
        self.zone = ZoneInfo(world.zone or "America/Denver")
        self.cable.baud = self.choose("baud", 56_000, 9600)
        self.listen_only = self.choose("listen only", False, False, True)
        self.set_clock = not self.listen_only and self.choose("set its clock", False, True)
        self.preamble = self.choose("preamble", b"\xaa\xaa", b"\xaa\xaa", b"", b"\x02")
        self.footer = self.choose("footer", b"\n\r", b"\n\r", b"", b"\x03")
        self.check_every = self.choose("check every", "1h", "40s")
        self.events = []
        self.clock_settings = []
        """When, and how far from the true local time."""
        self.units = [Unit(self)]

    def settings(self):
        return {
            "driver": "vbs",
            "baud": self.cable.baud,
            "listen_only": self.listen_only,
            "set_clock": self.set_clock,
            "preamble": list(self.preamble),
            "footer": list(self.footer),
            "check_every": self.check_every,
        }

    async def run(self):
        unit = self.units[-1]
        talking = self.world.start(unit.run())
        try:
            while True:
                await asyncio.sleep(self.rng.uniform(2, 25))
                for code in self.rng.choice(DOINGS):
                    unit.happen(code)
                    await asyncio.sleep(self.rng.choice([0.01, 0.2]))
        finally:
            talking.cancel()

    def receive(self, data):
        self.units[-1].receive(data)

    def key_off(self):
        if self.power:
            self.units[-1].happen(31)
        self.world.loop.call_later(self.rng.choice([0.02, 3]), self.power.hold)

    def swap(self):
        self.units.append(Unit(self))

    def check(self, records):
        return checks.findings(self, records)
