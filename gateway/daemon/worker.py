"""The thread on which the spool is used."""

import asyncio
import functools
import queue
import threading
from collections.abc import Callable
from concurrent.futures import Executor
from typing import Any, TypeVar

T = TypeVar("T")

_Job = tuple[asyncio.Future[Any], Callable[..., Any], tuple[Any, ...]]


class Worker:
    """Does its jobs in order, and does not hold up the exit.

    A ThreadPoolExecutor would do, but each commit would pay for its locks and its second future.
    """

    def __init__(self, executor: Executor | None = None) -> None:
        """An executor, if one is given, does the work in place of the thread."""
        self._executor = executor
        self._jobs: queue.SimpleQueue[_Job | None] = queue.SimpleQueue()
        if executor is None:
            threading.Thread(target=self._work, name="spool", daemon=True).start()

    @functools.cached_property
    def _loop(self) -> asyncio.AbstractEventLoop:
        return asyncio.get_running_loop()

    def call(self, work: Callable[..., T], *arguments: Any) -> asyncio.Future[T]:
        if self._executor:
            return self._loop.run_in_executor(self._executor, work, *arguments)
        outcome: asyncio.Future[T] = self._loop.create_future()
        self._jobs.put((outcome, work, arguments))
        return outcome

    def close(self) -> None:
        """The jobs that it already has are still done."""
        self._jobs.put(None)
        if self._executor:
            self._executor.shutdown(wait=False)

    def _work(self) -> None:
        while job := self._jobs.get():
            self._do(*job)
            del job  # or a commit's records would stay in memory until the next

    def _do(self, outcome: asyncio.Future[T], work: Callable[..., T], arguments: Any) -> None:
        if outcome.cancelled():
            return
        try:
            result, error = work(*arguments), None
        except Exception as failure:
            result, error = None, failure
        try:
            self._loop.call_soon_threadsafe(_settle, outcome, result, error)
        except RuntimeError:
            return  # the loop has closed, after waiting in vain for a stalled disk


def _settle(outcome: asyncio.Future[Any], result: object, error: Exception | None) -> None:
    if outcome.cancelled():
        return
    if error is None:
        outcome.set_result(result)
    else:
        outcome.set_exception(error)
