"""The three devices that are told "received", kept busy, and what they have been told."""

import asyncio
from datetime import UTC

from gateway.devices.adec.simulator import AdecSimulator
from gateway.devices.clearroads.simulator import ClearRoadsSimulator
from gateway.devices.vbs.events import InterlockEvent
from gateway.devices.vbs.simulator import VbsSimulator
from tests.support.process import until


class Witness:
    """Notes each vehicle that a toggled frame count bit confirms, from the detector's side."""

    def __init__(self, detector):
        self.confirmed = set()
        self._answer, detector.answer = detector.answer, self.answer
        self._bit, self._sent = None, ()

    def answer(self, request):
        reply = self._answer(request)
        if request.count_bit not in (None, self._bit):
            self.confirmed.update(self._sent)
            counter, count = int.from_bytes(reply.data[1:5]), len(reply.data[5:]) // 7
            self._bit, self._sent = request.count_bit, range(counter - count + 1, counter + 1)
        return reply

    def forget_reply(self):
        """After a power cut the first bit is a guess, and no acknowledgement; see docs/adec.md."""
        self._sent = ()


class Fleet:
    def __init__(self, simulate):
        self._controller, spreader = simulate(
            ClearRoadsSimulator, interval="10ms", ack_timeout="200ms", max_baud=19200
        )
        self._controller.layout = {"RunTime": 1}
        self._unit, interlock = simulate(
            VbsSimulator, every="20ms", events="2,3,21,26,27", ack_timeout="200ms"
        )
        road, lanes = simulate(AdecSimulator, addresses="1", per_hour=0)
        self._detector = road.detectors[1]
        self.witness = Witness(self._detector)
        self.devices = (
            f"devices:\n  spreader: {{driver: clearroads, port: {spreader}}}\n"
            f"  interlock: {{driver: vbs, port: {interlock}}}\n"
            f"  lanes: {{driver: adec, port: {lanes}, poll: 10ms,"
            " detectors: [{address: 1, model: tdc3-8}]}\n"
        )

    async def traffic(self):
        while True:
            await asyncio.sleep(0.01)
            self._detector.pass_one()

    def progress(self):
        """How many strings, interlock events and vehicles have been acknowledged."""
        told = self._controller.acknowledged, self._unit.acknowledged, self.witness.confirmed
        return [len(each) for each in told]

    async def all_advance(self):
        before = self.progress()
        await until(lambda: all(map(int.__gt__, self.progress(), before)))

    def lost(self, site):
        """What has been acknowledged and is not in the spool."""
        strings = {int(each.values["RunTime"]) for each in self._controller.acknowledged}
        events = {
            repr(InterlockEvent.of(payload, UTC).model_dump(mode="json"))
            for payload in self._unit.acknowledged
        }
        strings -= {data["values"]["RunTime"] for data in site.data("clearroads.event")}
        events -= {repr(data) for data in site.data("vbs.event")}
        vehicles = self.witness.confirmed - {data["counter"] for data in site.data("adec.vehicle")}
        return [*(f"string {n}" for n in strings), *events, *(f"vehicle {n}" for n in vehicles)]
