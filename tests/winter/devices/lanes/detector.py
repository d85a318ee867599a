"""One detector: the traffic under it, its firmware, and the truth about both."""

import asyncio
import math
import struct
from collections import deque
from dataclasses import dataclass, field
from typing import NamedTuple

from tests.winter.switch import Switch

WRONG_WAY, QUEUE = 0x10, 0x20
BOOT = 2.0  # seconds
CLASSES = {"1": (1, 3, 4), "2": (32, 33), "3": (32, 33, 6), "5": (1, 2, 3, 4), "8": (7, 9, 10, 11)}


class Reply(NamedTuple):
    wire: bytes
    status: int | None = None
    flag: "Spell | None" = None
    """The wrong-way flag that it shows."""


E5 = Reply(b"\xe5")


class Vehicle(NamedTuple):
    left: float
    counter: int
    life: int
    """Rises whenever the counter is set to something else."""
    speed: int
    code: int
    occupancy: int
    gap: int
    """Both in 10 ms."""


@dataclass
class Spell:
    """A time for which a flag was up."""

    began: float
    ended: float = math.inf
    shown: list = field(default_factory=list)
    """The deliveries of the replies that showed it."""
    later_drivers: list = field(default_factory=list)


class Detector:
    def __init__(self, bus, address, model):
        self.address, self.model = address, model
        self.world, self.firmware, self._bus = bus.world, bus.firmware, bus
        self.rng = rng = bus.world.random(f"lane {address}")
        self.power = Switch(self.world, self._powered, on=False)
        self.working = Switch(self.world, on=False)
        self.vehicles, self.flags, self.queues, self.pictures = [], [], [], []
        self.faults = [(0.0, 0)]
        """Each change of the fault bits, with its time."""
        self.shown_down = []
        """The deliveries of the replies that showed no wrong-way flag."""
        self.wrong_way_due, self.queue_due = False, 0
        self._headway = rng.choice([1.5, 4, 4, 25])
        self._counter = rng.choice([0, 70, 52_000, 9_000_000, 2**32 - 60])
        self._life, self._buffer = 0, deque(maxlen=4)
        self._flag = self._queue = self._task = None
        if rng.random() < 0.15:
            self.world.start(self.fail_for(rng.uniform(100, 700)))

    def tell(self, text):
        self._bus.tell(f"detector {self.address} {text}")

    def swap(self):
        ahead = self._counter + self.rng.choice([2, 40, 700, 6000, 480_000, 2**31])
        lower = self.rng.choice([0, 0, 9, 800, 60_000, max(0, self._counter - 2)])
        self._set_counter(self.rng.choice([ahead, lower]) % 2**32)
        self.tell(f"is now a spare whose counter is {self._counter}")
        if self.rng.random() < 0.3:
            self.world.start(self.fail_for(self.rng.uniform(30, 200)))

    async def fail_for(self, seconds):
        """With a hardware fault it sees nothing."""
        if not self.faults[-1][1]:
            bits = self.rng.choice([0x88, 0x80, 0x01, 0x02])
            self.tell(f"has the fault {bits:#04x} for {seconds:.0f} s")
            self.faults.append((self.world.now, bits))
            await asyncio.sleep(seconds)
            self.faults.append((self.world.now, 0))

    def _set_counter(self, counter):
        self._life += counter != self._counter
        self._counter = counter

    def _powered(self, on):
        if on:
            self._task = self.world.start(self._watch())
            return
        self._task.cancel()
        if self.working:
            self.working.hold()
        self._buffer.clear()
        self._lower_flag()
        self._end_queue()
        saved = {"kept": self._counter, "zero": 0, "as last saved": self._counter // 16 * 16}
        self._set_counter(saved[self.firmware["counter after power-up"]])

    async def _watch(self):
        await asyncio.sleep(BOOT)
        rng = self.rng
        self._awake = self.firmware["needs a reset"] == "never"
        self._last = (None if self.firmware["first bit after power-up"] == "any" else 0), E5
        self._told, self._picture = self._status(), None
        self._booted = self._polled = self._left = self._came = self.world.now
        self.working.release()
        while True:
            await asyncio.sleep(0.9 + rng.expovariate(1 / (self._headway - 0.9)))
            if self.faults[-1][1] & 0x80:
                continue
            if self.queue_due or rng.random() < self._headway / 400:
                await self._stand(self.queue_due or rng.uniform(8, 90))
            elif self.wrong_way_due or rng.random() < self._headway / 120:
                await self._drive_the_wrong_way()
            else:
                self._count(rng.randint(30, 140), rng.randint(12, 60))

    def _count(self, speed, occupancy, gap=None, wrong_way=False):
        now = self.world.now
        came = now - occupancy / 100
        if gap is None:
            since = self._came if self.firmware["gap runs from"] == "its front" else self._left
            gap = min(0xFFFF, round((came - since) * 100))
        self._came, self._left, self._counter = came, now, (self._counter + 1) % 2**32
        code = self.rng.choice(CLASSES[self.model[-1]])
        self.vehicles.append(Vehicle(now, self._counter, self._life, speed, code, occupancy, gap))
        self._buffer.append((self._entry(speed, code, occupancy, gap), wrong_way))

    async def _drive_the_wrong_way(self):
        self.wrong_way_due = False
        self._count(self.rng.randint(30, 140), 30, wrong_way=True)
        await asyncio.sleep(self.firmware["wrong-way flag comes after"])
        self.tell("sees a wrong-way driver")
        if self._flag:
            self._flag.later_drivers.append(self.world.now)
        else:
            self._flag = Spell(self.world.now)
            self.flags.append(self._flag)

    async def _stand(self, seconds):
        self.tell(f"sees a queue for {seconds:.0f} s")
        self.queue_due, self._queue = 0, Spell(self.world.now)
        self.queues.append(self._queue)
        await asyncio.sleep(seconds)
        self._count(self.rng.randint(3, 25), self._since_poll(), gap=0)
        self._end_queue()

    def _since_poll(self):
        return min(0xFFFF, round((self.world.now - max(self._polled, self._queue.began)) * 100))

    def _end_queue(self):
        if self._queue:
            self._queue.ended, self._queue = self.world.now, None

    def _lower_flag(self):
        if self._flag:
            self._flag.ended, self._flag = self.world.now, None

    def _status(self):
        return self.faults[-1][1] | WRONG_WAY * bool(self._flag) | QUEUE * bool(self._queue)

    def _entry(self, speed, code, occupancy, gap):
        stamp = round((self.world.now - self._booted) % 150 * 400)
        size = 11 if self._sitos else self.firmware["vehicle bytes"]
        return struct.pack(">BBHHBxHx", speed, code, occupancy, gap, 45, stamp)[:size]

    @property
    def _sitos(self):
        return self.firmware["needs a reset"] == "as SiTOS"

    def note_sent(self, reply, delivery):
        if reply.flag:
            reply.flag.shown.append(delivery)
        elif reply.status is not None and not self._flag:
            self.shown_down.append(delivery)

    def answer(self, control, data):
        function, bit = control & 0x0F, control >> 5 & 1
        if not self.working or (function == 8 and not self._awake):
            return None
        if function == 0:
            self._buffer.clear()
            self._awake, self._last = True, (0, E5)
            self._told = None if self._sitos else self._told
            return E5
        if function == 9:
            if self.firmware["function 9 counts as telling"]:
                self._told = self._status()
            return self._with_status(0x0B)
        if function == 3 and not self.firmware["count bit covers user data"]:
            return self._user_data(data)
        if bit != self._last[0]:
            self._last = bit, self._traffic() if function == 8 else self._user_data(data)
        return self._last[1]

    def _traffic(self):
        entries = [entry for entry, _ in self._buffer]
        resets = any(not wrong_way for _, wrong_way in self._buffer) and not self._buffer[-1][1]
        self._buffer.clear()
        if resets and self.firmware["auto-reset"] == "before the reply":
            self._lower_flag()
        room = len(entries) < (4 if self.firmware["queue report follows vehicles"] else 1)
        if self._queue and room:
            entries.append(
                self._entry(0, 32 if self.model[-1] == "2" else 6, self._since_poll(), 0)
            )
        status, self._polled = self._status(), self.world.now
        on_change = self.firmware["tells its status"] == "when it changes"
        news = self._told is None or (status != self._told if on_change else status)
        self._told = status
        data = self._counter.to_bytes(4) + b"".join(entries) if entries else b""
        reply = self._with_status(0 if self._sitos else 8, data) if entries or news else E5
        if resets and self.firmware["auto-reset"] == "after the reply":
            self._lower_flag()
        return reply

    def _user_data(self, data):
        if data == b"\x0e\x00":
            self._lower_flag()
        if data[0] < 0x10 or not self.model.startswith("tdc4"):
            return E5
        more = data[1:]
        if data == b"\x50\x01":
            self._picture, self._packet = b"\xff\xd8" + self.rng.randbytes(300), 0
            self.pictures.append(self._picture)
        elif data == b"\x50\x02":
            self._picture = None
        elif data == b"\x10":
            more = b"\0"
        elif not self._picture:
            return Reply(self._long(3, bytes([data[0] | 2])))
        elif data == b"\x60":
            more = len(self._picture).to_bytes(4)
        elif data == b"\x20":
            part = self._picture[64 * self._packet :][:64]
            more, self._packet = (
                struct.pack(">HH", self._packet, len(part)) + part,
                self._packet + 1,
            )
        return Reply(self._long(3, bytes([data[0] | bool(self._picture)]) + more))

    def _with_status(self, control, data=b""):
        status = self._status()
        return Reply(self._long(control, bytes([status]) + data), status, self._flag)

    def _long(self, control, data):
        body = bytes([control, self.address]) + data
        return bytes([0x68, len(body), len(body), 0x68, *body, sum(body) % 256, 0x16])
