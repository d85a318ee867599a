import asyncio
from unittest import mock

import pytest

from gateway.daemon.events import Advice
from gateway.errors import SpoolDamagedError
from gateway.spool import Entry

PLACE = "position: {source: fixed, lat: 46, lon: 7}"


async def test_a_successor_stores_the_queued_state_with_its_records_and_opens_a_run(bench):
    def append(*arguments):
        raise SpoolDamagedError("a bad page")

    async def at_once(work):
        return work()

    async def meet_damage():
        async with bench.device("driver: vbs") as daemon:
            daemon.ports["dev"].context.emit(state={"last": 1})
            await asyncio.sleep(2)
            daemon.spool.append = append
            daemon.ports["dev"].context.emit(Advice(text="second"), state={"last": 2})
            await asyncio.sleep(2)

    with pytest.raises(SpoolDamagedError):
        await meet_damage()
    with (
        mock.patch("gateway.tasks.in_thread", at_once),
        mock.patch("gateway.daemon.daemon.Worker", return_value=bench.daemon._writer),
    ):
        successor = await bench.daemon.successor()
    async with successor.running():
        assert successor.ports["dev"].context.state["last"] == 2
    async with bench.device("driver: vbs") as daemon:
        assert daemon.ports["dev"].context.state["last"] == 2
    assert bench.values("gateway.advice", "text") == ["second"]
    assert bench.values("gateway.clock", "previous") == [None] * 3


async def test_a_step_of_the_clock_finds_room_in_a_queue_that_is_full_of_routine(bench):
    async with bench.run(PLACE) as daemon:
        bench.disk.failing = True
        filler = Entry("gateway", Advice(text=""), daemon.stamper.stamp())
        daemon.recorder.put([filler] * 9000, {})
        bench.system_offset += 3600
        await asyncio.sleep(1.5)
    assert bench.values("gateway.clock", "offset_s") == [0, 3600]
