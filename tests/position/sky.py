"""Sentences for the tests of position and time."""

import asyncio
from datetime import UTC, datetime

from gateway.position import nmea

GPS = "position: {source: nmea, port: gps}"
METRES_PER_MINUTE = 1853.25  # of latitude


def clock(seconds):
    return f"{datetime.fromtimestamp(round(seconds, 2), UTC):%H%M%S.%f}"[:-4]


def place(north=0.0):
    return f"46{north / METRES_PER_MINUTE:08.5f},N,00700.00000,E"


def metres_north(lat):
    return (lat - 46) * 60 * METRES_PER_MINUTE


def rmc(seconds, north=0.0, speed=0.0, status="A", mode="A"):
    day = f"{datetime.fromtimestamp(round(seconds, 2), UTC):%d%m%y}"
    motion = f"{speed * 3600 / 1852:.2f},0.0"
    return nmea.encode(f"GPRMC,{clock(seconds)},{status},{place(north)},{motion},{day},,,{mode}")


def gga(seconds, north=0.0, quality=1, talker="GP"):
    return nmea.encode(f"{talker}GGA,{clock(seconds)},{place(north)},{quality},09,0.9,400.0,M,,M,,")


async def stand(bench, seconds, error=0.0, north=0.0):
    """A fix each second, from a receiver whose clock is ahead by `error`."""
    for _ in range(seconds):
        bench.cable_at("gps").send(rmc(bench.now + error, north))
        await asyncio.sleep(1)


def lag(bench):
    """The clock's label, and how far it is behind."""
    stamp = bench.daemon.stamper.stamp()
    return stamp.clock, round(bench.now - stamp.time.timestamp(), 1)
