"""The daemon as a process, on real pseudo-terminals."""

import asyncio
import json
import os
import signal
import stat
import subprocess
from pathlib import Path

import pytest

from gateway.devices.adec.decoder import AdecDecoder
from gateway.devices.md30.simulator import Md30Simulator
from gateway.devices.vbs.simulator import VbsSimulator
from tests.devices.adec.test_codec import SITOS_VEHICLE, VEHICLE
from tests.devices.md30 import examples
from tests.support import needs
from tests.support.frames import decoded
from tests.support.process import GATEWAY, until


async def test_the_printed_frames_give_the_same_values_through_a_pseudo_terminal(site, terminal):
    road, lanes = terminal(115_200), terminal(9600)
    site.configure(f"""
        devices:
          road: {{driver: md30, port: {road.address}}}
          missing: {{driver: vbs, port: nothing}}
          lanes:
            driver: adec
            port: {lanes.address}
            detectors: [{{address: 1, model: tdc3-8}}, {{address: 3, model: tdc3-8}}]
    """)
    daemon = site.start()
    await asyncio.gather(road.read(), lanes.read())
    for port, frames in ((road, examples.SEND_DATA[1]), (lanes, VEHICLE + SITOS_VEHICLE)):
        port.write(b"AT\r" + frames[:10])
        await asyncio.sleep(0.02)
        port.write(frames[10:])
    await until(lambda: len(site.records("md30.reading", "adec.vehicle")) == 3)

    second = await site.acall("run", "-c", site.config)
    assert (second.returncode, "another gateway is already running" in second.stderr) == (1, True)
    daemon.terminate()
    assert daemon.wait() == 0

    assert site.data("md30.reading") == [examples.READING]
    untimed = [data | {"passed_at": None, "timing": None} for data in site.data("adec.vehicle")]
    assert untimed == [data for _, data in decoded(AdecDecoder, VEHICLE + SITOS_VEHICLE)[1::2]]
    assert site.records()[-1].type == "gateway.stopped"
    assert {"missing"} == {
        entry["device"] for entry in site.log_entries() if entry["event"] == "link down"
    }


async def test_an_adapter_that_returns_as_another_node_is_read_again_without_a_leak(site, terminal):
    site.configure("devices: {road: {driver: md30, port: by-id}}")
    daemon, link, descriptors = site.start(), site.folder / "by-id", []
    for count in range(1, 5):
        adapter = terminal()
        link.symlink_to(adapter.address)
        await adapter.read()
        adapter.write(examples.SEND_DATA[1])
        await until(lambda: len(site.records("md30.reading")) == count)  # noqa: B023
        descriptors.append(len(list(Path(f"/proc/{daemon.pid}/fd").iterdir())))
        link.unlink()
        adapter.close()
    assert len(set(descriptors)) == 1


async def test_sighup_reloads_and_a_bad_file_changes_nothing(site):
    site.configure("position: {source: fixed, lat: 1, lon: 2}")
    daemon = site.start()
    await until(lambda: site.records("gateway.position"))
    site.configure("position: {source: fixed, lat: 100, lon: 2}")
    daemon.send_signal(signal.SIGHUP)
    await until(lambda: "line 3: position.lat" in site.log.read_text())
    site.configure("position: {source: fixed, lat: 3, lon: 2}")
    daemon.send_signal(signal.SIGHUP)
    await until(lambda: [fix["lat"] for fix in site.data("gateway.position")] == [1, 3])
    site.config.write_text(site.config.read_text().replace("id: test", "id: other"))
    refused = site.call("reload", "-c", site.config)
    assert (refused.returncode, refused.stderr) == (2, "a change of id needs a restart\n")


async def test_logs_on_a_terminal_are_lines_to_read(site, terminal):
    site.configure("devices: {road: {driver: md30, port: nothing}}")
    screen, shown = terminal(), b""
    with Path(screen.address).open("w") as tty:
        site.spawn(*GATEWAY, "run", "-c", site.config, stderr=tty)
    while b"check the cable" not in shown:
        shown += b"".join(chunk.data for chunk in await screen.read())
    assert b"link down" in shown
    assert b'{"' not in shown


