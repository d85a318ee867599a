"""`gateway scan` and `gateway init` on pseudo-terminals."""

import json
import random
import termios

from gateway.devices.adec.simulator import AdecSimulator
from gateway.devices.clearroads.simulator import ClearRoadsSimulator
from gateway.devices.md30.simulator import Md30Simulator
from gateway.devices.sunguide.simulator import SunGuideSimulator
from gateway.devices.vbs.simulator import VbsSimulator
from gateway.position.simulator import GpsSimulator
from tests.support.process import until

DEVICES = {
    "adec": (AdecSimulator, {"addresses": "2,3", "per_hour": 3000}, "adec.vehicle"),
    "clearroads": (ClearRoadsSimulator, {}, "clearroads.event"),
    "md30": (Md30Simulator, {"units": "7"}, "md30.reading"),
    "nmea": (GpsSimulator, {}, "gateway.position"),
    "sunguide": (SunGuideSimulator, {"crash_every": "3s"}, "sunguide.event"),
    "vbs": (VbsSimulator, {"every": "2s"}, "vbs.event"),
}
NARROW = ("-oadec.addresses=1-4", "-omd30.units=1", "-osunguide.plcs=1", "-osunguide.units=1-3")


async def test_scan_and_init_give_a_file_that_runs_unedited(site, simulate):
    kinds = random.Random(7).sample(list(DEVICES), len(DEVICES))
    ports = [simulate(DEVICES[kind][0], **DEVICES[kind][1])[1] for kind in kinds]

    scan = await site.acall("scan", "--json", *NARROW, *ports)
    results = json.loads(scan.stdout)["ports"]
    assert [(each["port"], each["kind"], each["baud"]) for each in results] == [
        (port, kind, DEVICES[kind][0].baud) for port, kind in zip(ports, kinds, strict=True)
    ]
    assert all(f"{port}: done" in scan.stderr for port in ports)

    init = await site.acall("init", *NARROW, *ports)
    assert init.returncode == 0, init.stderr
    assert "Found devices on 6 of 6 ports." in init.stdout
    assert "warning" not in init.stderr

    site.start()
    wanted = {record_type for _, _, record_type in DEVICES.values()}
    await until(lambda: wanted <= {record.type for record in site.records()})
    await until(lambda: {data["address"] for data in site.data("adec.vehicle")} == {2, 3})


async def test_a_running_gateways_port_is_left_alone(site, simulate):
    sensor, port = simulate(Md30Simulator)
    site.configure(f"devices: {{road: {{driver: md30, port: {port}}}}}")
    daemon = site.start()
    await until(lambda: site.records("md30.reading"))
    scan = await site.acall("scan", port, "unplugged")
    assert scan.returncode == 1
    assert f"left alone: in use by a running gateway (process {daemon.pid})" in scan.stdout
    assert "is not there" in scan.stdout
    assert termios.tcgetattr(sensor.wire.link._master)[5] == termios.B115200
