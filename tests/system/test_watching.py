"""`gateway tail` and `gateway capture`, against the running daemon."""

import asyncio
import json
import signal
import stat
import subprocess
from pathlib import Path

from gateway.daemon.control import ControlServer, Request, follow
from gateway.devices.adec.events import WrongWay
from gateway.devices.md30.simulator import Md30Simulator
from gateway.devices.vbs.simulator import VbsSimulator
from gateway.spool import follower
from tests.spool.test_salvage import PLACE
from tests.spool.test_spool import Note
from tests.support.process import GATEWAY, until


def watch(site, *arguments, stdout=subprocess.PIPE):
    return site.spawn(*GATEWAY, *arguments, "-c", site.config, stdout=stdout, text=True)


async def next_json(process):
    return json.loads(await asyncio.to_thread(process.stdout.readline))


async def test_a_capture_decodes_and_replays_to_the_readings_that_were_stored(site, simulate):
    site.configure(f"devices: {{road: {{driver: md30, port: {simulate(Md30Simulator)[1]}}}}}")
    daemon, file = site.start(), site.folder / "road.txt"
    await until(lambda: site.records("md30.reading"))
    capture = watch(site, "capture", "road", "-o", file)
    await until(lambda: file.exists() and file.read_text().count("<-") >= 5)
    capture.send_signal(signal.SIGINT)
    assert await asyncio.to_thread(capture.wait) == 0
    assert stat.S_IMODE(file.stat().st_mode) == 0o600
    for arguments, message in (("road -o road.txt", "File exists"), ("raod -o new", "`road`?")):
        refused = await site.acall("capture", "-c", site.config, *arguments.split())
        assert (refused.returncode, message in refused.stderr) == (2, True)
    assert not (site.folder / "new").exists()
    daemon.terminate()
    await asyncio.to_thread(daemon.wait)

    decoded = map(json.loads, site.call("decode", "md30", file).stdout.splitlines())
    readings = [each["data"] for each in decoded if each["type"] == "md30.reading"]
    stored = site.data("md30.reading")
    assert len(readings) >= 3
    assert readings == stored[stored.index(readings[0]) :][: len(readings)]
    site.configure("devices: {road: {driver: md30, port: 'replay:road.txt'}}")
    site.start()
    await until(lambda: site.data("md30.reading")[len(stored) :] == readings)


async def test_a_capture_outlasts_a_reload_and_leaves_out_an_override_code(bench):
    bench.simulate(VbsSimulator, override_code="73914", every="5s", faults={"echo": True})
    lines = []
    async with bench.device("driver: vbs") as daemon:
        capture = asyncio.create_task(daemon.capture("dev", 60, lines.append))
        await daemon.reload(
            bench.configure("devices: {dev: {driver: vbs, port: dev, silence: 1h}}")
        )
        await asyncio.sleep(20)
        assert (await bench.send("override", code="73914", hours=1))["accepted"]
        await capture
    before, _, after = "\n".join(lines).rpartition("# left out")
    assert ("-> 06" in before, "-> 06" in after) == (True, True)
    assert "33 39 31 34" not in before + after
    assert b",ON".hex(" ").upper() not in before + after  # the end of the information reply


async def test_a_slow_reader_is_told_what_it_missed(tmp_path):
    async def flood(request, user, progress):
        for number in range(20_000):
            progress(f"{number:100}")
        return {}

    server = ControlServer(tmp_path / "socket", flood)
    await server.listen()
    request = Request(action="capture")
    *lines, notice = await asyncio.to_thread(lambda: list(follow(tmp_path / "socket", request)))
    await server.close()
    assert notice == f"# left out: {20_000 - len(lines)} lines, which were read too slowly"


async def test_tail_shows_the_last_few_and_follows_across_restarts(site):
    site.prefill(Note(number=number) for number in range(2 * follower.STEP + 5))
    site.configure(PLACE)
    tail, seqs = watch(site, "tail", "-n", "3"), []
    for _ in range(2):
        seqs.append((await next_json(tail))["seq"])
        daemon = site.start()
        while (record := await next_json(tail))["type"] != "gateway.position":
            seqs.append(record["seq"])
        seqs.append(record["seq"])
        daemon.terminate()
        daemon.wait()
    assert seqs == list(range(2 * follower.STEP + 3, seqs[-1] + 1))
    tail.send_signal(signal.SIGINT)
    assert tail.wait() == 0


async def test_on_a_terminal_tail_is_readable_and_a_devices_text_is_harmless(site, terminal):
    site.prefill([WrongWay(address=1, name="\x1b[2J"), Note()])
    site.configure(PLACE)
    screen, shown = terminal(), b""
    with Path(screen.address).open("w") as tty:
        watch(site, "tail", "--alarms", stdout=tty)
    while b"\n" not in shown:
        shown += b"".join(chunk.data for chunk in await screen.read())
    assert shown.split()[1:] == rb"dev ALARM adec.wrong_way address=1 name=\x1b[2J".split()


async def test_tail_decodes_a_ports_frames_both_ways_with_its_own_settings(site, simulate):
    _, port = simulate(VbsSimulator, every="300ms", ack="41")
    site.configure(f"devices: {{interlock: {{driver: vbs, port: {port}, ack: '41'}}}}")
    site.start()
    await until(lambda: site.records("vbs.event"))
    tail, seen = watch(site, "tail", "interlock", "--frames"), set()
    while not {(False, "vbs.event", None), (True, "vbs.message", "ack")} <= seen:
        frame = await next_json(tail)
        seen.add((frame["to_device"], frame["type"], frame["data"].get("message")))
    assert tail.poll() is None
