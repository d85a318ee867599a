"""A bus's settings and printed frames, for the driver's tests."""

import asyncio

from tests.devices.adec.test_codec import H

E5 = b"\xe5"
POLL_1, POLL_0 = H("10 78 01 79 16"), H("10 58 01 59 16")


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
