import asyncio

import pytest

from tests.devices.adec.test_codec import VEHICLE
from tests.devices.clearroads.test_codec import layout, string
from tests.devices.md30 import examples
from tests.devices.sunguide.test_codec import EVENT
from tests.devices.vbs.test_codec import event


@pytest.mark.parametrize("as_hex", [False, True])
@pytest.mark.parametrize(
    ("settings", "traffic", "record_type"),
    [
        ("driver: md30", examples.UNIT_ID[1] + examples.SEND_DATA[1], "md30.reading"),
        (
            "driver: clearroads",
            b"".join(layout(1, (1, "A"))) + string("ST", "1"),
            "clearroads.event",
        ),
        ("driver: vbs", event(), "vbs.event"),
        ("driver: adec, detectors: [{address: 1, model: tdc3-8}]", VEHICLE, "adec.vehicle"),
        ("driver: sunguide, stations: [{plc: 1, unit: 1}]", EVENT, "sunguide.event"),
    ],
    ids=lambda value: value if isinstance(value, str) and "." in value else "",
)
async def test_every_driver_reads_a_replay_once(bench, settings, traffic, record_type, as_hex):
    (bench.folder / "capture").write_bytes(traffic.hex(" ").encode() if as_hex else traffic)
    async with bench.device(f"{settings}, port: 'replay:capture'"):
        await asyncio.sleep(120)
    assert len(bench.records(record_type)) == 1
    assert bench.values("gateway.link", "state") == ["up", "ended"]


async def test_a_replay_keeps_the_recorded_pauses(bench):
    frame = examples.SEND_DATA[1].hex(" ")
    (bench.folder / "capture").write_text(
        "".join(f"10:00:0{s}.000 <- {frame}\n" for s in (0, 1, 4))
    )
    async with bench.device("driver: md30, port: 'replay:capture'"):
        await asyncio.sleep(10)
    assert [record.time.second for record in bench.records("md30.reading")] == [0, 1, 4]
