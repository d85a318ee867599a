"""Bytes in and out: serial, TCP and replay behind one interface."""

from gateway.links.address import LinkSettings, ReplayPort, SerialPort, TcpPort
from gateway.links.base import Chunk, Link
from gateway.links.replay import ReplayLink
from gateway.links.serial import open_serial
from gateway.links.tcp import open_tcp

__all__ = ["Chunk", "Link", "LinkSettings", "ReplayPort", "SerialPort", "TcpPort", "open_link"]


async def open_link(settings: LinkSettings) -> Link:
    """Open whichever kind of port the settings name, or raise LinkError with the remedy."""
    match settings.port:
        case SerialPort(path):
            return await open_serial(path, settings)
        case TcpPort() as port:
            return await open_tcp(port)
        case ReplayPort(path):
            return ReplayLink(settings.recording(path), settings.bytes_per_second)
