"""A bus's settings and printed frames, for the driver's tests."""

import asyncio

from tests.devices.adec.test_codec import H, long_frame

E5 = b"\xe5"
POLL_1, POLL_0 = H("10 78 01 79 16"), H("10 58 01 59 16")
ASK_STATUS, RESET = H("10 49 01 4A 16"), H("10 40 01 41 16")


def bus(*addresses, model="tdc3-8", more=""):
    detectors = ", ".join(f"{{address: {address}, model: {model}}}" for address in addresses)
    return f"driver: adec, detectors: [{detectors}]{more}"


def counters(bench, address=1):
    return [each["counter"] for each in bench.data("adec.vehicle") if each["address"] == address]


async def let_the_road_empty(road):
    for detector in road.detectors.values():
        detector.catch_up()
        detector.per_hour = 0
    await asyncio.sleep(15)


async def exchange(cable, request, answer):
    assert await cable.next_write() == request
    cable.send(answer)


async def meet(cable, address=1):
    """The first poll of a detector that is new to the gateway, and the status request after it."""
    await exchange(cable, bytes([0x10, 0x78, address, 0x78 + address, 0x16]), E5)
    await tell_status(cable, address=address)


async def tell_status(cable, status=0, address=1):
    request = bytes([0x10, 0x49, address, 0x49 + address, 0x16])
    await exchange(cable, request, long_frame(0x0B, address, status))
