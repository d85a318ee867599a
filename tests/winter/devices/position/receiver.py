"""The receiver's firmware and its mishaps. It notes what it said, for the checks."""

import asyncio
import math
from dataclasses import dataclass

from tests.winter.device import Device
from tests.winter.devices.position import speech
from tests.winter.devices.position.checks import Checks, Sample
from tests.winter.devices.position.line import Line
from tests.winter.switch import Switch

ERA = 1024 * 7 * 86_400
FIRST, SECOND = "/dev/ttyACM0", "/dev/ttyUSB2"  # as gpsd names its receivers
CYCLES = (  # what it sends each second, and at the epochs between if it has any
    ("RMC GGA", "RMC GGA"),
    ("RMC VTG GGA GSA GLL ZDA", None),
    ("GGA GSA GSV GSV GSV RMC", None),
    ("GGA GSA GSV GSV GSV RMC", None),
    ("GSA GSV GSV RMC GGA", None),
    ("GGA RMC", "GGA"),
    ("RMC GGA", "GGA"),
    ("GPGGA GNGGA RMC", None),
    ("GLGGA GPGGA VTG", None),
    ("VTG GGA", None),
    ("GGA VTG ZDA", None),
    ("GLL", None),
    ("ZDA GLL VTG", None),
    ("GNS", None),
    ("GNS ZDA", None),
    ("RMC", None),
)


@dataclass
class Spell:
    """A time during which something was wrong by so many seconds, or so many fixes were."""

    size: float
    start: float
    end: float = math.inf


