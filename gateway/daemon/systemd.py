"""Tells systemd that the daemon is ready, and then that it is well. See sd_notify(3)."""

import asyncio
import contextlib
import os
import socket
from collections.abc import Callable

from gateway import tasks


def notify(*lines: str) -> None:
    """Does nothing outside systemd."""
    if address := os.environ.get("NOTIFY_SOCKET"):
        with contextlib.suppress(OSError), socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as to:
            to.setblocking(False)
            to.sendto(
                "\n".join(lines).encode(), f"\0{address[1:]}" if address[0] == "@" else address
            )


async def feed_watchdog(condition: Callable[[], tuple[bool, str]]) -> None:
    """`condition` gives whether to carry on, and a line for `systemctl status`.

    This runs on the event loop, so a loop that hangs stops it too.
    """
    microseconds = os.environ.get("WATCHDOG_USEC", "")
    if not microseconds.isdecimal() or os.environ.get("WATCHDOG_PID") not in (
        None,
        str(os.getpid()),
    ):
        await tasks.forever()
    while True:
        well, summary = condition()
        notify(*(["WATCHDOG=1"] if well else []), f"STATUS={' '.join(summary.split())}")
        await asyncio.sleep(int(microseconds) / 1e6 / 4)
