"""Detectors on one bus, each over a lane of the simulated road."""

import asyncio
import math
import random
from collections import deque
from typing import Annotated

from pydantic import Field

from gateway import tasks
from gateway.devices.adec import traffic
from gateway.devices.adec.codec import ACK, AdecFramer, Frame, Function, UserData
from gateway.devices.adec.settings import Address
from gateway.devices.adec.simulated_camera import SimulatedCamera
from gateway.devices.adec.traffic import QUEUE, WRONG_WAY, Passage
from gateway.links import Link
from gateway.settings import AnyCase, Duration, Finding, Integer, Listed, Settings, Size
from gateway.simulation.simulator import Simulator
from gateway.simulation.world import World

BYTE_TIME = 11 / 9600
TURNAROUND = 33 / 9600
SHORTEST_GAP = 0.45

_FLEET = (  # share, length in metres, and the class code of each family of models
    (68, 4.5, {"8": 7, "5": 1, "3": 32, "2": 32, "1": 1}),
    (14, 5.4, {"8": 11, "5": 1, "3": 32, "2": 32, "1": 1}),
    (3, 9.0, {"8": 2, "5": 2, "3": 33, "2": 33, "1": 3}),
    (6, 9.5, {"8": 3, "5": 3, "3": 33, "2": 33, "1": 3}),
    (1, 12.0, {"8": 5, "5": 5, "3": 33, "2": 33, "1": 3}),
    (8, 18.5, {"8": 9, "5": 4, "3": 33, "2": 33, "1": 4}),
)


class AdecOptions(Settings):
    addresses: Annotated[tuple[Address, ...], Listed] = (1, 2)
    model: Annotated[traffic.Model, AnyCase] = "tdc3-8"
    sitos: bool = False
    vehicle_bytes: Integer = 7
    per_hour: float = Field(default=900, ge=0, le=4000)
    """Vehicles in each lane."""
    paced: bool = False
    """Take as long as a 9600 8E1 line would."""
    wrong_way_every: Duration = 0
    queue_every: Duration = 0
    queue_length: Duration = 30.0
    status: Integer = 0
    """Fault bits to report, such as 0x08."""
    picture_size: Size = 12_000
    automatic_pictures: bool = False
    counts_user_data: bool = True
    """False keeps the frame count bit for polls alone."""

    def mistakes(self) -> list[Finding]:
        wrong = self.vehicle_bytes not in traffic.VEHICLE_SIZES
        return [Finding(("vehicle_bytes",), "write 6, 7 or 11")] if wrong else []


