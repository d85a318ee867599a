"""A Clear Roads controller's firmware, from one power-up until the power goes.

It sends one string at a time, and tries each three times. What it does after that, what an empty
field is measured against, and when it sends its memory are among the things that a seed picks.
Every string is noted as a `Sent`, with the values that stood behind it.
"""

import asyncio
import binascii
import math
from collections import deque
from dataclasses import dataclass, field

BASE_RATE = 19_200
TRIES = 3  # G.1.7
RATE_TRIAL = 30.0  # C.1.9
MEMORY = 150  # strings; the oldest make way


@dataclass
class Box:
    """One controller, with what it keeps through a night."""

    serial: str
    layout: dict[str, int]
    """Each parameter that was asked for, in order, with its interval."""
    lacks: tuple[str, ...]
    total_offset: float
    memory: deque = field(default_factory=lambda: deque(maxlen=MEMORY))


@dataclass
class Sent:
    prefix: str
    text: str
    serial: str
    held: dict | None = None
    """The value of every field when a data string was made, by name."""
    custom: bool = False
    """Whether it answers %PH."""
    copies: list = field(default_factory=list)
    acknowledged: float | None = None
    given_up: float | None = None


def checksum(text):
    return f"{binascii.crc_hqx(text.encode(), 0xFFFF):04X}"


