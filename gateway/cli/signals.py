"""Signals, for the commands that run until they are stopped."""

import asyncio
import os
import signal

from gateway.cli.logs import report_loop_error

_STOPS = signal.SIGTERM, signal.SIGINT


def flag_on(*signals: signal.Signals) -> asyncio.Event:
    flag, loop = asyncio.Event(), asyncio.get_running_loop()
    loop.set_exception_handler(report_loop_error)
    for each in signals:
        loop.add_signal_handler(each, flag.set)
    return flag


def stop_flag() -> asyncio.Event:
    return flag_on(*_STOPS)


def exit_at_once() -> None:
    """Until `stop_flag` is called, a stop does not wait for the event loop."""
    for each in _STOPS:
        signal.signal(each, lambda *_: os._exit(0))
