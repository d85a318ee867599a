"""Against the real gpsd and the real ser2net, on loopback."""

import asyncio
import os
import signal
import subprocess
from pathlib import Path

import pytest

from gateway.devices.adec.simulator import AdecSimulator
from gateway.devices.sunguide.simulator import SunGuideSimulator
from gateway.position import nmea
from tests.support import needs
from tests.support.process import free_port, until

QUIET = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}


async def test_a_real_gpsd_fed_by_gpsfake_is_a_position_source(site):
    gpsfake, gpsd = needs.program("gpsfake", "gpsd-clients"), needs.program("gpsd", "gpsd")
    log = b"".join(
        nmea.encode(f"GPRMC,0600{n:02}.00,A,46{n / 100:07.4f},N,09212.0000,W,36.0,0.0,150127,,,A")
        for n in range(60)
    )
    (site.folder / "north.nmea").write_bytes(log)
    port = free_port()
    fake = site.spawn(
        *("/usr/bin/python3", gpsfake, "-q", "-c", "0.1", "-P", port, "north.nmea"),
        env=os.environ | {"GPSD_HOME": str(Path(gpsd).parent), "TMPDIR": str(site.folder)},
        start_new_session=True,
        **QUIET,
    )
    try:
        site.configure(f"position: {{source: gpsd, port: 'tcp://127.0.0.1:{port}'}}")
        site.start()
        await until(lambda: len(site.records("gateway.position")) >= 3)
    finally:
        os.killpg(fake.pid, signal.SIGTERM)  # gpsfake's own group, with the gpsd that it started
    for record in site.records("gateway.position"):
        assert (record.position.source, record.position.lon) == ("gpsd", -92.2)
        assert 46 <= record.position.lat <= 46.01
        assert record.position.speed_mps == pytest.approx(18.52, abs=0.01)


def ser2net(site, *connections):
    """Each connection is an accepter such as `tcp,127.0.0.1,4001` and a serial port."""
    text = "".join(
        f"connection: &c{n}\n  accepter: {accepter}\n  options: {{kickolduser: true}}\n"
        f"  connector: serialdev,{port},9600n81,local\n"
        for n, (accepter, port) in enumerate(connections)
    )
    (site.folder / "ser2net.yaml").write_text(text)
    command = (needs.program("ser2net", "ser2net"), "-n", "-u", "-c", "ser2net.yaml")
    return site.spawn(*command, **QUIET)


async def test_a_switch_that_trips_while_ser2net_is_down_is_reported_exactly_once(site, simulate):
    road, bus = simulate(AdecSimulator, addresses="1", per_hour=3000, paced=True)
    barrier, line = simulate(SunGuideSimulator, crash_every="0s", cleared_after="0s")
    first, second = free_port(), free_port()
    connections = (f"tcp,127.0.0.1,{first}", bus), (f"tcp,127.0.0.1,{second}", line)
    server = ser2net(site, *connections)
    site.configure(f"""
        devices:
          lanes:
            driver: adec
            port: tcp://127.0.0.1:{first}
            detectors: [{{address: 1, model: tdc3-8}}]
          barrier:
            driver: sunguide
            port: tcp://127.0.0.1:{second}
            poll: 200ms
            stations: [{{plc: 1, unit: 1}}, {{plc: 1, unit: 2}}]
    """)
    site.start()
    await until(lambda: site.records("adec.vehicle") and len(site.records("sunguide.status")) == 2)

    server.kill()
    await until(lambda: [link["state"] for link in site.data("gateway.link")][-2:] == ["down"] * 2)
    barrier.stations[1, 2].switch = 1  # its event message has gone into the void
    server = ser2net(site, *connections)
    await until(lambda: site.records("sunguide.event"))

    server.kill()
    await asyncio.to_thread(server.wait)
    ser2net(site, *connections)
    barrier.stations[1, 1].lamp = 2
    passed = road.detectors[1].counter
    await until(lambda: ["lamp"] in [status["failed"] for status in site.data("sunguide.status")])
    await until(lambda: site.data("adec.vehicle")[-1]["counter"] > passed + 2)

    assert [(event["unit"], event["found_by"]) for event in site.data("sunguide.event")] == [
        (2, "poll")
    ]
    records = site.records("adec.vehicle", "adec.missed")
    accounted = sum(record.data.get("count", 1) for record in records)
    assert accounted == records[-1].data["counter"] - records[0].data["counter"] + 1


async def test_a_real_ser2net_in_telnet_mode_is_recognised(site, simulate):
    _, line = simulate(SunGuideSimulator)
    port = free_port()
    ser2net(site, (f"telnet,tcp,127.0.0.1,{port}", line))
    site.configure(f"devices: {{barrier: {{driver: sunguide, port: 'tcp://127.0.0.1:{port}'}}}}")
    site.start()
    (advice,) = await until(lambda: site.data("gateway.advice"))
    assert "Telnet" in advice["text"]
    assert "raw" in site.log.read_text()
