"""Something that is on unless a mishap holds it off. Mishaps overlap, so the holds are counted."""

import asyncio
import bisect
import contextlib


class Switch:
    def __init__(self, world, changed=lambda on: None, on=True):
        self._world, self._changed = world, changed
        self._holds = 0 if on else 1
        self._on_at_first = on
        self.changes = []
        """The true time of each."""

    def __bool__(self):
        return not self._holds

    def hold(self):
        self._holds += 1
        if self._holds == 1:
            self._flip()

    def release(self):
        self._holds -= 1
        if not self._holds:
            self._flip()

    @contextlib.contextmanager
    def held(self):
        self.hold()
        try:
            yield
        finally:
            self.release()

    async def off_for(self, seconds):
        with self.held():
            await asyncio.sleep(seconds)

    def was_on(self, start, end=None):
        """Whether it was on at a moment, or all through a span."""
        first = bisect.bisect_right(self.changes, start)
        last = bisect.bisect_right(self.changes, start if end is None else end)
        return first == last and self._on_at_first == (first % 2 == 0)

    def _flip(self):
        self.changes.append(self._world.now)
        self._changed(bool(self))
