"""Logs go to standard error: readable lines on a terminal, JSON anywhere else."""

import contextlib
import logging
import sys
from typing import Any

import structlog
from structlog.typing import EventDict, Processor

from gateway.cli.main import printable

LEVELS = ("debug", "info", "warning", "error")


class _StandardError:
    """A log that cannot be written must not stop the recording."""

    def msg(self, message: str) -> None:
        with contextlib.suppress(OSError, ValueError):
            print(message, file=sys.stderr, flush=True)

    debug = info = warning = error = critical = exception = msg


def _harmless(_: object, __: str, entry: EventDict) -> EventDict:
    return {
        key: printable(value) if isinstance(value, str) and key != "exception" else value
        for key, value in entry.items()
    }


def configure(level: str = "info") -> None:
    # Tracebacks become plain text first: a richer form would show variables, and so secrets.
    processors: list[Processor] = [
        structlog.processors.add_log_level,
        structlog.processors.format_exc_info,
    ]
    if sys.stderr.isatty():
        console = structlog.dev.ConsoleRenderer(
            pad_event_to=24, sort_keys=False, exception_formatter=structlog.dev.plain_traceback
        )
        processors += [structlog.processors.TimeStamper("%H:%M:%S", utc=False), _harmless, console]
    else:
        processors += [structlog.processors.TimeStamper("iso"), structlog.processors.JSONRenderer()]
    structlog.configure(
        processors,
        wrapper_class=structlog.make_filtering_bound_logger(getattr(logging, level.upper())),
        logger_factory=lambda *_: _StandardError(),
    )


def report_loop_error(_: object, context: dict[str, Any]) -> None:
    """For what asyncio would print itself. A lost port is reported as such, by its supervisor."""
    error = context.get("exception")
    if not (isinstance(error, OSError) and "transport" in context):
        structlog.get_logger().error(context["message"], exc_info=error)
