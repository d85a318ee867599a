"""One winter: a site, its devices, and a few shifts in which mishaps overlap.

Each part draws from its own stream of random numbers, so a seed keeps most of its story when one
part is changed or left out.
"""

import asyncio
import json
import random
from dataclasses import dataclass
from datetime import UTC, datetime

from gateway.config import load
from tests.winter.computer import Computer
from tests.winter.device import Finding
from tests.winter.office import Office
from tests.winter.supervisor import Supervisor
from tests.winter.truck import Truck
from tests.winter.virtual import Crystal, Loop, Scheduler

RECOVERY = 60.0  # seconds from the last mishap until every link must be up
CALM = 30.0  # more, before the shift ends
FIRST_DAYS = (  # a new year, the end of February, and the nights on which clocks change
    "2026-12-30T23:52",
    "2027-01-15T05:30",
    "2027-02-27T23:55",
    "2027-03-14T07:50",
    "2027-11-07T06:52",
)


@dataclass
class Shift:
    start: float
    calm: float = 0.0
    """When its last mishap was over."""
    end: float = 0.0
    """When the first part was switched off."""


class World:
    def __init__(self, seed, folder, kinds, only=()):
        """`kinds` are the classes of device that there may be. `only` names those to keep."""
        self.seed, self.spool = seed, folder / "spool"
        rng = self._rng = self.random("world")
        first_day = datetime.fromisoformat(rng.choice(FIRST_DAYS)).replace(tzinfo=UTC)
        self.scheduler = Scheduler(first_day.timestamp())
        self.loop = Loop(Crystal(self.scheduler, self.now))
        self.scheduler.loops.append(self.loop)
        self.story, self.findings, self.shifts, self.records = [], [], [], []
        self.site = rng.choice(["truck", "truck", "cabinet"])
        self.zone = rng.choice([None, "America/Chicago", "Europe/Helsinki"])
        """The configuration's `timezone`, if it has one."""
        self.truck = Truck(self.random("truck"))
        """At a cabinet it never leaves the yard."""
        self.office, self.computer = Office(self), Computer(self)
        self.supervisor = Supervisor(self)
        here = [kind for kind in kinds if self.site in kind.sites]
        fitted = [kind for kind in here if rng.random() < kind.share] or here
        self.devices = [kind(self) for kind in fitted if not only or kind.name in only]
        self.config = self._configure(folder / "gateway.yaml")

    @property
    def now(self):
        """True time, in Unix seconds."""
        return self.scheduler.now

    @property
    def parts(self):
        return [self.computer, self.office, *self.devices]

    def device(self, name):
        return next((each for each in self.devices if each.name == name), None)

    def random(self, name):
        return random.Random(f"{self.seed} {name}")

    def tell(self, part, text):
        self.story.append((self.now, part, text))

    def start(self, coroutine):
        """A task of the world's. If it fails, so does the run."""
        task = self.loop.create_task(coroutine)
        task.add_done_callback(lambda done: done.cancelled() or done.result())
        return task

    def live(self, shifts):
        self.scheduler.run(self.loop, self._winter(shifts))
        self.loop.abandon()

    def _configure(self, path):
        rng = self.random("configuration")
        blocks = {each.name: {"port": each.port, **each.settings()} for each in self.devices}
        lat, lon = self.truck.yard
        fixed = {"source": "fixed", "lat": lat, "lon": lon}
        position = blocks.pop("position", fixed if self.site == "cabinet" or not blocks else None)
        config = {
            "id": "winter",
            "timezone": self.zone,
            "spool": {"path": "spool", **rng.choice([{}, {"keep": "30d"}])},
            "position": position,
            "devices": blocks,
            "uplinks": {"office": self.office.settings()},
        }
        path.write_text(json.dumps({key: value for key, value in config.items() if value}))
        return load(path).config

    async def _winter(self, shifts):
        wake = [part.power.release for part in (self.computer, *self.devices)]
        for number in range(1, shifts + 1):
            self.tell("world", f"shift {number} begins")
            await self._shift(wake)
            wake = await self._night(last=number == shifts)

    async def _shift(self, wake):
        rng, computer = self._rng, self.computer
        self.shifts.append(shift := Shift(self.now))
        length = rng.uniform(150, 400)
        if self.site == "truck":
            self.truck.drive(self.now + rng.uniform(10, 70), self.now + length + RECOVERY + CALM)
        for switch_on in wake:
            self.loop.call_later(rng.choice([0, 0, 3, 15, 45]) * rng.random(), switch_on)
        mishaps = []
        for _ in range(rng.randint(1, 4)):
            moment = rng.uniform(0, length - 60)
            for _ in range(rng.randint(1, 4)):  # these overlap
                part = rng.choice([computer, *self.parts, *self.devices])
                seconds = rng.choice([3, 10, 30, 90]) * rng.uniform(0.5, 1.3)
                delay = moment + rng.uniform(0, 15)
                mishaps.append(_after(delay, part.rng.choice(part.mishaps()), seconds))
        await asyncio.gather(asyncio.sleep(45), *mishaps)
        while not computer.recording:
            await asyncio.sleep(0.5)
        shift.calm = self.now
        await asyncio.sleep(RECOVERY)
        self._check_links()
        await asyncio.sleep(max(CALM, shift.start + length + RECOVERY + CALM + 5 - self.now))
        shift.end = self.now

    async def _night(self, last):
        """Returns what switches the parts on again. A cabinet's devices never go off."""
        rng, computer, truck = self._rng, self.computer, self.site == "truck"
        how = rng.choice(["is shut down", "loses its power", *["goes to sleep"] * (not last)])
        self.tell("computer", f"{how} after the shift")
        switch = computer.awake if how == "goes to sleep" else computer.power
        off = [device for device in self.devices if truck or last]
        for device in off:
            self.loop.call_later(rng.uniform(0, 12), device.key_off)
        await asyncio.sleep(rng.uniform(0, 12))
        if how == "is shut down":
            await computer.shut_down()
        else:
            switch.hold()
        await asyncio.sleep(30)
        for device in self.devices if not last else ():
            if rng.random() < 0.15:
                await device.be_swapped(60)
        await asyncio.sleep(rng.uniform(8, 40) * 3600 if truck else rng.uniform(10, 900))
        self.supervisor.read_overnight()
        return [switch.release, *(device.power.release for device in off)]

    def _check_links(self):
        daemon = self.computer.process and self.computer.process.daemon
        for device in self.devices if daemon else ():
            status = daemon.ports[device.name].status()
            if status["state"] != "up":
                detail = f"{status['state']}: {status['reason']}"
                self.findings.append(Finding(6, "link not up", detail, self.now, device.name))


async def _after(delay, mishap, seconds):
    await asyncio.sleep(delay)
    await mishap(seconds)
