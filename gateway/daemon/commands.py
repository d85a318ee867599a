"""Runs one device command, and records what was asked and answered."""

import asyncio
import contextlib
from typing import Any, Literal

from pydantic_core import to_jsonable_python

from gateway import tasks
from gateway.daemon.events import CommandRun
from gateway.daemon.port import Port
from gateway.devices.base import Answer, Command, Progress
from gateway.errors import DeviceError, GatewayError, NotStoredError


async def execute(
    command: Command[Any], port: Port, by: str, progress: Progress, remote_id: str | None = None
) -> Answer:
    def record(
        outcome: Literal["done", "failed", "stopped"],
        answer: Answer | None = None,
        error: str | None = None,
    ) -> None:
        arguments = command.model_dump(mode="json", exclude=command.secrets(), exclude_none=True)
        port.context.log.info("command", command=command.command, by=by, outcome=outcome)
        port.context.emit(
            CommandRun(
                command=command.command,
                arguments=arguments,
                by=by,
                outcome=outcome,
                answer=answer,
                error=error,
                remote_id=remote_id,
            )
        )

    try:
        with port.context.confidential() if command.secrets() else contextlib.nullcontext():
            answer = await _run(command, port, progress)
    except asyncio.CancelledError:
        record("stopped")
        raise
    except GatewayError as error:
        record("failed", error=str(error))
        await _settle(port)
        raise
    record("done", answer)
    await _settle(port)
    return answer


async def _run(command: Command[Any], port: Port, progress: Progress) -> Answer:
    driver, closed, answer = port.driver, port.closed, {}
    if driver is None:
        raise DeviceError(f"the link is not open: {port.health.reason or 'it is being opened'}")

    async def run() -> None:
        answer.update(to_jsonable_python(await command.run(driver, progress)))

    async def lose_link() -> None:
        await closed.wait()
        raise DeviceError("the link was lost before the device had answered")

    try:
        await tasks.race(run(), lose_link())
    except GatewayError:
        raise
    except Exception as error:  # such as a reply too short for its kind
        port.context.log.exception("a command failed", command=command.command)
        raise DeviceError(f"the device's answer could not be used: {error}") from error
    return answer


async def _settle(port: Port) -> None:
    """Have the record on disk before the user hears, unless the disk is the very trouble."""
    with contextlib.suppress(NotStoredError, TimeoutError):
        async with asyncio.timeout(2):
            await port.context.stored()
