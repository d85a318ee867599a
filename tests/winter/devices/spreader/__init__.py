"""A Clear Roads spreader: its controller, the driver who works it, and what befalls them."""

import asyncio
import contextlib
from typing import NamedTuple

from tests.winter.cable import Delivery
from tests.winter.device import Device
from tests.winter.devices.spreader.checks import Audit
from tests.winter.devices.spreader.controller import Box, Controller
from tests.winter.devices.spreader.hopper import Hopper
from tests.winter.switch import Switch

POUND, MILE = 0.45359237, 1.609344  # in kg and km
FASTEST = 7.5  # kg/s, at 300 kg/km and 25 m/s
IDLE_POLL = 15  # seconds of quiet after which the manual says that the gateway asks
EXTRAS = {"Spinner": ("INT", 99), "Blast": ("BOOL", 1), "Material": ("STRING", 16)}
NEVER_FITTED = {"WingAngle": ("INT", 90), "GroundSpeed": ("FLOAT", 99)}


class Copy(NamedTuple):
    """One try at sending a line."""

    delivery: Delivery
    vanished: bool
    """Noise left no byte of it."""


class Spreader(Device):
    name = "spreader"

    def __init__(self, world):
        super().__init__(world)
        rng = self.rng
        self.has_roles = rng.random() > 0.1
        self.sent, self.calls, self.polled, self.configured = [], [], [], []
        """Every string, each unasked %CR_SPDR, and when it was sent each %P and each %VH."""
        self.hearing = Switch(world)
        self.wild_total = None
        self.had_a_twin = False
        """Whether a spare has had the serial number of the controller before it."""
        self._pounds = self.choose("unit", "kg", "lb") == "lb"
        self._unit_kg = POUND if self._pounds else 1.0
        number = self.choose("numbers", "INT", "INT", "FLOAT")
        size = self.choose("size of the total", 9999, 65535, 999_999)
        self.gauges = {"SolidRate": (number, 9999), "SolidTotal": (number, size)}
        self.gauges |= EXTRAS | NEVER_FITTED
        self._settings = self._configure()
        self._hopper = Hopper(world.truck)
        self._panel = {"SolidRate": 0, "Spinner": 0, "Blast": False, "Material": "SALT"}
        self._controller = None
        self._traps, self._fates = {}, []
        self._install(f"{rng.randrange(10**8):08}")
        self._noise, self.cable.damage = self.cable.damage, self._damage
        self._carry, self.cable.carry = self.cable.carry, self._note_request
        self._vanished = False

    def used_kg(self, time):
        """All that was spread up to a true time, whatever the controllers' totals did."""
        return self._hopper.sums(time)[0]

    def spreading_m(self, start, end):
        """The metres driven with the rate above zero."""
        return self._hopper.sums(end)[1] - self._hopper.sums(start)[1]

    def settings(self):
        return self._settings

    def _configure(self):
        rng, choose = self.rng, self.choose
        every = choose("interval of the total", 0, 10, 10, 50, -1)
        poll = choose("poll", None, None, None, 5, 20)
        lag = 3 + (min(poll or IDLE_POLL, IDLE_POLL + 1) if every < 0 else 0)
        self.grain_kg = max(every, 1) * self._unit_kg + lag * FASTEST
        """The most by which the last total that was reported lags the truth, with all well."""
        others = rng.sample([*EXTRAS, *NEVER_FITTED], rng.randint(0, 3))
        names = rng.sample(["SolidRate", "SolidTotal", *others], 2 + len(others))
        self._wanted = {name: every if name == "SolidTotal" else 0 for name in names}
        rate_unit, unit = ("lb/mi", "lb") if self._pounds else ("kg/km", "kg")
        roles = {
            "SolidRate": {"role": "solid_rate", "unit": rate_unit},
            "SolidTotal": {"role": "solid_total", "unit": unit},
        }
        parameters = [
            {"name": name, "type": self.gauges[name][0], "interval": every, **roles.get(name, {})}
            for name, every in self._wanted.items()
        ]
        self.firmware["parameters"] = ",".join(names) if self.has_roles else None
        return {
            "driver": "clearroads",
            "max_baud": choose("max_baud", 115_200, 115_200, 38_400, 19_200),
            **({"parameters": parameters} if self.has_roles else {}),
            **({"poll": f"{poll}s"} if poll else {}),
        }

    def _install(self, serial):
        rng, choose = self.rng, self.choose
        choose("answers in s", 0.005, 0.005, 0.05, 0.3, 0.9, 0.9, 2.2)
        choose("boots in s", 0.5, 3, 8)
        choose("highest rate", 19_200, 57_600, 115_200, 115_200)
        choose("skips noise before a line", True, False)
        choose("lower-case CRC", False, False, True)
        choose("repeats its call", False, False, False, True)
        choose("a call ends the session", True, False)
        choose("layout at", "each call", "power-up")
        choose("pause before the layout in s", 0, 0, 0.5, 3)
        choose("insists on its layout", True, False)
        choose("counts", "all lines", "available fields")
        choose("first number", 0, 1)
        choose("a missing field", "has no number", "has only a number", "stays empty")
        choose("waits for ACK in s", 1, 1, 2, 5, 10, 30)
        choose("after three tries", "goes on", "goes on", "waits for a call", "starts again")
        choose("a whole string follows a lost one", False, False, True)
        choose("memory", "is lacking", "is sent first", "is sent first", "is sent at any time")
        choose("stores whole strings", True, False)
        choose("%PH", "is answered as asked", "leaves out what it can", "counts as reported")
        choose("says %PD_SPDR", True, True, False)
        choose("totals of 0 while booting", 0, 0, 1, 2)
        lacks = (*NEVER_FITTED, *rng.sample(list(EXTRAS), rng.choice([0, 0, 1])))
        names = list(self._wanted) if rng.random() < 0.7 else ["SolidTotal", "SolidRate", "Spinner"]
        rng.shuffle(names)
        size = self.gauges["SolidTotal"][1]
        total = rng.choice([0, rng.uniform(0, size), rng.uniform(0, size), size - 150])
        offset = total - self.used_kg(self.world.now) / self._unit_kg
        self.box = Box(serial, {name: self._wanted.get(name, 0) for name in names}, lacks, offset)

    def swap(self):
        known = self.box.serial
        self._install(self.rng.choice([*[f"{self.rng.randrange(10**8):08}"] * 8, known, ""]))
        self.had_a_twin |= self.box.serial == known != ""

    def values(self):
        kind, size = self.gauges["SolidTotal"]
        total = self.box.total_offset + self.used_kg(self.world.now) / self._unit_kg
        total = max(0.0, total) % (size + 1)
        total = int(total) if kind == "INT" else min(size, int(total * 10) / 10)
        return {**self._panel, "SolidTotal": total}

    async def run(self):
        self._controller = Controller(self)
        await asyncio.gather(self._controller.run(), self._operate())

    async def _operate(self):
        rng = self.rng
        await asyncio.sleep(self.firmware["boots in s"] + rng.uniform(2, 10))
        while True:
            self._set_rate(rng.choice([0, 0, 30, 70, 110, 180, 250, 300]))
            name, *settings = rng.choice(
                [("Spinner", 0, 3, 5, 8), ("Blast", True, False), ("Material", "SALT", "MIX 3:1")]
            )
            self._panel[name] = rng.choice(settings)
            await asyncio.sleep(rng.uniform(8, 70))

    def _set_rate(self, kg_per_km):
        per_unit = POUND / MILE if self._pounds else 1.0
        self._panel["SolidRate"] = shown = int(kg_per_km / per_unit)
        self._hopper.set_rate(self.world.now, shown * per_unit)

    def _powered(self, on):
        self._controller = None
        self._set_rate(0)
        super()._powered(on)

    def receive(self, data):
        if self._controller and self.hearing:
            self._controller.receive(data)

    def transmit(self, data, sent):
        """Puts a line on the cable. A string meets the next of the fates that a trap has set."""
        fate = self._fates.pop(0) if sent and self._fates else None
        if fate == "bad CRC":
            data = data[:9] + bytes([data[9] ^ 4]) + data[10:]
        elif fate == "noise":
            data = b"\xf8\x80\x00\xfe" + self.rng.choice([b"", b"\r\n"])
        elif fate == "unheard":
            self.world.start(self.hearing.off_for(0.9))
        self._vanished = False
        return Copy(self.cable.send(data), self._vanished)

    def _note_request(self, end, data):
        if data == b"%P\r\n":
            self.polled.append(self.world.now)
        elif data.startswith(b"%VH"):
            self.configured.append(self.world.now)
        return self._carry(end, data)

    def _damage(self, data):
        heard = self._noise(data)
        self._vanished = not heard.strip(b"\r\n")
        return heard

    def reach(self, moment):
        if fates := self._traps.pop(moment, None):
            self.tell(f"at {moment}, the three tries are: {', '.join(fates)}")
            self._fates = list(fates)

    @contextlib.contextmanager
    def _trap(self, moment, *fates):
        self._traps[moment] = self.rng.choice(fates)
        yield
        self._traps.pop(moment, None)
        self._fates = []

    def key_off(self):
        self.world.start(self._switch_off())

    async def _switch_off(self):
        if self._controller and self.firmware["says %PD_SPDR"]:
            self._controller.say_goodbye()
        await asyncio.sleep(0.2)
        self.power.hold()

    def mishaps(self):
        return [
            *super().mishaps(),
            self.be_switched_off,
            self.come_back_unheard,
            self.lose_a_string,
            self.lose_a_layout,
            self.go_deaf,
            self.have_total_reset,
            self.report_wildly,
            self.be_polled_by_hand,
        ]

    async def be_switched_off(self, seconds):
        self.tell(f"is switched off for {seconds:.0f} s")
        await self._switch_off()
        await asyncio.sleep(seconds)
        self.power.release()

    async def come_back_unheard(self, seconds):
        off = self.world.start(self.be_switched_off(max(2, seconds / 2)))
        await asyncio.sleep(1)
        await self.lose_adapter(seconds / 2 + 12)
        await off

    async def lose_a_string(self, seconds):
        bad, noise = "bad CRC", "noise"
        with self._trap("a rate of 0", (bad, bad, noise), (noise,) * 3, (bad,) * 3, (bad, noise)):
            for rate, wait in ((250, 3), (0, max(seconds, 25))):
                if self.power:
                    self._set_rate(rate)
                await asyncio.sleep(wait)

    async def lose_a_layout(self, seconds):
        bad, noise, unheard = "bad CRC", "noise", "unheard"
        fates = (bad,) * 3, (bad,) * 3, (bad, bad, noise), (unheard,) * 3, (unheard, noise, noise)
        with self._trap("the end of a layout", *fates, (bad, bad, unheard), (bad, unheard)):
            await self.be_swapped(seconds / 3)
            await asyncio.sleep(45)

    async def go_deaf(self, seconds):
        self.tell(f"hears nothing for {seconds / 3:.0f} s")
        await self.hearing.off_for(seconds / 3)

    async def have_total_reset(self, seconds):
        if self.power:
            self.tell(f"the driver resets its total, which was {self.values()['SolidTotal']}")
            self.box.total_offset = -self.used_kg(self.world.now) / self._unit_kg

    async def report_wildly(self, seconds):
        self.wild_total = self.rng.choice([4_294_967_295, 4_294_967_295, 2_147_483_647, -1])
        self.tell(f"will say once that its total is {self.wild_total}")

    async def be_polled_by_hand(self, seconds):
        names = self.rng.sample([*self._panel, "SolidTotal", "WingAngle"], self.rng.randint(1, 4))
        custom = ",".join(f"{name}:{self.gauges[name][0]}" for name in names)
        command, arguments = self.rng.choice(
            [
                *[("poll-custom", {"parameters": custom})] * 3,
                ("poll-fields", {"names": "SolidRate"}),
            ]
        )
        process = self.world.computer.process
        if process and process.daemon:
            self.tell(f"someone sends it {command} {arguments}")
            process.send(self.name, command, arguments)
        await asyncio.sleep(5)

    def check(self, records):
        return Audit(self, records).findings()
