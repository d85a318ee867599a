"""Small asyncio tools."""

import asyncio
import threading
import time
from collections.abc import Callable, Collection, Coroutine
from concurrent.futures import Future
from typing import Any, TypeVar

T = TypeVar("T")

_ROUNDING = 1e-5


def run(main: Coroutine[Any, Any, T]) -> T:
    """Run on uvloop, or on plain asyncio where uvloop has no wheel."""
    try:
        import uvloop
    except ImportError:
        return asyncio.run(main)

    class Loop(uvloop.Loop):
        time = staticmethod(time.monotonic)  # its own is cut to whole milliseconds

    return uvloop.run(main, loop_factory=Loop)


def now() -> float:
    """Monotonic seconds: the time base of every timer and every arrival time."""
    return asyncio.get_running_loop().time()


async def sleep_until(moment: float) -> None:
    await asyncio.sleep(max(0.0, moment - now()))


async def sleep_past(moment: float) -> None:
    """Never wakes early, as uvloop's timers may by more than a millisecond."""
    await sleep_until(moment)
    while moment - now() > _ROUNDING:
        await asyncio.sleep(0.001)


async def forever() -> None:
    await asyncio.get_running_loop().create_future()


async def wait(flag: asyncio.Event, seconds: float | None) -> bool:
    """Wait for a flag; False if the time ran out first."""
    try:
        async with asyncio.timeout(seconds):
            await flag.wait()
    except TimeoutError:
        return flag.is_set()
    return True


async def cancel(tasks: Collection[asyncio.Task[Any]]) -> list[Any]:
    """Cancel tasks and wait for them to end. Returns each one's result or exception."""
    for task in tasks:
        task.cancel()
    return await asyncio.gather(*tasks, return_exceptions=True)


async def race(*jobs: Coroutine[Any, Any, Any]) -> None:
    """Run jobs until the first one ends, then cancel the rest.

    Unlike a TaskGroup, this raises a job's exception as it is, not wrapped in a group.
    """
    tasks = [asyncio.create_task(job) for job in jobs]
    try:
        await asyncio.wait(tasks, return_when=asyncio.FIRST_COMPLETED)
    finally:
        outcomes = await cancel(tasks)
    for outcome in outcomes:
        if isinstance(outcome, Exception):
            raise outcome


async def in_thread(work: Callable[[], T]) -> T:
    """Run something that may block for long, in a thread that does not hold up the exit."""
    outcome: Future[T] = Future()
    outcome.set_running_or_notify_cancel()

    def run() -> None:
        try:
            outcome.set_result(work())
        except Exception as error:
            outcome.set_exception(error)

    threading.Thread(target=run, daemon=True).start()
    return await asyncio.wrap_future(outcome)


class Backoff:
    """Delays that double from `first` up to `longest`."""

    def __init__(self, first: float, longest: float) -> None:
        self._first = self._next = first
        self._longest = longest

    def next(self) -> float:
        delay, self._next = self._next, min(self._next * 2, self._longest)
        return delay

    def reset(self) -> None:
        self._next = self._first