class Receiver(Device):
    name = "position"
    share = 0.95

    def __init__(self, world):
        super().__init__(world)
        self.cable = Line(world, world.random("position cable"), self._asked, self._connected)
        self.gpsd = self.cable.tcp = self.choose("source", "nmea", "nmea", "nmea", "gpsd") == "gpsd"
        self.cable.baud = 10**6 if self.gpsd else self.choose("baud", 4800, 4800, 9600, 115_200)
        self.second = self.gpsd and self.choose("second receiver", None, "blind", "sighted")
        self.sky = Switch(world)
        self.fixed = Switch(world, on=False)
        """On while it sends positions, reckoned ones too."""
        self.prompt = Switch(world)
        self.dated = Switch(world)
        """Off while its date is 1,024 weeks ahead."""
        self.tells_time = Switch(world)
        self.late, self.leaps, self.wild, self.reckoned = [], [], [], []
        self.builds = []
        """When each receiver was fitted, and its firmware."""
        self.samples = []
        self._watched = False
        self._wild_left, self._wild_by = 0, (0, 0)
        self._error, self._drift = [0.0, 0.0], 0.0
        self.swap()

    def swap(self):
        choose, rng = self.choose, self.rng
        if self.gpsd:
            choose("reports an epoch", "once", "once", "first without its speed")
            rate, delays = rng.choice([1, 1, 1, 2]), (0.1, 0.3, 0.7)
        else:
            self._whole, self._between = (each and each.split() for each in rng.choice(CYCLES))
            fast = self._between and self.cable.baud > 4800
            rate = rng.choice([1, 2, 5] if self.cable.baud == 9600 else [1, 5, 10]) if fast else 1
            self.firmware["sentences"], delays = " ".join(self._whole), (0.02, 0.05, 0.15)
            choose("talker", "GP", "GN")
            choose("status while reckoning", "V", "A")
            choose("a void fix has", "the last place", "the time", "nothing")
        self.firmware["epochs a second"] = rate
        choose("seconds until it speaks", *delays)
        choose("in a tunnel", "void", "void", "silent", "reckoned")
        choose("weeks behind", 0, 0, 0, 1024)
        choose("leap seconds wrong at first", 0, 0, 0, 1, -1, 2)
        choose("parked, wanders by", 1, 4, 9)
        choose("course when parked", "none", "any")
        if (self.gpsd or "RMC" in self._whole or "ZDA" in self._whole) != bool(self.tells_time):
            (self.tells_time.hold if self.tells_time else self.tells_time.release)()
        self.builds.append((self.world.now, dict(self.firmware)))

    def settings(self):
        if self.gpsd:
            return {"source": "gpsd"}
        return {"source": "nmea", "baud": self.cable.baud}

    def mishaps(self):
        own = [self.tunnel, self.tunnel, self.be_late, self.bunch, self.go_wild, self.leap_ahead]
        usual = [self.lose_power, self.lose_adapter, self.be_swapped]
        return own + usual + [self.suffer_noise] * (not self.gpsd)

    async def tunnel(self, seconds):
        self.tell(f"has no sky for {seconds:.0f} s")
        await self.sky.off_for(seconds)
        if self.rng.random() < 0.2:
            await self.go_wild(0)

    async def be_late(self, seconds):
        delay = self.rng.choice([0.4, 1.0, 2.5])
        self.tell(f"its sentences are {delay} s late for {seconds / 2:.0f} s")
        await self._hold_up(self.cable.delays, delay, seconds / 2)

    async def bunch(self, seconds):
        period = self.rng.choice([0.7, 2.3, 4.0, 9.0])
        self.tell(f"its sentences come in a bunch every {period} s for {seconds / 2:.0f} s")
        await self._hold_up(self.cable.bunches, period, seconds / 2)

    async def go_wild(self, seconds):
        if self._wild_left or (self.wild and self.world.now - self.wild[-1].end < 10):
            return
        rng = self.rng
        metres, angle = rng.choice([300, 3000, 3000, 80_000]), rng.uniform(0, math.tau)
        self._wild_left = rng.choice([1, 1, 1, 2, 3])
        self._wild_by = metres * math.sin(angle), metres * math.cos(angle)
        self.tell(f"its next {self._wild_left} fixes are {metres} m off")

    async def leap_ahead(self, seconds):
        self.tell(f"its date is 1,024 weeks ahead for {seconds:.0f} s")
        await self.dated.off_for(seconds)

    async def _hold_up(self, causes, size, seconds):
        self.late.append(spell := Spell(size, self.world.now))
        causes.append(size)
        with self.prompt.held():
            await asyncio.sleep(seconds)
            causes.remove(size)
            await asyncio.sleep(size + sum(causes))
        spell.end = self.world.now

    async def run(self):
        world, rng, firmware = self.world, self.rng, self.firmware
        rate, delay = firmware["epochs a second"], firmware["seconds until it speaks"]
        first_fix = world.now + rng.choice([1, 5, 35])
        leap = Spell(firmware["leap seconds wrong at first"], world.now)
        leap.end = first_fix + rng.uniform(20, 150)
        self.leaps += [leap] * bool(leap.size)
        number, state = math.ceil(world.now) * rate, "void"
        try:
            while True:
                number += 1
                time = number / rate
                await asyncio.sleep(time + delay + rng.uniform(0, 0.02) - world.now)
                before, state = state, "fix" if self.sky else firmware["in a tunnel"]
                if time < first_fix or (state == "reckoned" and before == "void"):
                    state = "void"
                self._note(state, before, time)
                if state != "silent":
                    error = leap.size * (time < leap.end)
                    error += ERA * (-bool(firmware["weeks behind"]) if self.dated else 1)
                    self._speak(self._epoch(time, error, state), whole=number % rate == 0)
                if len(world.devices) == 1 and number % rate == 0:
                    world.loop.call_later(rng.random(), self._sample)
        finally:
            self._note("void", state, world.now)

    def _note(self, state, before, time):
        placed = state in ("fix", "reckoned")
        if placed != bool(self.fixed):
            (self.fixed.release if placed else self.fixed.hold)()
        if state == "reckoned" and before != state:
            self.reckoned.append(Spell(0, time))
        elif before == "reckoned" and before != state:
            self.reckoned[-1].end = time

    def _epoch(self, time, clock_error, state):
        rng, truck, firmware = self.rng, self.world.truck.at(time), self.firmware
        step, parked = 1 / firmware["epochs a second"], truck.speed < 0.2
        limit = firmware["parked, wanders by"] if parked else 2
        pull = min(1.0, limit / (math.hypot(*self._error) or 1)) ** step
        self._error = [each * pull + rng.gauss(0, limit / 12) * step**0.5 for each in self._error]
        self._drift = self._drift + 0.01 * truck.speed * step if state == "reckoned" else 0.0
        if state == "reckoned":
            self.reckoned[-1].size = self._drift
        east, north = truck.east + self._error[0] + self._drift, truck.north + self._error[1]
        if self._wild_left and state == "fix":
            east, north = east + self._wild_by[0], north + self._wild_by[1]
            if not self.wild or time - self.wild[-1].end > 1.5:
                self.wild.append(Spell(0, time))
            self.wild[-1].size, self.wild[-1].end = self.wild[-1].size + 1, time
            self._wild_left -= 1
        speed, heading = abs(truck.speed + rng.gauss(0, 0.05)), truck.heading
        if parked:
            speed = min(1.4, abs(rng.gauss(0, limit / 20)))
            heading = rng.uniform(0, 359) if firmware["course when parked"] == "any" else None
        lat, lon = self.world.truck.degrees(east, north)
        return speech.Epoch(time + clock_error, state, lat, lon, speed, heading)

    def _speak(self, epoch, whole):
        if not self.gpsd:
            names = self._whole if whole else self._between
            for sentence in speech.sentences(epoch, names, self.firmware):
                self.cable.send(sentence)
        elif self._watched:
            if self.firmware["reports an epoch"] != "once":
                self.cable.send(speech.tpv(epoch, FIRST, motion=False))
            self._report_in(0.1, speech.tpv(epoch, FIRST))
            if self.second and whole:
                other = epoch._replace(lat=epoch.lat + 1e-5)
                other = other._replace(state="void") if self.second == "blind" else other
                self._report_in(0.2, speech.tpv(other, SECOND))

    def _report_in(self, seconds, report):
        self.world.loop.call_later(seconds, lambda: self._watched and self.cable.send(report))

    def _connected(self):
        self._watched = False
        if self.gpsd:
            greeting = speech.report("VERSION", release="3.22", proto_major=3, proto_minor=14)
            self.world.loop.call_soon(self.cable.send, greeting)

    def _asked(self, data):
        """gpsd listens whether or not the receiver has power."""
        if self.gpsd and data.startswith(b"?WATCH=") and b'"json":true' in data:
            self._watched = True
            paths = [FIRST, SECOND][: 1 + bool(self.second)]
            self.cable.send(speech.report("DEVICES", devices=[{"path": each} for each in paths]))
            self.cable.send(speech.report("WATCH", enable=True, json=True))

    def _sample(self):
        """With no other device to make records, ask what time and place one would get."""
        process = self.world.computer.process

        def ask():
            if process.end is None and process.daemon:
                time, clock, place = process.daemon.stamper.stamp()
                place = place and place.model_dump()
                self.samples.append(Sample(time.timestamp(), clock, place, self.world.now))

        if self.world.computer.recording and process.daemon:
            process._loop.call_soon(ask)

    def check(self, records):
        return Checks(self, records).findings()
