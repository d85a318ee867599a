"""A serial link. This is the only module that imports pyserial-asyncio.

That library is unmaintained, and this module works around it: opening and draining block, so they
run in a thread; closing drains on the event loop, so pending output is discarded first; and
`termios.error`, which it lets through, is not an OSError. It also polls the port again before each
read, and waits a turn of the loop before each write, which `_Transport` spares it.
"""

import asyncio
import contextlib
import errno
import os
import termios
from pathlib import Path

import serial
import serial.rs485
import serial_asyncio
import structlog

from gateway.errors import LinkError
from gateway.links.address import LinkSettings
from gateway.links.base import Link, TransportLink

log = structlog.get_logger()

READ_SIZE = 4096  # all that the kernel holds for a port

_PORT_ERRORS = (OSError, termios.error, ValueError)  # SerialException is an OSError
_PARITY = {"none": serial.PARITY_NONE, "even": serial.PARITY_EVEN, "odd": serial.PARITY_ODD}
_BUSY = "is in use; stop the program that holds it (often ModemManager, gpsd or another gateway)"
_FORBIDDEN = "may not be opened by this user; add the user to the dialout group"
_MISSING = "is not there; check the cable and adapter, and look in /dev/serial/by-id"
_REMEDIES = {
    errno.ENOENT: _MISSING,
    errno.ENODEV: _MISSING,
    errno.ENXIO: _MISSING,
    errno.EACCES: _FORBIDDEN,
    errno.EPERM: _FORBIDDEN,
    errno.EBUSY: _BUSY,
    errno.EAGAIN: _BUSY,
}


class PortBusyError(LinkError):
    """Another program holds the port."""


class PortForbiddenError(LinkError):
    """This user may not open the port."""


_ERRORS = {_BUSY: PortBusyError, _FORBIDDEN: PortForbiddenError}


class _Transport(serial_asyncio.SerialTransport):  # type: ignore[misc]
    """Tries the port directly. If that gives nothing, the library finds out why, and reports it."""

    def _read_ready(self) -> None:
        try:
            data = os.read(self._serial.fd, READ_SIZE)
        except OSError:
            data = b""
        if data:
            self._protocol.data_received(data)
        else:
            super()._read_ready()

    def write(self, data: bytes) -> None:
        if not (self._closing or self._write_buffer):
            with contextlib.suppress(OSError):
                data = data[os.write(self._serial.fd, data) :]
        if data:
            super().write(data)


class SerialLink(TransportLink):
    def __init__(self, port: serial.Serial) -> None:
        super().__init__(f"{port.port} has gone; was it unplugged?")
        self._port = port
        self.baud = port.baudrate

    async def set_baud(self, baud: int) -> None:
        if baud == self.baud:
            return
        while self._transport and self._transport.get_write_buffer_size():
            await asyncio.sleep(0.005)
        try:
            await asyncio.to_thread(self._port.flush)
            self._port.baudrate = baud
        except _PORT_ERRORS as error:
            raise LinkError(f"{self._port.port} cannot be set to {baud} baud: {error}") from error
        self.baud = baud

    def close(self) -> None:
        with contextlib.suppress(*_PORT_ERRORS):
            if self._port.is_open and self._port.out_waiting:
                self._port.reset_output_buffer()
        super().close()


async def open_serial(path: Path, line: LinkSettings) -> Link:
    try:
        port = await asyncio.to_thread(_open, path, line)
        link = SerialLink(port)
        _Transport(asyncio.get_running_loop(), link, port)
    except _PORT_ERRORS as error:
        number = getattr(error, "errno", None) or 0
        remedy = _REMEDIES.get(number, f"is not a usable serial port: {error}")
        raise _ERRORS.get(remedy, LinkError)(f"{path} {remedy}") from error
    try:
        await asyncio.sleep(0)  # the library hands over its transport on the loop's next turn
    except asyncio.CancelledError:
        link.close()
        raise
    return link


def _open(path: Path, line: LinkSettings) -> serial.Serial:
    parity = line.parity
    if parity != "none" and os.path.realpath(path).startswith("/dev/pts/"):
        log.info("a pseudo-terminal has no parity; opening without", port=str(path))
        parity = "none"
    port = serial.Serial(
        str(path), line.baud, parity=_PARITY[parity], stopbits=line.stop_bits, exclusive=True
    )
    if line.rs485:
        try:
            port.rs485_mode = serial.rs485.RS485Settings()
        except _PORT_ERRORS:
            port.rs485_mode = None
            log.warning("this port cannot switch RS-485 direction by RTS", port=str(path))
    return port
