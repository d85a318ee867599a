"""Event loops in virtual time, which run the same way on any machine.

The world has one loop, and each run of the daemon another. A daemon's loop goes by its computer's
crystal, which drifts, and stands still while the computer sleeps. The scheduler always runs the
loop whose next timer comes first in true time. Nothing here waits, or touches a thread or a socket.
"""

import asyncio
import contextvars
import heapq
import itertools
import math
from collections import deque

SPIN_LIMIT = 1_000_000  # callbacks of one loop without any time passing


class Crystal:
    """Counts seconds from `start`, at `rate` times the true pace, except while it is stopped."""

    def __init__(self, scheduler, start, rate=1.0):
        self.running = True
        self._scheduler, self._rate = scheduler, rate
        self._count, self._since = start, scheduler.now

    def read(self):
        return self._count + self.running * (self._scheduler.now - self._since) * self._rate

    def true_time(self, reading):
        """When it shows this reading, if it is not stopped before."""
        return self._since + (reading - self._count) / self._rate

    def run(self, running):
        self._count, self._since, self.running = self.read(), self._scheduler.now, running


class Call:
    __slots__ = ("arguments", "callback", "context", "due")

    def __init__(self, callback, arguments, context, due=None):
        self.callback, self.arguments, self.due = callback, arguments, due
        self.context = contextvars.copy_context() if context is None else context

    def cancel(self):
        self.callback = self.arguments = None

    def cancelled(self):
        return self.callback is None

    def when(self):
        return self.due


class Loop(asyncio.AbstractEventLoop):
    def __init__(self, crystal):
        self.crystal = crystal
        self.tasks = {}
        """Those that have not ended, in the order of their making."""
        self._ready, self._timers = deque(), []
        self._order = itertools.count()
        self._reached = -math.inf  # so that rounding never shows a timer an earlier time

    def time(self):
        return max(self._reached, self.crystal.read())

    def call_soon(self, callback, *arguments, context=None):
        self._ready.append(call := Call(callback, arguments, context))
        return call

    call_soon_threadsafe = call_soon

    def call_at(self, when, callback, *arguments, context=None):
        call = Call(callback, arguments, context, when)
        heapq.heappush(self._timers, (when, next(self._order), call))
        return call

    def call_later(self, delay, callback, *arguments, context=None):
        return self.call_at(self.time() + delay, callback, *arguments, context=context)

    def create_future(self):
        return asyncio.Future(loop=self)

    def create_task(self, coroutine, **options):
        task = asyncio.Task(coroutine, loop=self, **options)
        self.tasks[task] = None
        task.add_done_callback(self.tasks.pop)
        return task

    def run_in_executor(self, executor, work, *arguments):
        outcome = self.create_future()
        if executor:
            executor.submit(outcome, work, arguments)
        else:
            outcome.set_result(work(*arguments))
        return outcome

    def get_debug(self):
        return False

    def is_closed(self):
        return False

    def call_exception_handler(self, context):
        """Only told of failures that nobody fetched, whenever the collector finds them."""

    def next_due(self, now):
        """The true time at which there is something to do."""
        if not self.crystal.running:
            return math.inf
        if self._ready:
            return now
        while self._timers and self._timers[0][2].callback is None:
            heapq.heappop(self._timers)
        return self.crystal.true_time(self._timers[0][0]) if self._timers else math.inf

    def step(self):
        """Do what is ready, or else the next timer, and all that follows from it at once."""
        if not self._ready:
            when, _, call = heapq.heappop(self._timers)
            self._reached = max(self._reached, when)
            self._ready.append(call)
        outer = asyncio._get_running_loop()
        asyncio._set_running_loop(self)
        try:
            for _ in range(SPIN_LIMIT):
                if not self._ready:
                    return
                call = self._ready.popleft()
                if call.callback:
                    call.context.run(call.callback, *call.arguments)
            raise RuntimeError("a task spins without waiting")
        finally:
            asyncio._set_running_loop(outer)

    def abandon(self):
        """Cancel every task and let it unwind, in no time at all."""
        self.crystal = Crystal(Scheduler(0.0), self.time())
        for task in list(self.tasks):
            task.cancel()
        while self.tasks and self.next_due(0.0) < math.inf:
            self.step()


class Scheduler:
    def __init__(self, start):
        self.now = start
        """True time, in Unix seconds."""
        self.loops = []

    def run(self, loop, coroutine):
        main = loop.create_task(coroutine)
        while not main.done():
            first, soonest = None, math.inf
            for each in self.loops:
                if (due := each.next_due(self.now)) < soonest:
                    first, soonest = each, due
            self.now = max(self.now, soonest)
            first.step()
        return main.result()
