"""An RS-485 bus of ADEC TDC traffic detectors, one over each lane."""

import asyncio

from tests.winter.device import Device
from tests.winter.devices.lanes.checks import Audit
from tests.winter.devices.lanes.detector import Detector

MODELS = ("tdc1", "tdc3-2", "tdc3-5", "tdc3-8", "tdc3-8", "tdc4-3", "tdc4-8")


class Lanes(Device):
    name = "lanes"
    sites = ("cabinet",)

    def __init__(self, world):
        super().__init__(world)
        self.cable.tcp = self.choose("terminal server", False, True)
        self.cable.echo = self.choose("echo", False, True)
        self.delay = self.choose("answers in", 0.004, 0.013, 0.013, 0.1, 0.3, 0.6)
        self.reply_timeout = 1.0 if self.delay > 0.5 else 0.25
        self.poll = self.choose("poll", 0.5, 0.5, 1.0, 2.0)
        self.summary = self.choose("summary", 10, 20, 60)
        self.clears = self.choose("clear_wrong_way", True, True, True, False)
        self.choose("needs a reset", "never", "never", "after power-up", "as SiTOS")
        self.choose("tells its status", "when it changes", "while it is not zero")
        self.choose("function 9 counts as telling", False, True)
        self.choose("count bit covers user data", False, True)
        self.choose("first bit after power-up", "any", "1")
        self.choose("counter after power-up", "kept", "kept", "zero", "as last saved")
        self.choose("vehicle bytes", 6, 7, 11)
        self.choose("gap runs from", "the last one's tail", "the last one's tail", "its front")
        self.choose("wrong-way flag comes after", 0, 0.3, 1.5)
        self.choose("auto-reset", "off", "after the reply", "before the reply")
        self.choose("queue report follows vehicles", False, True)
        addresses = self.rng.sample([1, 2, 3, 0x10, 0x68, 0xE5], self.choose("lanes", 1, 1, 2, 3))
        self.detectors = {each: Detector(self, each, self.rng.choice(MODELS)) for each in addresses}

    def settings(self):
        return {
            "driver": "adec",
            "detectors": [
                {"address": address, "model": detector.model}
                for address, detector in self.detectors.items()
            ],
            "poll": f"{self.poll}s",
            "reply_timeout": f"{self.reply_timeout}s",
            "summary": f"{self.summary}s",
            "clear_wrong_way": self.clears,
        }

    async def run(self):
        for detector in self.detectors.values():
            detector.power.release()
        try:
            await asyncio.Event().wait()
        finally:
            for detector in self.detectors.values():
                detector.power.hold()

    def receive(self, data):
        """A telegram is whatever comes between two silences. One that is malformed is discarded."""
        long = len(data) > 8 and data[:4] == bytes([0x68, len(data) - 6, len(data) - 6, 0x68])
        if not (long or (len(data) == 5 and data[0] == 0x10)):
            return
        body = data[4 if long else 1 : -2]
        if data[-2:] != bytes([sum(body) % 256, 0x16]) or body[1] not in self.detectors:
            return
        detector = self.detectors[body[1]]
        if reply := detector.answer(body[0], body[2:]):
            detector.note_sent(reply, self.cable.send(reply.wire, self.delay))

    def swap(self):
        self._any().swap()

    def mishaps(self):
        own = [self.darken_one, self.swap_one, self.fail_one, self.jam, self.meet_wrong_way_driver]
        return [*super().mishaps(), *own]

    async def darken_one(self, seconds):
        detector = self._any()
        detector.tell(f"loses its power for {seconds:.0f} s")
        await detector.power.off_for(seconds)

    async def swap_one(self, seconds):
        detector = self._any()
        with detector.power.held():
            await asyncio.sleep(max(seconds, 20))
            detector.swap()

    async def fail_one(self, seconds):
        await self._any().fail_for(2 * seconds)

    async def jam(self, seconds):
        self._any().queue_due = 2 * seconds + 5

    async def meet_wrong_way_driver(self, seconds):
        self._any().wrong_way_due = True

    def check(self, records):
        for address, detector in self.detectors.items():
            own = [record for record in records if record.data.get("address") == address]
            yield from Audit(self, detector, own).findings()

    def _any(self):
        return self.rng.choice(list(self.detectors.values()))
