"""Real pseudo-terminals and sockets, on uvloop as in the daemon."""

import asyncio
import contextlib
import errno
import functools
import os
import time
from pathlib import Path

import pytest
import serial

from gateway import tasks
from gateway.errors import LinkError
from gateway.links import LinkSettings, open_link
from gateway.links.base import RECEIVE_LIMIT
from gateway.simulation.ports import LOOPBACK, TELNET_GREETING, PseudoTerminal, TerminalServer
from tests.support.process import free_port, until


def on_uvloop(test):
    @functools.wraps(test)
    def run(*arguments, **fixtures):
        tasks.run(test(*arguments, **fixtures))

    return run


async def read_exactly(link, size):
    data = b""
    while len(data) < size:
        data += b"".join(chunk.data for chunk in await link.read())
    return data


def descriptors():
    return len(list(Path("/proc/self/fd").iterdir()))


@on_uvloop
async def test_every_byte_crosses_a_serial_port_at_an_odd_rate_and_with_parity(logs):
    with contextlib.closing(PseudoTerminal(56_000)) as far:
        link = await open_link(
            LinkSettings(port=far.address, baud=56_000, parity="even", rs485=True)
        )
        link.write(bytes(range(256)))
        far.write(bytes(range(256)))
        assert await read_exactly(far, 256) == await read_exactly(link, 256) == bytes(range(256))
        link.close()
    assert ["parity" in logs[0]["event"], "RTS" in logs[1]["event"]] == [True, True]


@on_uvloop
async def test_what_a_port_cannot_take_at_once_follows_in_order():
    parts = [os.urandom(20_000) for _ in range(3)]
    with contextlib.closing(PseudoTerminal()) as far:
        link = await open_link(LinkSettings(port=far.address))
        for part in parts:
            link.write(part)
        assert link._transport.get_write_buffer_size()
        assert await read_exactly(far, 60_000) == b"".join(parts)
        link.close()


@on_uvloop
async def test_the_silence_between_frames_is_never_cut_short_by_the_loops_timers():
    for _ in range(100):
        began = time.monotonic()
        await tasks.sleep_past(tasks.now() + 33 / 9600)
        assert time.monotonic() - began >= 33 / 9600 - 1e-5


@on_uvloop
async def test_the_rate_can_change_on_an_open_port():
    with contextlib.closing(PseudoTerminal(115_200)) as far:
        link = await open_link(LinkSettings(port=far.address, baud=19_200))
        link.write(b"early")
        assert await read_exactly(far, 1) != b"early"
        await link.set_baud(115_200)
        link.write(b"later")
        assert await read_exactly(far, 5) == b"later"
        link.close()


@on_uvloop
async def test_an_unplugged_port_is_reported_and_leaks_nothing():
    async def cycle():
        far = PseudoTerminal()
        link = await open_link(LinkSettings(port=far.address))
        far.close()
        link.write(b"too late")
        with pytest.raises(LinkError, match="unplugged"):
            await link.read()
        link.close()

    await cycle()
    before = descriptors()
    for _ in range(10):
        await cycle()
    await until(lambda: descriptors() <= before)


@on_uvloop
async def test_a_port_that_cannot_be_opened_names_the_remedy(tmp_path, monkeypatch):
    (tmp_path / "file").touch()
    with contextlib.closing(PseudoTerminal()) as far:
        holder = await open_link(LinkSettings(port=far.address))
        for port, remedy in [
            (tmp_path / "none", "check the cable"),
            (tmp_path / "file", "not a usable serial port"),
            (far.address, "ModemManager"),
            (f"tcp://127.0.0.1:{free_port()}", "Connection refused"),
            (f"replay:{tmp_path / 'none'}", "cannot read"),
        ]:
            with pytest.raises(LinkError, match=remedy):
                await open_link(LinkSettings(port=port))
        holder.close()

    def forbid(*_, **__):  # root may open anything, so the kernel's refusal is played
        raise serial.SerialException(errno.EACCES, os.strerror(errno.EACCES))

    monkeypatch.setattr(serial, "Serial", forbid)
    with pytest.raises(LinkError, match="dialout"):
        await open_link(LinkSettings(port=tmp_path / "file"))


@on_uvloop
async def test_what_came_before_a_connection_closed_is_still_read():
    with contextlib.closing(await TerminalServer(b"last words").listen(LOOPBACK)) as far:
        link = await open_link(LinkSettings(port=far.address))
        await until(lambda: far.client)
        far.hang_up()
        await asyncio.sleep(0.05)
        assert (await read_exactly(link, 10), link.advice) == (b"last words", None)
        with pytest.raises(LinkError, match="was closed"):
            await link.read()


@on_uvloop
async def test_a_telnet_negotiation_is_recognised():
    with contextlib.closing(await TerminalServer(TELNET_GREETING).listen(LOOPBACK)) as far:
        link = await open_link(LinkSettings(port=far.address))
        await link.read()
        assert "Telnet" in link.advice
        link.close()


@on_uvloop
async def test_a_flood_waits_in_the_kernel_and_none_of_it_is_lost():
    flood = os.urandom(3_000_000)
    with contextlib.closing(await TerminalServer(flood).listen(LOOPBACK)) as far:
        link = await open_link(LinkSettings(port=far.address))
        await until(lambda: link.full)
        await asyncio.sleep(0.1)
        assert link._size <= RECEIVE_LIMIT + 256_000  # one read of the event loop's
        assert await read_exactly(link, len(flood)) == flood
        link.close()
