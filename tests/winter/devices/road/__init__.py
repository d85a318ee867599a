"""The MD30 road sensor: the road under it, and what goes wrong with it."""

import math

from tests.winter.device import Device
from tests.winter.devices.road import checks
from tests.winter.devices.road.firmware import Sensor

NIGHT = 3600.0  # ice that nobody has looked at for this long is a new stretch


class Road(Device):
    name = "road"

    def __init__(self, world):
        super().__init__(world)
        rng = self.rng
        self.mode = self.choose("mode", "stream", "stream", "poll")
        usual = [0.5, 1, 1, 1, 2, 2, 5] + [10, 15] * (self.mode == "poll")
        self.interval = self.choose("interval", *([0.1] if rng.random() < 0.08 else usual))
        self.hold = self.choose("hold", 1, 1, 3)
        self.cable.baud = self.choose("baud", 115_200, 115_200, 19_200, 9600)
        self.pinned = self.choose("id in the configuration", False, False, True)
        self.offset = self.choose("offset to write", None, -0.5)
        self.sent = []
        """Every reading that left a sensor."""
        self.sensors = [Sensor(self)]
        self.stretch, self.icy = 0, False
        self._changes_at = self._looked_at = -math.inf

    def settings(self):
        block = {"driver": "md30", "baud": self.cable.baud, "mode": self.mode}
        block |= {"interval": f"{self.interval}s", "slippery": {"hold": f"{self.hold}s"}}
        if self.pinned:
            block["units"] = [1]
        if self.offset:
            block["parameters"] = {"surface_temp_offset": self.offset}
        return block

    def grip(self):
        """Of the road at this moment. Dry and icy stretches take turns."""
        now, rng = self.world.now, self.rng
        if now - self._looked_at > NIGHT:
            self.icy, self._changes_at = rng.random() < 0.5, now
        self._looked_at = now
        while now >= self._changes_at:
            self.stretch, self.icy = self.stretch + 1, not self.icy
            self._changes_at += rng.choice([12, 40, 150]) * rng.uniform(0.5, 1.5)
        return round(rng.uniform(0.09, 0.28) if self.icy else rng.uniform(0.45, 0.82), 2)

    async def run(self):
        await self.sensors[-1].run()

    def receive(self, data):
        self.sensors[-1].receive(data)

    def swap(self):
        self.sensors.append(Sensor(self))

    def mishaps(self):
        return [*super().mishaps(), self.be_dazzled, self.blink]

    async def be_dazzled(self, seconds):
        self.tell(f"is dazzled for {seconds:.0f} s")
        await self.sensors[-1].sees.off_for(seconds)

    async def blink(self, seconds):
        await self.lose_power(0.2)

    def check(self, records):
        return checks.findings(self, records)
