"""The gateway's computer: its power, its sleep, its clocks, and the daemon that it runs."""

import asyncio
import contextlib
import time
from unittest import mock

from tests.winter.process import Process
from tests.winter.switch import Switch
from tests.winter.virtual import Crystal

DAY = 86_400
CLOCKS = ("good", "good", "as at the last stop", "as on the first day", "1970", "years ahead")


class Computer:
    name = "computer"

    def __init__(self, world):
        self.world, self.rng = world, world.random(self.name)
        rng = self.rng
        self.firmware = {
            "clock at boot": rng.choice(CLOCKS),
            "ntp": rng.random() < (0.3 if world.site == "truck" else 0.8),
            "drift in ppm": rng.choice([-40, -5, 5, 40]),
            "commit in ms": rng.choice([2, 10, 60]),
        }
        self.power = Switch(world, self._powered, on=False)
        self.awake = Switch(world, self._woken)
        self.recording = Switch(world, on=False)
        """On while the daemon runs and the computer is awake."""
        self.disk_answers = Switch(world)
        self.synchronised = False
        self.process = None
        self.runs = []
        self.crystal = Crystal(world.scheduler, 0.0)
        self._first_day = self._last_reading = world.now
        self._offset = self._slept = self._asleep_since = 0.0
        self._booted = None
        self._service = Switch(world)
        self._saved_marks = {}

    def wall(self):
        return self.crystal.read() + self._slept + self._offset

    @contextlib.contextmanager
    def clocks(self):
        """Python's clocks show this computer's."""

        def clock_gettime(which):
            counted = self.crystal.read() + self._slept * (which == time.CLOCK_BOOTTIME)
            return self.wall() if which == time.CLOCK_REALTIME else counted

        with mock.patch.multiple(
            time, time=self.wall, monotonic=lambda: self.crystal.read(), clock_gettime=clock_gettime
        ):
            yield

    def mishaps(self):
        return [self.crank, self.crank, self.crash, self.restart, self.doze, self.stall, self.reset]

    async def crank(self, seconds):
        self._tell(f"loses its power for {seconds / 4:.0f} s")
        await self.power.off_for(seconds / 4)

    async def crash(self, seconds):
        self._tell(f"the daemon is killed, and away for {seconds / 8:.0f} s")
        self._kill()
        await self._service.off_for(seconds / 8)

    async def restart(self, seconds):
        self._tell(f"the daemon is stopped for {seconds:.0f} s")
        with self._service.held():
            await self.stop_daemon()
            await asyncio.sleep(seconds)

    async def doze(self, seconds):
        self._tell(f"sleeps for {seconds:.0f} s")
        await self.awake.off_for(seconds)

    async def stall(self, seconds):
        self._tell(f"the disk stalls for {seconds / 15:.1f} s")
        await self.disk_answers.off_for(seconds / 15)

    async def reset(self, seconds):
        step = self.rng.choice([-3600, 3600, -40, 400 * DAY, -3 * DAY])
        if self.power and self.awake and self.wall() + step > 0:
            self._tell(f"someone moves the system clock by {step} s")
            self._offset, self.synchronised = self._offset + step, False

    async def shut_down(self):
        """In good order. The caller releases the power again."""
        with self._service.held():
            await self.stop_daemon()
            self._saved_marks = self._marks()
            self.power.hold()

    async def stop_daemon(self):
        if process := self.process:
            process.terminate()
            while self.process is process and not process.ended:
                await asyncio.sleep(0.1)
            if self.process is process:
                self._kill()

    def _powered(self, on):
        if on:
            self._booted = self.world.start(self._boot())
            return
        self._booted.cancel()
        self._kill()
        self._last_reading, self.synchronised = self.wall(), False
        self._restore_marks(self._saved_marks)

    async def _boot(self):
        rng, now = self.rng, self.world.now
        self.crystal = Crystal(self.world.scheduler, 0.0, 1 + self.firmware["drift in ppm"] / 1e6)
        self.crystal.run(bool(self.awake))
        self._slept, self._asleep_since = 0.0, now
        self._offset = {
            "good": now + rng.uniform(-20, 20),
            "as at the last stop": self._last_reading,
            "as on the first day": self._first_day,
            "1970": 0.0,
            "years ahead": now + 3000 * DAY,
        }[self.firmware["clock at boot"]]
        await asyncio.sleep(rng.uniform(3, 25))
        while True:
            if self.awake:
                self._tend()
            await asyncio.sleep(0.5 if self.awake else 20)

    def _tend(self):
        """What the system does by itself: run the service, write back files, ask for the time."""
        if self.process and self.process.ended:
            self._kill()
        if self._service and not self.process:
            self.process = Process(self.world, self)
            self.runs.append(self.process)
            self.recording.release()
        if self.rng.random() < 0.03:
            self._saved_marks = self._marks()
        if self.firmware["ntp"] and self.world.office.link and self.rng.random() < 0.02:
            self._offset += self.world.now - self.wall()
            self.synchronised = True

    def _kill(self):
        if process := self.process:
            self.process, marks = None, self._marks()
            self.recording.hold()
            process.kill()
            self._restore_marks(marks)

    def _woken(self, awake):
        self.crystal.run(awake)
        if awake:
            self._slept += self.world.now - self._asleep_since
        self._asleep_since = self.world.now
        for switch in (self.recording, *(each.cable.open for each in self.world.devices)):
            (switch.release if awake else switch.hold)()
        for device in self.world.devices if awake else ():
            if self.rng.random() < 0.5:
                device.cable.disconnect(reason="the port was reset on waking")

    def _marks(self):
        return {path: path.read_bytes() for path in self.world.spool.glob("*.marks")}

    def _restore_marks(self, marks):
        for path in self._marks().keys() - marks.keys():
            path.unlink()
        for path, content in marks.items():
            path.write_bytes(content)

    def _tell(self, text):
        self.world.tell(self.name, text)
