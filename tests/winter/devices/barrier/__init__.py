"""Safety barrier PLCs behind a terminal server, after the SunGuide device protocol 1.0.1."""

import asyncio
from dataclasses import dataclass, field
from datetime import datetime, timedelta
from zoneinfo import ZoneInfo

from tests.winter.device import Device
from tests.winter.devices.barrier import checks

NORMAL, EVENT, FAILED = 0, 1, 2
TIME = "%Y%m%d%H%M%S"


@dataclass(eq=False)
class Trip:
    """A hit, or a test that the PLC makes by itself, until the crew resets the station."""

    address: tuple
    at: float
    test: bool
    wall: datetime
    messages: list = field(default_factory=list)


@dataclass
class Station:
    broken: str | None
    trip: Trip | None = None
    replies: list = field(default_factory=list)
    """Of each status that was sent: its delivery, its lamp and switch, and the trip in it."""


class Barrier(Device):
    name = "barrier"
    sites = ("cabinet",)

    def __init__(self, world):
        super().__init__(world)
        self.cable.tcp = True
        self.cable.damage, self._any_damage = self._damage, self.cable.damage
        self.zone = ZoneInfo(world.zone or "America/New_York")
        self.order = self.choose("byte order", "big", "big", "little")
        self.summed = self.choose("checksum", "data", "data", "message")
        self.poll = self.choose("poll", 2, 5, 5, 10)
        addresses = self.choose(
            "stations", [(1, 1)], [(1, 1), (1, 3)], [(255, 2), (255, 3), (511, 255)]
        )
        self.stations = {
            address: Station(self.choose(f"broken at {address}", None, None, "lamp", "switch"))
            for address in addresses
        }
        self.trips, self.clock_settings = [], []
        self._road = None
        self.swap()

    def swap(self):
        self.answer_time = self.choose("answers in", 0.01, 0.3, 0.9, 1.4)
        self.event_lag = self.choose("sends an event after", 0, 0, 0.5, 4)
        self.copies = self.choose("copies of an event", 1, 1, 2)
        self.latches = self.choose("the switch stays tripped", True, True, False)
        self.drift = self.choose("clock ahead by", 0, -40, 900)

    def settings(self):
        return {
            "driver": "sunguide",
            "byte_order": self.order,
            "checksum": self.summed,
            "poll": f"{self.poll}s",
            "stations": [{"plc": plc, "unit": unit} for plc, unit in self.stations],
        }

    async def run(self):
        """Cars hit the barrier whether the PLC has power or not."""
        self._road = self._road or [self.world.start(self._traffic(a)) for a in self.stations]

    async def _traffic(self, address):
        station, rng = self.stations[address], self.rng
        while True:
            await asyncio.sleep(rng.uniform(15, 200))
            trip = Trip(address, self.world.now, rng.random() < 0.15, self._wall())
            self.tell(f"{'a test' if trip.test else 'a hit'} at {address}")
            self.trips.append(trip)
            station.trip = trip
            lasts = rng.choice([10, 40, 200]) * rng.uniform(0.8, 1.5)
            if self.power:
                for copy in range(self.copies):
                    lag = 0 if trip.test else self.event_lag
                    self._later(lag + copy, self._send_event, trip)
            await asyncio.sleep(lasts)
            self.tell(f"the crew resets {address}")
            station.trip = None

    def receive(self, data):
        plc, unit = (int.from_bytes(data[at : at + 2], self.order) for at in (1, 3))
        address, text = (plc, unit), data[7:-1]
        if len(data) < 8 or address not in self.stations:
            return
        if data != self._frame(address, data[5], text):
            return
        if data[5] == 0x81:  # the answer tells how things stood when the request came
            state, trip = self._state(address), self.stations[address].trip
            self._later(self.answer_time, self._send_status, address, state, trip)
        elif data[5] == 0x84 and len(text) == 14:
            self.drift += (datetime.strptime(text.decode(), TIME) - self._wall()).total_seconds()
            self.clock_settings.append((self.world.now, self.drift))

    def check(self, records):
        return checks.findings(self, records)

    def _later(self, delay, send, *arguments):
        began = self.world.now
        self.world.loop.call_later(
            delay, lambda: self.power.was_on(began, self.world.now) and send(*arguments)
        )

    def _send_status(self, address, state, trip):
        delivery = self.cable.send(self._frame(address, 0x91, state))
        self.stations[address].replies.append((delivery, state, trip))

    def _send_event(self, trip):
        data = self._state(trip.address, fresh=True) + trip.wall.strftime(TIME).encode()
        trip.messages.append(self.cable.send(self._frame(trip.address, 0x93 + trip.test, data)))

    def _state(self, address, fresh=False):
        station = self.stations[address]
        lamp = switch = EVENT if station.trip else NORMAL
        if not (self.latches or fresh or station.broken):
            switch = NORMAL
        return bytes(
            FAILED if station.broken == part else state
            for part, state in (("lamp", lamp), ("switch", switch))
        )

    def _wall(self):
        local = datetime.fromtimestamp(int(self.world.now), self.zone).replace(tzinfo=None)
        return local + timedelta(seconds=self.drift)

    def _frame(self, address, qualifier, data):
        ids = b"".join(number.to_bytes(2, self.order) for number in address)
        frame = b"\xff" + ids + bytes([qualifier, len(data)]) + data
        return frame + bytes([sum(data if self.summed == "data" else frame) % 256])

    def _damage(self, data):
        """The checksum is one byte, and may leave out the ids, so some damage cannot be told.

        A frame is not torn inside its data, where junk could complete it, and an event keeps its
        ids. A status may lose them: the gateway knows which station it has asked.
        """
        while True:
            damaged = self._any_damage(data)
            torn = 6 < len(damaged) < len(data) and data.startswith(damaged)
            renamed = len(damaged) == len(data) and damaged[1:5] != data[1:5]
            if not (torn or (renamed and data[5] != 0x91)):
                return damaged
