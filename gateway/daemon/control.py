"""The Unix socket behind `gateway send`, `status` and the like, from both ends.

A client sends one request as a line of JSON. The daemon answers with any number of `progress` lines
and then one `answer` or `error`. A client that closes its sending side stops its command.
"""

import asyncio
import contextlib
import json
import os
import pwd
import socket
import struct
from collections.abc import Awaitable, Callable, Iterator
from pathlib import Path
from typing import Any, Literal

import structlog
from pydantic import AwareDatetime, Field, ValidationError

from gateway import tasks
from gateway.devices.base import Answer, Progress
from gateway.errors import GatewayError, InputError
from gateway.records import Model

log = structlog.get_logger()

REQUEST_LIMIT = 65_536  # bytes
UNREAD_LIMIT = 65_536  # bytes of progress that a client has not taken
CLIENT_LIMIT = 32
REQUEST_TIMEOUT = 10.0
CLEAN_UP_TIME = 0.9  # for a stopped command to leave its device in order when the daemon stops
_CREDENTIALS = struct.Struct("iII")


class Request(Model):
    action: Literal["status", "send", "resend", "capture", "reload"]
    device: str = ""
    command: str = ""
    arguments: dict[str, str] = Field(default_factory=dict, repr=False)
    uplink: str = ""
    since: AwareDatetime | None = None
    until: AwareDatetime | None = None
    set_aside: bool = False
    seconds: float | None = Field(default=None, ge=0)


Responder = Callable[[Request, str, Progress], Awaitable[Answer]]


@contextlib.contextmanager
def _address(path: Path) -> Iterator[str]:
    """A socket's address holds 107 bytes, so it is given by way of its folder's descriptor."""
    folder = os.open(path.parent, os.O_PATH | os.O_DIRECTORY)
    try:
        yield f"/proc/self/fd/{folder}/{path.name}"
    finally:
        os.close(folder)


class ControlServer:
    def __init__(self, path: Path, respond: Responder) -> None:
        self._path = path
        self._respond = respond
        self._server: asyncio.Server | None = None
        self._clients: set[asyncio.Task[None]] = set()

    async def listen(self) -> None:
        """Without its socket the daemon still records, so a failure is only logged."""
        listener = socket.socket(socket.AF_UNIX)
        try:
            with _address(self._path) as address:
                if self._path.is_socket() and not _answers(address):
                    self._path.unlink()
                os.fchmod(listener.fileno(), 0o660)  # never open to others, not even for a moment
                listener.bind(address)
            self._path.chmod(0o660)  # the umask may have taken the group's share
            self._server = await asyncio.start_unix_server(
                self._accept, sock=listener, limit=REQUEST_LIMIT
            )
        except OSError as error:
            listener.close()
            log.error("send and status will not work", socket=str(self._path), reason=str(error))

    async def close(self) -> None:
        if self._server:
            self._server.close()
            with contextlib.suppress(OSError):
                self._path.unlink()
        with contextlib.suppress(TimeoutError):
            async with asyncio.timeout(CLEAN_UP_TIME):
                await tasks.cancel(list(self._clients))

    def _accept(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        client = asyncio.create_task(self._serve(reader, writer))
        self._clients.add(client)
        client.add_done_callback(self._clients.discard)

    async def _serve(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        left_out = 0

        def say(**message: Any) -> None:
            nonlocal left_out
            if "progress" in message and writer.transport.get_write_buffer_size() >= UNREAD_LIMIT:
                left_out += 1
                return
            gap = [{"progress": f"# left out: {left_out} lines, which were read too slowly"}]
            messages, left_out = [*gap, message] if left_out else [message], 0
            if not writer.is_closing():
                writer.write("".join(f"{json.dumps(each)}\n" for each in messages).encode())

        async def answer(request: Request) -> None:
            say(answer=await self._respond(request, _user(writer), lambda text: say(progress=text)))

        async def hang_up() -> None:
            await reader.read(1)
            raise GatewayError("stopped")

        try:
            if len(self._clients) > CLIENT_LIMIT:
                raise GatewayError(f"the daemon is serving {CLIENT_LIMIT} clients; try again later")
            await tasks.race(answer(await _read_request(reader)), hang_up())
        except GatewayError as error:
            say(error=str(error), mistake=isinstance(error, InputError))
        except ConnectionError:
            pass
        finally:
            writer.close()


async def _read_request(reader: asyncio.StreamReader) -> Request:
    try:
        async with asyncio.timeout(REQUEST_TIMEOUT):
            return Request.model_validate_json(await reader.readline())
    except (ValidationError, ValueError, TimeoutError):  # their texts could repeat a secret
        raise InputError("the request is not one line of JSON that the daemon knows") from None


def _answers(address: str) -> bool:
    with socket.socket(socket.AF_UNIX) as probe:
        probe.settimeout(1)
        return probe.connect_ex(address) == 0


def _user(writer: asyncio.StreamWriter) -> str:
    connection = writer.get_extra_info("socket")
    peer = connection.getsockopt(socket.SOL_SOCKET, socket.SO_PEERCRED, _CREDENTIALS.size)
    _, uid, _ = _CREDENTIALS.unpack(peer)
    try:
        return pwd.getpwuid(uid).pw_name
    except KeyError:
        return f"uid {uid}"


def call(path: Path, request: Request, progress: Progress, timeout: float | None = None) -> Answer:
    """Ask the running daemon, and block until it answers. Ctrl-C stops the command."""
    with _asked(path, request, timeout) as (connection, lines):
        try:
            return _read_answer(lines, progress)
        except KeyboardInterrupt:
            connection.shutdown(socket.SHUT_WR)
            return _read_answer(lines, progress)


def follow(path: Path, request: Request) -> Iterator[str]:
    """The progress lines alone."""
    with _asked(path, request, None) as (_, lines):
        while isinstance(message := _read_message(lines), str):
            yield message


@contextlib.contextmanager
def _asked(
    path: Path, request: Request, timeout: float | None
) -> Iterator[tuple[socket.socket, Iterator[bytes]]]:
    with socket.socket(socket.AF_UNIX) as connection:
        connection.settimeout(timeout)
        try:
            with _address(path) as address:
                connection.connect(address)
            connection.sendall(request.model_dump_json().encode() + b"\n")
            with connection.makefile("rb") as lines:
                yield connection, lines
        except PermissionError as error:
            raise GatewayError(
                f"{path} is closed to this user; run as the gateway's user"
            ) from error
        except TimeoutError as error:
            raise GatewayError("the daemon does not answer") from error
        except OSError as error:
            raise GatewayError(f"the daemon is not running: nothing answers at {path}") from error


def _read_answer(lines: Iterator[bytes], progress: Progress) -> Answer:
    while isinstance(message := _read_message(lines), str):
        progress(message)
    return message


def _read_message(lines: Iterator[bytes]) -> str | Answer:
    """A line of progress, or the answer."""
    if not (line := next(lines, b"")).endswith(b"\n"):
        raise GatewayError("the daemon stopped before it had finished")
    message = json.loads(line)
    if "error" in message:
        raise (InputError if message["mistake"] else GatewayError)(message["error"])
    return dict(message["answer"]) if "answer" in message else str(message["progress"])
