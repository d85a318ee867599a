"""Keeps the machine out of tests in virtual time, so that they run alike on all.

There are four ways in, and each is closed here:

- A limit on real time. pytest-timeout raises its failure inside whichever task is running, and
  asyncio keeps that as the task's result. So on a slow machine a simulator or a driver dies, and
  the test goes on to fail for some other reason. The limit here is on turns of the event loop.
- Threads: virtual time runs on while one works, as far as the machine allows. Their work is done in
  line, and to start one is an error.
- Chance, which is seeded.
- The resolution of the machine's clock, by which asyncio runs timers early.
"""

import asyncio
import random
import secrets
import signal
import threading
from concurrent.futures import Executor, Future

from gateway import tasks
from gateway.daemon.worker import Worker

TURNS = 5_000_000  # several minutes' worth
LONG_TURNS = 30_000_000  # for one that is marked `long`
BACKSTOP = 3600  # real seconds, for code that never returns to the event loop
RESOLUTION = 1e-9


class Endless(SystemExit):
    """A SystemExit, because asyncio lets no other failure out of a task at once."""


class InLine(Executor):
    def submit(self, work, *arguments):
        future = Future()
        try:
            future.set_result(work(*arguments))
        except Exception as error:
            future.set_exception(error)
        return future


def isolate(monkeypatch, turns=TURNS):
    loop, in_line, rng = asyncio.BaseEventLoop, InLine(), random.Random(0)
    run_once, run_in_executor, make_worker = loop._run_once, loop.run_in_executor, Worker.__init__

    def counted_turn(self):
        nonlocal turns
        self._clock_resolution, turns = RESOLUTION, turns - 1
        if not turns:  # only once, so that the tasks can still be cancelled
            raise Endless(f"the test has not ended after {self.time():.0f} s of virtual time")
        run_once(self)

    def without_threads(self, executor, *job):
        return run_in_executor(self, executor or in_line, *job)

    def refuse(thread):
        raise AssertionError(f"{thread.name} would run in real time")

    monkeypatch.setattr(loop, "_run_once", counted_turn)
    monkeypatch.setattr(loop, "run_in_executor", without_threads)
    monkeypatch.setattr(tasks, "in_thread", asyncio.to_thread)
    monkeypatch.setattr(Worker, "__init__", lambda self, by=None: make_worker(self, by or in_line))
    monkeypatch.setattr(threading.Thread, "start", refuse)
    monkeypatch.setattr(secrets, "token_hex", lambda size: rng.randbytes(size).hex())
    random.seed(0)


def set_backstop(item):
    """In place of pytest-timeout's timer, which calls `cancel_timeout` when the test is over."""

    def ring(number, frame):
        raise Endless(f"the test has not ended after {BACKSTOP} s of real time")

    def cancel():
        signal.setitimer(signal.ITIMER_REAL, 0)
        signal.signal(signal.SIGALRM, signal.SIG_DFL)

    item.cancel_timeout = cancel
    signal.signal(signal.SIGALRM, ring)
    signal.setitimer(signal.ITIMER_REAL, BACKSTOP)