async def test_send_and_status_reach_the_daemon_through_its_socket(site, simulate):
    sensor, road = simulate(Md30Simulator)
    _, interlock = simulate(VbsSimulator, override_code="73914", events="30", every="1d")
    spool = "long-" * 25
    site.configure(f"""
        spool: {{path: {spool}}}
        devices:
          road: {{driver: md30, port: {road}}}
          interlock: {{driver: vbs, port: {interlock}}}
    """)
    (site.folder / spool).mkdir()
    (site.folder / "spool").symlink_to(spool)
    daemon = site.start()
    await until(lambda: site.records("md30.reading"))
    assert stat.S_IMODE((site.folder / spool / "control.sock").stat().st_mode) == 0o660
    send = ("send", "-c", site.config)

    answer = await site.acall(*send, "road", "get-parameter", "name=unit_id")
    assert json.loads(answer.stdout) == {"unit_id": 1}
    status = json.loads((await site.acall("status", "-c", site.config, "--json")).stdout)
    assert status["devices"]["road"]["state"] == "up"

    override = await site.acall(*send, "interlock", "override", "hours=2", "--yes", stdin="73914\n")
    assert json.loads(override.stdout) == {"accepted": True, "hours": 2}

    guided = site.spawn(
        *GATEWAY, *send, "road", "set-references", "surface=road", "-y", stderr=subprocess.PIPE
    )
    assert b"collecting samples" in await asyncio.to_thread(guided.stderr.readline)
    guided.send_signal(signal.SIGINT)
    assert await asyncio.to_thread(guided.wait) == 1
    assert sensor.units[0].calibrating is None

    daemon.terminate()
    assert await asyncio.to_thread(daemon.wait) == 0
    assert [each["outcome"] for each in site.data("gateway.command")] == ["done", "done", "stopped"]
    assert "73914" not in repr([site.data("gateway.command", "vbs.*"), override])
    assert not [entry for entry in site.log_entries() if "73914" in repr(entry | {"timestamp": ""})]
    assert (await site.acall("status", "-c", site.config)).returncode == 1


@pytest.mark.parametrize("reply", ["y", "n"])
async def test_a_disturbing_command_asks_first(site, simulate, terminal, reply):
    _, road = simulate(Md30Simulator)
    site.configure(f"devices: {{road: {{driver: md30, port: {road}}}}}")
    site.start()
    await until(lambda: site.records("md30.reading"))
    keyboard = terminal()
    with Path(keyboard.address).open() as tty:
        asking = site.spawn(
            *GATEWAY,
            "send",
            "-c",
            site.config,
            "road",
            "restart",
            stdin=tty,
            stderr=subprocess.PIPE,
        )
    keyboard.write(f"{reply}\n".encode())
    assert await asyncio.to_thread(asking.wait) == (reply == "n")
    assert b"stops the readings" in asking.stderr.read()
    assert len(site.records("gateway.command")) == (reply == "y")


@pytest.mark.parametrize(
    ("kind", "block", "record_type"),
    [
        ("clearroads", "devices: {dev: {driver: clearroads, port: 'PORT'}}", "clearroads.event"),
        ("md30 --listen 0", "devices: {dev: {driver: md30, port: 'PORT'}}", "md30.reading"),
        ("sunguide --telnet", "devices: {dev: {driver: sunguide, port: 'PORT'}}", "gateway.advice"),
        ("gps --link gps --noise 1", "position: {source: nmea, port: 'PORT'}", "gateway.position"),
    ],
)
async def test_simulate_prints_a_port_that_the_daemon_can_use(site, kind, block, record_type):
    simulator = site.spawn(*GATEWAY, "simulate", *kind.split(), stdout=subprocess.PIPE, text=True)
    site.configure(block.replace("PORT", simulator.stdout.readline().strip()))
    site.start()
    await until(lambda: site.records(record_type))
    simulator.terminate()
    assert simulator.wait() == 0
    assert not os.path.lexists(site.folder / "gps")


async def test_the_demo_stores_records_of_all_five_devices_and_export_prints_them(site):
    demo = site.spawn(
        *GATEWAY,
        "demo",
        "--duration",
        "5min",
        "--spool",
        "spool",
        stdout=subprocess.PIPE,
        text=True,
    )
    wanted = {"clearroads.event", "md30.reading", "vbs.event", "adec.vehicle", "sunguide.event"}
    await until(lambda: wanted <= {record.type for record in site.records() if record.position})
    demo.send_signal(signal.SIGINT)
    output, _ = demo.communicate()
    assert demo.returncode == 0
    assert "export --spool spool" in output
    exported = [
        json.loads(line) for line in site.call("export", "--spool", "spool").stdout.splitlines()
    ]
    assert [record["seq"] for record in exported] == list(range(1, len(exported) + 1))
    assert wanted <= {record["type"] for record in exported}


async def test_the_demo_stamps_records_along_a_real_drive(site):
    site.spawn(
        *GATEWAY,
        "demo",
        "--spool",
        "spool",
        "--gps",
        needs.shared("gps/drive.nmea"),
        stdout=subprocess.DEVNULL,
    )
    await until(lambda: len(site.records("gateway.position")) >= 3)
    latitudes = [record.position.lat for record in site.records("md30.reading") if record.position]
    assert 46.4812 > latitudes[0] > latitudes[-1] > 46.47  # southbound, above Lake Geneva
