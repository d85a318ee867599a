"""A link that plays a capture to a driver, once.

What the device sent comes after its recorded pause, or at the line's speed where the capture has
no times. Where the gateway spoke, the replay waits for the driver to speak, whatever it says, so
that replies follow requests.
"""

import asyncio
from collections.abc import Iterator

from gateway import tasks
from gateway.errors import InputError, LinkError, ReplayEndedError
from gateway.links.base import BufferedLink
from gateway.links.capture import Transfer

LONGEST_PAUSE = 10.0  # long enough for a fix to go stale, short enough to sit through
REQUEST_WAIT = 0.5  # for a request that the capture has and this driver may never send


class ReplayLink(BufferedLink):
    def __init__(self, transfers: Iterator[Transfer], bytes_per_second: float) -> None:
        super().__init__()
        try:
            first = next(transfers, None)
        except InputError as error:
            raise LinkError(str(error)) from error
        self._spoken = asyncio.Event()
        self._player = asyncio.create_task(self._play(first, transfers, bytes_per_second))

    def write(self, data: bytes) -> None:
        self._spoken.set()

    def close(self) -> None:
        self._player.cancel()

    def failure(self, reason: str) -> LinkError:
        return ReplayEndedError(reason)

    async def _play(self, transfer: Transfer | None, rest: Iterator[Transfer], rate: float) -> None:
        previous: float | None = None
        due = tasks.now()
        try:
            while transfer:
                pause = len(transfer.data) / rate
                if transfer.time is not None and previous is not None:
                    pause = min(max(transfer.time - previous, 0), LONGEST_PAUSE)
                previous = transfer.time
                if transfer.to_device:
                    await tasks.wait(self._spoken, max(pause, REQUEST_WAIT))
                    self._spoken.clear()
                    due = tasks.now()
                else:
                    due += pause
                    await tasks.sleep_until(due)
                    while self.full:
                        await asyncio.sleep(0.05)
                    self.deliver(transfer.data)
                transfer = next(rest, None)
        except (InputError, OSError) as error:
            self.lose(str(error))
        self.lose("the capture has been played to its end")
