"""Signals, for the commands that run until they are stopped."""

import asyncio
import signal

from gateway.cli.logs import report_loop_error


def flag_on(*signals: signal.Signals) -> asyncio.Event:
    flag, loop = asyncio.Event(), asyncio.get_running_loop()
    loop.set_exception_handler(report_loop_error)
    for each in signals:
        loop.add_signal_handler(each, flag.set)
    return flag


def stop_flag() -> asyncio.Event:
    return flag_on(signal.SIGTERM, signal.SIGINT)
