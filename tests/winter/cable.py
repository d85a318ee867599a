"""The line between a device and the computer. Bytes take their time, and things go wrong.

Noise damages a write only in ways that every protocol's checksum can tell: no gateway could be
blamed for believing a frame that is whole and wrong.
"""

import asyncio
from dataclasses import dataclass

from gateway.errors import LinkError
from gateway.links.base import BufferedLink
from tests.winter.switch import Switch


@dataclass
class Delivery:
    arrives: float
    """When its last byte does."""
    intact: bool = False
    """Set then, if a running gateway got it as it was sent."""


class _Direction:
    def __init__(self):
        self.free_at = 0.0
        self.generation = 0
        """Rises when the sender stops dead, so that what it had queued is never sent."""


class Cable:
    def __init__(self, world, rng, receive, tcp=False):
        self.baud = 9600
        """Of the device's end. Over TCP it only sets the pace."""
        self.tcp = tcp
        self.latency = rng.choice([0.001, 0.001, 0.016, 0.04])
        """Of the adapter, each way."""
        self.echo = False
        """Whether the gateway hears its own bytes, as on two wires."""
        self.plugged = Switch(world, self._plugged)
        self.clean = Switch(world)
        """Off during a burst of noise."""
        self.open = Switch(world, on=False)
        """On while a gateway that is awake has the port open."""
        self._world, self._rng, self._receive = world, rng, receive
        self._up, self._down = _Direction(), _Direction()
        self._end = None
        self._noise = 0.0

    def send(self, data, delay=0.0):
        """From the device, after whatever it is still sending. `delay` holds it up on the way."""
        start, end = self._occupy(self._up, data, self.baud)
        delivery = Delivery(end + self.latency + delay)
        heard = self._through_noise(data)
        whole, generation = heard == data, self._up.generation
        cut = self._rng.randrange(len(heard)) if heard and self._rng.random() < 0.1 else 0
        state = {"whole": whole, "end": None}

        def arrive(piece, last):
            got = generation == self._up.generation and self._deliver(piece, rate)
            state["whole"] &= got and state["end"] in (None, self._end)
            state["end"] = self._end
            delivery.intact = last and state["whole"]

        rate, call_at = self.baud, self._world.loop.call_at
        if cut:
            early = (end - start) * (1 - cut / len(heard))
            call_at(delivery.arrives - early, arrive, heard[:cut], False)
        call_at(delivery.arrives, arrive, heard[cut:], True)
        return delivery

    async def drain(self):
        """Wait until the device's last byte has left."""
        await asyncio.sleep(max(0.0, self._up.free_at - self._world.now))

    def hush(self):
        """The device has lost its power."""
        self._up.generation += 1
        self._up.free_at = 0.0

    async def noise_for(self, seconds):
        self._noise = self._rng.choice([0.2, 0.6, 1.0])
        await self.clean.off_for(seconds)

    def damage(self, data):
        """What noise makes of one write. A device may put its own in place of this."""
        rng = self._rng
        junk = bytes(rng.choice(b"\x00\x80\x9c\xc3\xf8\xfe") for _ in range(rng.randint(1, 9)))
        flipped = bytearray(data)
        flipped[rng.randrange(len(data))] ^= 1 << rng.randrange(8)
        torn = data[: rng.randrange(len(data))]
        return rng.choice([bytes(flipped), bytes(flipped), torn, junk, junk + data, b""])

    def connect(self, settings, loop):
        if not self.plugged:
            raise LinkError(f"{settings.port} is not there")
        self.disconnect(self._end)
        self._end = _End(self, loop, None if self.tcp else settings.baud)
        self.open.release()
        return self._end

    def disconnect(self, end=None, reason=None):
        """Without a reason the gateway is not told, as when a TCP connection is left half open."""
        if self._end and end in (None, self._end):
            if reason:
                self._end.loop.call_soon(self._end.lose, reason)
            self._end = None
            self.open.hold()

    def carry(self, end, data):
        """From the gateway. Returns when the last byte will have left."""
        if end is not self._end:
            return 0.0
        rate = end.baud or self.baud
        _, left = self._occupy(self._down, data, rate)
        heard, call_at = self._through_noise(data), self._world.loop.call_at
        call_at(left + self.latency, lambda: self._receive(self._at_rate(heard, rate, self.baud)))
        if self.echo:
            call_at(left + self.latency, self._deliver, heard, rate)
        return left

    def _plugged(self, plugged):
        if not plugged:
            half_open = self.tcp and self._rng.random() < 0.5
            self.disconnect(reason=None if half_open else "the port has gone")

    def _occupy(self, direction, data, baud):
        start = max(self._world.now, direction.free_at)
        direction.free_at = start + len(data) * 10 / baud
        return start, direction.free_at

    def _through_noise(self, data):
        noisy = data and not self.clean and self._rng.random() < self._noise
        return self.damage(data) if noisy else data

    def _deliver(self, data, rate):
        end = self._end
        if not (end and self.open):
            return False
        heard = self._at_rate(data, rate, end.baud or rate)
        if heard:
            end.loop.call_soon(end.deliver, heard)
        return heard == data

    def _at_rate(self, data, sent_at, read_at):
        if sent_at == read_at:
            return data
        count = max(1, min(2 * len(data), len(data) * read_at // sent_at))
        return bytes(self._rng.choices(b"\x00\x80\xe0\xf8\xfe\x78\x9e", k=count))


class _End(BufferedLink):
    def __init__(self, cable, loop, baud):
        super().__init__()
        self.baud, self.loop, self._cable = baud, loop, cable
        self._sent_at = 0.0

    def write(self, data):
        if data:
            self._sent_at = self._cable.carry(self, data)

    async def set_baud(self, baud):
        await asyncio.sleep(max(0.0, self._sent_at - self.loop.crystal.true_time(self.loop.time())))
        await super().set_baud(baud)

    def close(self):
        self._cable.disconnect(self)
