"""A Recorder as another program may use it, without a Daemon."""

import asyncio
import contextlib
from concurrent.futures import ThreadPoolExecutor
from datetime import UTC, datetime

from gateway import tasks
from gateway.daemon.events import Stopped
from gateway.daemon.recorder import Recorder
from gateway.records import Stamp
from gateway.spool import Entry, Spool, SpoolSettings


def test_it_can_be_made_before_the_loop_runs_and_with_an_executor(tmp_path):
    stamp = Stamp(datetime.now(UTC), "unverified", None)

    async def store(recorder):
        running = asyncio.create_task(recorder.run())
        await recorder.reach(recorder.put([Entry("gateway", Stopped(), stamp)], {}))
        await tasks.cancel([running])

    spool = Spool(SpoolSettings(path=tmp_path / "spool"), "test")
    with contextlib.closing(spool), ThreadPoolExecutor(1) as executor:
        recorder = Recorder(spool, executor, lambda: stamp)
        with contextlib.closing(asyncio.new_event_loop()) as loop:
            loop.run_until_complete(store(recorder))
    assert spool.last_seq == 1
