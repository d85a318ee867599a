"""`gateway run`, with a task that notes how late the event loop wakes it, in the file `lag`."""

import asyncio
import sys
import time
from pathlib import Path

from gateway import tasks
from gateway.cli import logs, signals
from gateway.config import load
from gateway.daemon.daemon import Daemon

TICK = 0.005
SETTLING = 5.0


async def main() -> None:
    lags: list[float] = []

    async def sample() -> None:
        await asyncio.sleep(SETTLING)
        while True:
            began = time.monotonic()
            await asyncio.sleep(TICK)
            lags.append(time.monotonic() - began - TICK)

    logs.configure("error")
    daemon = Daemon(load(Path(sys.argv[1])).config)
    await daemon.run(until=tasks.race(sample(), signals.stop_flag().wait()))
    Path("lag").write_text(" ".join(map(str, lags)))


tasks.run(main())
