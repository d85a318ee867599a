"""One 720-VBS, after the draft data output specification 1.7."""

import asyncio
import contextlib
from collections import deque
from dataclasses import dataclass, field
from datetime import datetime, timedelta

ACK, NAK = 0x06, 0x15
QUEUE = 3
TIME = "%y-%m-%d,%H:%M:%S"


@dataclass(eq=False)
class Happening:
    unit: "Unit"
    at: float
    code: int
    micrograms: int
    wall: datetime
    deliveries: list = field(default_factory=list)
    acknowledged: float | None = None

    @property
    def key(self):
        return self.unit.serial, self.wall.isoformat(), self.code


class Unit:
    def __init__(self, interlock):
        self.interlock, self.world, self.rng = interlock, interlock.world, interlock.rng
        choose = interlock.choose
        self.fitted = self.world.now
        self.serial, self.handset = (f"{c}{self.rng.randrange(10**5):05}" for c in "AT")
        self.algorithm = choose("crc", "arc", "arc", "modbus", "buypass")
        self.order = choose("crc order", "little", "big")
        self.wants_ack = choose("wants ACK", True, not interlock.listen_only)
        self.for_replies = self.wants_ack and choose("also for replies", False, True)
        self.patience = choose("waits", 0.5, 1, 3)
        self.tries = choose("tries", 2, 4, 4 if interlock.listen_only else 1000)
        self.keeps_queue = choose("keeps its queue without power", False, True)
        self.answer_time = choose("answers in", 0.01, 0.5, 2.5)
        self.header = choose("replies begin with", b"", b"720VBS")
        self.misprint = choose("misprinted lengths", False, True)
        self.drift = choose("clock ahead by", 0, 0, -25, 400)
        self.drifts = [(self.fitted, self.drift)]
        self._events, self._replies = deque(), deque()
        self._news, self._answered = asyncio.Event(), asyncio.Event()
        self._verdict = None

    def wall(self):
        return self._local() + timedelta(seconds=self.drift)

    def happen(self, code):
        micrograms = self.rng.randint(100, 1500) if code == 3 else 0
        event = Happening(self, self.world.now, code, micrograms, self.wall())
        if len(self._events) < QUEUE:
            self.interlock.events.append(event)
            self._events.append(event)
            self._news.set()

    async def run(self):
        self._replies.clear()
        if not self.keeps_queue:
            self._events.clear()
        self.happen(1)
        while True:
            if self._replies:
                await self._transmit(self._replies.popleft(), self.for_replies, [], 4)
            elif self._events:
                event = self._events[0]
                text = f"{self.serial}{event.wall:%H%M%S%y%m%d}{event.code:02}{event.micrograms:04}"
                packet = self._wrap(b"720VBS", (text + self.handset).encode())
                if await self._transmit(packet, self.wants_ack, event.deliveries, self.tries):
                    event.acknowledged = self.world.now
                self._events.popleft()
            else:
                self._news.clear()
                await self._news.wait()

    async def _transmit(self, packet, wants_ack, deliveries, tries):
        for _ in range(tries):
            deliveries.append(self.interlock.cable.send(packet))
            await self.interlock.cable.drain()
            if not wants_ack:
                break
            self._verdict = None
            self._answered.clear()
            with contextlib.suppress(TimeoutError):
                async with asyncio.timeout(self.patience):
                    await self._answered.wait()
            if self._verdict == ACK:
                return True
        return False

    def receive(self, data):
        if set(data) <= {ACK, NAK}:
            self._verdict = self._verdict or data[0]
            self._answered.set()
            return
        start = len(self.interlock.preamble) + 1
        body = data[start : len(data) - len(self.interlock.footer) - 2]
        if body and data == self._wrap(bytes([len(body)]), body):
            reply = body[:2] + self._answer(body[:2], body[2:].decode()).encode()
            length = len(reply) + (self.misprint and body == b"01")
            packet = self._wrap(self.header + bytes([length]), reply)
            self.world.loop.call_later(self.answer_time, self._queue_reply, packet)

    def _queue_reply(self, packet):
        if len(self._replies) < QUEUE:
            self._replies.append(packet)
            self._news.set()

    def _answer(self, number, payload):
        if number == b"04":
            self.drift = (datetime.strptime(payload, TIME) - self._local()).total_seconds()
            self.drifts.append((self.world.now, self.drift))
            self.interlock.clock_settings.append((self.world.now, self.drift))
        return {
            b"01": f"{self.serial},01,0203,6789,2,ON",
            b"03": self.wall().strftime(TIME),
            b"04": "PASS",
            b"08": f"{self.handset},26,03,01",
        }[number]

    def _local(self):
        return datetime.fromtimestamp(int(self.world.now), self.interlock.zone).replace(tzinfo=None)

    def _wrap(self, head, body):
        crc = 0xFFFF if self.algorithm == "modbus" else 0
        for byte in body:
            crc ^= byte << 8 if self.algorithm == "buypass" else byte
            for _ in range(8):
                if self.algorithm == "buypass":
                    crc = crc << 1 ^ (0x18005 if crc & 0x8000 else 0)
                else:
                    crc = crc >> 1 ^ (0xA001 if crc & 1 else 0)
        check = crc.to_bytes(2, self.order)
        return self.interlock.preamble + head + body + check + self.interlock.footer