class Controller:
    def __init__(self, device):
        self._device, self._world, self._cable = device, device.world, device.cable
        self._box, self._firmware = device.box, device.firmware
        self._delay = device.firmware["answers in s"]
        self._listening = self._linked = self._holding = self._called = False
        self._layout_due = True
        self._requested = None
        self._polls = deque(maxlen=4)
        self._reported = {}
        self._zeros = device.firmware["totals of 0 while booting"]
        self._trial_ends = math.inf
        self._next_look = self._next_call = 0.0
        self._heard = b""
        self._requests = asyncio.Queue()
        self._answer = None
        self._wake = asyncio.Event()

    async def run(self):
        self._cable.baud = BASE_RATE
        await asyncio.sleep(self._firmware["boots in s"])
        self._listening = True
        self._announce()
        await asyncio.gather(self._serve(), self._speak())

    def say_goodbye(self):
        if self._listening:
            self._say("%PD_SPDR")
        self._listening = self._linked = False

    def receive(self, data):
        *lines, self._heard = (self._heard + data).split(b"\r\n")
        for line in (each.decode("latin-1") for each in lines if self._listening):
            if self._firmware["skips noise before a line"]:
                line = line[-3:] if line[-3:] in ("ACK", "NAK") else line[max(0, line.rfind("%")) :]
            if line not in ("ACK", "NAK"):
                self._requests.put_nowait((self._world.now + self._delay, line))
            elif self._answer and not self._answer.done():
                self._answer.set_result(line)

    async def _serve(self):
        while True:
            due, line = await self._requests.get()
            await asyncio.sleep(due - self._world.now)
            if self._listening:
                await self._obey(line)
                self._wake.set()

    async def _obey(self, line):
        word, _, rest = line.partition("|")
        if line == "%CR_AVL":
            self._called = True
            self._linked &= not self._firmware["a call ends the session"]
            self._say("%CR_SPDR")
        elif line == "%CR_CONNECT":
            self._say("%CR_ACK")
            self._layout_due |= self._called and self._firmware["layout at"] == "each call"
            self._linked, self._called, self._trial_ends = True, False, math.inf
        elif not self._linked:
            pass
        elif line == "%CR_GMBR":
            self._say(f"%CR_MBR|{self._firmware['highest rate']}")
        elif word == "%CR_SBR" and rest in ("19200", "38400", "57600", "115200"):
            self._say("%CR_ACK")
            self._linked, self._trial_ends = False, self._world.now + RATE_TRIAL
            await self._cable.drain()
            self._cable.baud = int(rest)
        elif word in ("%VH", "%PH"):
            self._take_checked(word, rest)
        elif line == "%P" or (line[:2] == "%E" and line[2:].isdecimal()):
            self._polls.append(line[2:])
        elif line in ("%COM_OUT", "%COM_IN"):
            self._say("%ACK")
            self._holding = line == "%COM_OUT"

    def _take_checked(self, word, rest):
        crc, _, text = rest.partition("|")
        fields = text.split("|")
        if crc.upper() != checksum(text):
            self._say("NAK")
        elif word == "%PH":
            self._polls.append(fields[::3])
        else:
            self._say("ACK")
            self._requested = dict(zip(fields[::3], map(int, fields[2::3]), strict=True))

    async def _speak(self):
        while True:
            self._wake.clear()
            if not (self._linked and not self._holding and await self._send_next()):
                self._bide()
                alarm = self._world.loop.call_at(self._next_look, self._wake.set)
                await self._wake.wait()
                alarm.cancel()

    def _bide(self):
        now = self._world.now
        if now >= self._trial_ends:
            self._trial_ends, self._cable.baud = math.inf, BASE_RATE
        if not self._linked and now >= self._next_call and self._firmware["repeats its call"]:
            self._announce()
        if (self._holding or not self._linked) and (made := self._look()):
            self._keep(made)

    async def _send_next(self):
        """One thing, the most urgent. False if there was nothing."""
        memory, first = self._box.memory, self._firmware["memory"] == "is sent first"
        if self._layout_due:
            await asyncio.sleep(self._firmware["pause before the layout in s"])
            if self._linked:
                whole = await self._send_layout(self._box.layout)
                tried = len(self._device.sent[-1].copies) == TRIES
                gives_up = tried and not self._firmware["insists on its layout"]
                self._layout_due = not (whole or gives_up)
        elif memory and (first or self._requested):  # D.3.2
            await self._send_stored()
        elif self._requested:
            requested, self._requested = self._requested, None
            if await self._send_layout(requested, answers=True):
                self._box.layout, self._reported = requested, {}
        elif self._polls:
            await self._send_live(self._answer_poll(self._polls.popleft()))
        elif made := self._look():
            await self._send_live(made)
        elif memory and self._device.rng.random() < 0.5:
            await self._send_stored()
        else:
            return False
        return True

    async def _send_layout(self, layout, answers=False):
        box, firmware, gauges = self._box, self._firmware, self._device.gauges
        available = [name for name in layout if name not in box.lacks]
        count = len(layout if firmware["counts"] == "all lines" else available)
        numbered = available if firmware["a missing field"] == "has no number" else list(layout)
        lines = [("%EH", f"WIN|SALTER-9|{box.serial}|FW-2.04.11|{count}")]
        for name, interval in layout.items():
            if name in available:
                number = numbered.index(name) + firmware["first number"]
                kind, size = gauges[name]
                lines.append(("%EI", f"{number}|{name}|{kind}|{size}|{interval}"))
            else:
                lines.append(("%EU", name))
        for index, (prefix, text) in enumerate(lines, 1):
            await asyncio.sleep(self._delay)
            if answers and index == len(lines):
                self._device.reach("the end of a layout")
            if not await self._deliver(Sent(prefix, text, box.serial)):
                self._lose_contact()
                return False
        return True

    async def _send_live(self, made):
        if made.custom:
            await self._deliver(made)
            return
        if made.held.get("SolidRate") == 0:
            self._device.reach("a rate of 0")
        if not await self._deliver(made):
            self._keep(made)
            self._lose_contact()

    async def _send_stored(self):
        await asyncio.sleep(min(self._delay, 0.1))
        text, held = self._box.memory[0]
        if await self._deliver(Sent("%EB", text, self._box.serial, held)):
            self._box.memory.popleft()
        else:
            self._lose_contact()

    async def _deliver(self, sent):
        crc = checksum(sent.text)
        crc = crc.lower() if self._firmware["lower-case CRC"] else crc
        self._device.sent.append(sent)
        for _ in range(TRIES):
            if not self._linked:
                break
            self._answer = answer = self._world.loop.create_future()
            sent.copies.append(self._say(f"{sent.prefix}|{crc}|{sent.text}", sent))
            await asyncio.wait([answer], timeout=self._firmware["waits for ACK in s"])
            self._answer = None
            if answer.done() and answer.result() == "ACK":
                sent.acknowledged = self._world.now
                return True
        sent.given_up = self._world.now
        return False

    def _lose_contact(self):
        what = self._firmware["after three tries"]
        if self._linked and what != "goes on":
            self._linked = False
            if what == "starts again":
                self._cable.baud = BASE_RATE
                self._announce()

    def _keep(self, made):
        if self._firmware["memory"] != "is lacking":
            whole = self._firmware["stores whole strings"]
            text = self._text(made.held, made.held) if whole else made.text
            self._box.memory.append((text, made.held))
        if self._firmware["a whole string follows a lost one"]:
            self._reported = {}

    def _look(self):
        """Once a second: a string, if anything calls for one (F.1.5)."""
        if self._world.now < self._next_look - 1e-3:
            return None
        self._next_look = self._world.now + 1
        held, layout = self._held(), self._box.layout
        if self._reported and not any(self._triggers(name, held[name]) for name in held):
            return None
        news = [n for n in held if layout[n] < 0 or held[n] != self._reported.get(n)]
        return self._make(held, news)

    def _triggers(self, name, value):
        interval, last = self._box.layout[name], self._reported.get(name)
        if interval <= 0 or last is None:
            return interval >= 0 and value != last
        return abs(value - last) >= interval

    def _answer_poll(self, asked):
        if isinstance(asked, list):
            values = self._device.values()
            held = {name: values[name] for name in asked if name not in self._box.lacks}
            if self._firmware["%PH"] == "counts as reported":
                self._reported |= {name: held[name] for name in held if name in self._reported}
            names = held if self._firmware["%PH"] == "leaves out what it can" else asked
            text = "|".join(_written(held.get(name, "")) for name in names)
            return Sent("%ST", text, self._box.serial, held, custom=True)
        held, slots = self._held(), self._slots()
        bits = zip(slots, asked or "1" * len(slots), strict=False)
        return self._make(held, [name for name, bit in bits if bit == "1" and name in held])

    def _make(self, held, names):
        self._reported |= {name: held[name] for name in names}
        self._zeros = max(0, self._zeros - 1)
        if "SolidTotal" in names:
            self._device.wild_total = None
        return Sent("%ST", self._text(held, names), self._box.serial, held)

    def _held(self):
        values = self._device.values()
        if self._zeros or self._device.wild_total:
            values["SolidTotal"] = self._device.wild_total or 0
        return {name: values[name] for name in self._box.layout if name not in self._box.lacks}

    def _slots(self):
        gaps = self._firmware["a missing field"] == "stays empty"
        return [name for name in self._box.layout if gaps or name not in self._box.lacks]

    def _text(self, held, names):
        return "|".join(_written(held[name]) if name in names else "" for name in self._slots())

    def _announce(self):
        self._next_call = self._world.now + 10
        if self._listening and self._trial_ends == math.inf:
            self._device.calls.append(self._say("%CR_SPDR"))

    def _say(self, line, sent=None):
        return self._device.transmit(f"{line}\r\n".encode(), sent)


def _written(value):
    return str(int(value) if isinstance(value, bool) else value)