class SimulatedDetector:
    def __init__(self, address: int, options: AdecOptions, rng: random.Random) -> None:
        self.address = address
        self.counter = 0
        self.passed: deque[tuple[float, Passage]] = deque(maxlen=100_000)
        self.status = options.status
        self.per_hour = options.per_hour
        self.answering = True
        self.camera = SimulatedCamera(options.picture_size, options.automatic_pictures, rng)
        self._options = options
        self._random = rng
        self._buffer: deque[Passage] = deque(maxlen=traffic.BUFFER)
        self._left_at = self._polled_at = self._timer_start = tasks.now()
        self._queue_ends = -math.inf
        self._next = self._draw()
        self.power_up()

    def power_up(self) -> None:
        self.catch_up()
        self._buffer.clear()
        self.counter = 0
        self._awake = not self._options.sitos
        self._last: tuple[bool | None, Frame] = None, ACK
        self._reported: int | None = None

    def wrong_way(self) -> None:
        self.catch_up()
        self.status |= WRONG_WAY
        self.camera.trigger()

    def queue(self, seconds: float) -> None:
        self.catch_up()
        self._left_at = self._queue_ends = tasks.now() + seconds
        self._next = self._next._replace(speed_kmh=12, gap_s=0)
        self.camera.trigger()

    def catch_up(self) -> None:
        """Let pass the vehicles that are due by now."""
        while self.per_hour:
            leaves = self._left_at + self._next.gap_s + self._next.occupancy_s
            if leaves > tasks.now():
                return
            self.pass_one(leaves)

    def pass_one(self, at: float | None = None) -> None:
        at = tasks.now() if at is None else at
        passage = self._next._replace(stamp_s=(at - self._timer_start) % traffic.STAMP_PERIOD)
        self.counter = (self.counter + 1) % 2**32
        self._buffer.append(passage)
        self.passed.append((at, passage))
        self._left_at, self._next = at, self._draw()

    def answer(self, request: Frame) -> Frame | None:
        self.catch_up()
        if not self.answering or (request.function == Function.TRAFFIC and not self._awake):
            return None
        counted = request.function == Function.TRAFFIC or self._options.counts_user_data
        if request.count_bit is None or not counted:
            return self._fresh_answer(request)
        if request.count_bit != self._last[0]:
            self._last = request.count_bit, self._fresh_answer(request)
        return self._last[1]

    def _fresh_answer(self, request: Frame) -> Frame:
        match request.function:
            case Function.RESET:
                self._buffer.clear()
                self._awake, self._last, self._reported = True, (False, ACK), None
            case Function.TRAFFIC:
                return self._traffic()
            case Function.STATUS_REQUEST:
                return Frame(Function.STATUS, self.address, bytes([self._flags()]))
            case Function.TICK if self._options.model[-1] in "358":
                ticks = round((tasks.now() - self._timer_start) / traffic.TICK) % 2**24
                return Frame(Function.TICK, self.address, ticks.to_bytes(3))
            case Function.USER_DATA:
                return self._user_data(request.data)
        return ACK

    def _user_data(self, data: bytes) -> Frame:
        if data >= UserData.CAMERA_STATUS and self._options.model.startswith("tdc4"):
            return Frame(Function.USER_DATA, self.address, self.camera.answer(data))
        if data == UserData.CLEAR_WRONG_WAY:
            self.status &= ~WRONG_WAY
        elif data == UserData.RESET_SYNC_TIMER:
            self._timer_start = tasks.now()
        return ACK

    def _traffic(self) -> Frame:
        options, entries = self._options, list(self._buffer)
        self._buffer.clear()
        if entries and (self._reported or 0) & WRONG_WAY:  # the factory's automatic reset
            self.status &= ~WRONG_WAY
        flags, waited, self._polled_at = self._flags(), tasks.now() - self._polled_at, tasks.now()
        if flags & QUEUE and not entries:
            entries = [Passage(0, 32 if options.model.endswith("2") else 6, waited, 0)]
        news = flags != self._reported if options.sitos else flags != 0
        self._reported = flags
        if not (entries or news):
            return ACK
        size = 11 if options.sitos else options.vehicle_bytes
        vehicles = self.counter.to_bytes(4) + b"".join(each.pack(size) for each in entries)
        function = Function.RESET if options.sitos else Function.TRAFFIC
        return Frame(function, self.address, bytes([flags]) + (vehicles if entries else b""))

    def _flags(self) -> int:
        return self.status | QUEUE * (tasks.now() < self._queue_ends)

    def _draw(self) -> Passage:
        rng = self._random
        _, length, codes = rng.choices(_FLEET, [share for share, _, _ in _FLEET])[0]
        length = round(length * rng.uniform(0.95, 1.03), 1)
        speed = max(30, round(rng.gauss(88 if length < 6 else 78, 7)))
        occupancy = round((length + 1) / (speed / 3.6), 2)
        spare = max(0.01, 3600 / (self.per_hour or 1) - SHORTEST_GAP - 0.32)
        gap = round(SHORTEST_GAP + rng.expovariate(1 / spare), 2)
        lane = rng.choices([0, 1, 2], [8, 1, 1])[0]
        return Passage(speed, codes[self._options.model[-1]], occupancy, gap, length, lane)


class AdecSimulator(Simulator[Frame]):
    Options = AdecOptions
    baud = 9600
    options: AdecOptions

    def __init__(self, link: Link, world: World, options: AdecOptions) -> None:
        super().__init__(link, world, options)
        self.detectors = {
            address: SimulatedDetector(address, options, random.Random(self.random.random()))
            for address in options.addresses
        }

    def framer(self) -> AdecFramer:
        return AdecFramer()

    def power_up(self) -> None:
        for detector in self.detectors.values():
            detector.power_up()

    async def converse(self) -> None:
        await tasks.race(self._wrong_way_drivers(), self._queues())

    async def _wrong_way_drivers(self) -> None:
        while every := self.options.wrong_way_every:
            await asyncio.sleep(every)
            self.random.choice(list(self.detectors.values())).wrong_way()
        await tasks.forever()

    async def _queues(self) -> None:
        while every := self.options.queue_every:
            await asyncio.sleep(every)
            for detector in self.detectors.values():
                detector.queue(self.options.queue_length)
        await tasks.forever()

    async def handle(self, frame: Frame, at: float) -> None:
        detector = self.detectors.get(frame.address)
        if not (detector and frame.is_request):
            return
        answers_at = at + len(frame.encode()) * BYTE_TIME + TURNAROUND
        if self.options.paced:
            await tasks.sleep_until(answers_at)
        if reply := detector.answer(frame):
            data = reply.encode()
            if self.options.paced:
                await tasks.sleep_until(answers_at + len(data) * BYTE_TIME)
            self.wire.send(data)
