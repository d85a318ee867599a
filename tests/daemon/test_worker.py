import asyncio
import contextlib
import threading

import pytest

from gateway.daemon.worker import Worker


@pytest.fixture
async def worker():
    with contextlib.closing(Worker()) as worker:
        yield worker


async def test_jobs_run_in_order_on_one_other_thread_and_a_failure_stops_none(worker):
    done = []
    first, failed, last = await asyncio.gather(
        worker.call(lambda: done.append(1) or threading.get_ident()),
        worker.call(int, "no number"),
        worker.call(lambda: done.append(2) or threading.get_ident()),
        return_exceptions=True,
    )
    assert (done, type(failed)) == ([1, 2], ValueError)
    assert first == last != threading.get_ident()


async def test_a_job_that_is_given_up_is_not_begun_and_one_under_way_is_finished(worker):
    begun, release, done = threading.Event(), threading.Event(), []
    slow = worker.call(lambda: (begun.set(), release.wait(), done.append("slow")))
    await asyncio.to_thread(begun.wait)
    worker.call(done.append, "given up").cancel()
    slow.cancel()
    release.set()
    await worker.call(done.append, "last")
    assert done == ["slow", "last"]
