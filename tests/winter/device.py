"""What every device in the world has: a cable, a power switch, a firmware, and its own checks."""

import asyncio
from typing import NamedTuple

from tests.winter.cable import Cable
from tests.winter.switch import Switch


class Finding(NamedTuple):
    rule: int
    """Its number in docs/winter.md."""
    kind: str
    """The same few words for every finding of its sort."""
    detail: str
    at: float
    part: str = ""


class Device:
    name = ""
    """Its key in the configuration."""
    sites = ("truck",)
    share = 0.85
    """Of those sites that have one."""

    def __init__(self, world):
        self.world = world
        self.rng = world.random(self.name)
        self.firmware = {}
        self.cable = Cable(world, world.random(f"{self.name} cable"), self._hear)
        self.power = Switch(world, self._powered, on=False)
        self.swaps = []
        """When a spare took its place."""
        self._running = None

    def choose(self, question, *answers):
        """One reading of something that the specification leaves open. The story names it."""
        self.firmware[question] = answer = self.rng.choice(answers)
        return answer

    def tell(self, text):
        self.world.tell(self.name, text)

    def finding(self, rule, kind, detail, at):
        return Finding(rule, kind, detail, at, self.name)

    @property
    def port(self):
        return f"tcp://{self.name}:4001" if self.cable.tcp else f"/dev/{self.name}"

    def settings(self):
        """Its block of the configuration, without the port."""
        raise NotImplementedError

    async def run(self):
        """The firmware, from power-up until the power goes and this is cancelled."""

    def receive(self, data):
        """Bytes from the gateway, while the power is on."""

    def key_off(self):
        """The shift is over. A device may say goodbye first, but holds its power within 10 s."""
        self.power.hold()

    def swap(self):
        """Become a spare, with other counters and perhaps other firmware. The power is off."""

    def mishaps(self):
        """Coroutine functions, each of which takes about as many seconds as it is given."""
        return [self.lose_power, self.lose_adapter, self.suffer_noise, self.be_swapped]

    def check(self, records):
        """Findings, given this device's records of the whole winter."""
        return ()

    def must_be_stored(self, delivery):
        """Whether it came whole, to a gateway that then had the time to commit it."""
        at, computer = delivery.arrives, self.world.computer
        return (
            delivery.intact
            and self.cable.open.was_on(at, at + 0.1)
            and computer.recording.was_on(at, at + 3)
            and computer.disk_answers.was_on(at, at + 3)
        )

    async def lose_power(self, seconds):
        self.tell(f"loses its power for {seconds:.0f} s")
        await self.power.off_for(seconds)

    async def lose_adapter(self, seconds):
        self.tell(f"its port is gone for {seconds:.0f} s")
        await self.cable.plugged.off_for(seconds)

    async def suffer_noise(self, seconds):
        self.tell(f"noise on its line for {seconds / 3:.0f} s")
        await self.cable.noise_for(seconds / 3)

    async def be_swapped(self, seconds):
        seconds = max(seconds, 20)
        self.tell(f"is swapped for a spare, which takes {seconds:.0f} s")
        with self.power.held():
            await asyncio.sleep(seconds)
            self.swaps.append(self.world.now)
            self.swap()

    def _hear(self, data):
        if self.power and data:
            self.receive(data)

    def _powered(self, on):
        if on:
            self._running = self.world.start(self.run())
        else:
            self._running.cancel()
            self.cable.hush()
