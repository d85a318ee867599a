"""The first promise: what the gateway has acknowledged is in the spool, however it dies."""

import asyncio
import functools
import random
from datetime import UTC

from gateway import tasks
from gateway.devices.adec.simulator import AdecSimulator
from gateway.devices.clearroads.simulator import ClearRoadsSimulator
from gateway.devices.vbs.events import InterlockEvent
from gateway.devices.vbs.simulator import VbsSimulator
from tests.support.process import until

KILLS = 50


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


async def busy_traffic(detector):
    while True:
        await asyncio.sleep(0.01)
        detector.pass_one()


async def test_after_50_kills_every_acknowledged_event_is_in_the_spool(site, simulate):
    controller, spreader = simulate(
        ClearRoadsSimulator, interval="10ms", ack_timeout="200ms", max_baud=19200
    )
    controller.layout = {"RunTime": 1}
    unit, interlock = simulate(
        VbsSimulator, every="20ms", events="2,3,21,26,27", ack_timeout="200ms"
    )
    road, lanes = simulate(AdecSimulator, addresses="1", per_hour=0)
    witness, traffic = (
        Witness(road.detectors[1]),
        asyncio.create_task(busy_traffic(road.detectors[1])),
    )
    site.configure(f"""
        devices:
          spreader: {{driver: clearroads, port: {spreader}}}
          interlock: {{driver: vbs, port: {interlock}}}
          lanes:
            driver: adec
            port: {lanes}
            poll: 10ms
            detectors: [{{address: 1, model: tdc3-8}}]
    """)

    def progress():
        return len(controller.acknowledged), len(unit.acknowledged), len(witness.confirmed)

    def all_beyond(earlier):
        return all(now > then for now, then in zip(progress(), earlier, strict=True))

    rng = random.Random(2)
    for kill in range(KILLS):
        before, daemon = progress(), site.start()
        if kill % 10:  # the others die while starting
            await until(functools.partial(all_beyond, before))
        await asyncio.sleep(rng.uniform(0, 0.15 if kill % 10 else 0.6))
        daemon.kill()
        await asyncio.to_thread(daemon.wait)
    await asyncio.sleep(0.2)
    await tasks.cancel([traffic])

    print("acknowledged strings, interlock events and vehicles:", progress())
    strings = {event["values"]["RunTime"] for event in site.data("clearroads.event")}
    assert {int(each.values["RunTime"]) for each in controller.acknowledged} <= strings
    events = {repr(data) for data in site.data("vbs.event")}
    assert {
        repr(InterlockEvent.of(p, UTC).model_dump(mode="json")) for p in unit.acknowledged
    } <= events
    counters = [vehicle["counter"] for vehicle in site.data("adec.vehicle")]
    assert witness.confirmed <= set(counters)
    missed = sum(each["count"] for each in site.data("adec.missed"))
    assert len(counters) + missed == counters[-1] - counters[0] + 1
    assert [record.seq for record in site.records()] == list(range(1, len(site.records()) + 1))
