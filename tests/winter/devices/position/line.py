"""A cable with a buffer on the way, in which bytes can be held up. They keep their order."""

import math

from tests.winter.cable import Cable


class Line(Cable):
    def __init__(self, world, rng, receive, connected):
        super().__init__(world, rng, receive)
        self.delays, self.bunches = [], []
        """In seconds, of each mishap that is under way."""
        self._connected = connected
        self._empty_at = 0.0

    def connect(self, settings, loop):
        end = super().connect(settings, loop)
        self._connected()
        return end

    def _deliver(self, data, rate):
        now = self._world.now
        due = now + max(self.delays, default=0)
        if self.bunches:
            due = math.ceil(due / max(self.bunches)) * max(self.bunches)
        if due <= now and self._empty_at < now:
            return super()._deliver(data, rate)
        self._empty_at = max(due, self._empty_at)
        self._world.loop.call_at(self._empty_at, super()._deliver, data, rate)
        return True
