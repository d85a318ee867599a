"""The gateway, thingsboard-gateway and a bare script, each on the same lines through a pty."""

import asyncio
import contextlib
import gzip
import json
import os
import random
import sqlite3
import subprocess
import sys
import threading
import time
import tty
from pathlib import Path
from statistics import median
from typing import NamedTuple

import paho.mqtt.client as paho

from benchmarks.rig import cpu_seconds, cpu_share, memory_mib, site_with_broker
from benchmarks.table import row
from gateway.devices.clearroads.codec import Kind, Line
from tests.support.process import Site, until

PEERS = Path(__file__).with_name("peers")
THINGSBOARD = Path(sys.prefix) / "thingsboard/bin/python"
NAMES = ["Odometer", "SolidRate", "SolidTotal", "LiquidRate", "LiquidTotal", "Spinner", "Gate"]
PEAK_LINES = 10_000
PEAKS = 3
SECONDS = 20  # of each steady measurement
STARTS = 3

_HANDSHAKE = {b"%CR_AVL": b"%CR_SPDR", b"%CR_CONNECT": b"%CR_ACK", b"%CR_GMBR": b"%CR_MBR|19200"}


class Figures(NamedTuple):
    peak_us: float
    steady_pct: float
    memory_mib: float
    start_s: float
    idle_pct: float


class Controller:
    """Answers the gateway's handshake, and counts acknowledgements. It never waits for one."""

    def __init__(self) -> None:
        self.acknowledged = self.sent = 0
        self._master, self._slave = os.openpty()
        tty.setraw(self._slave)
        self.port = os.ttyname(self._slave)
        self._random = random.Random(1)
        threading.Thread(target=self._listen, daemon=True).start()

    def send_layout(self) -> None:
        fields = (Line(Kind.FIELD, f"{n}|{name}|INT|999999|0") for n, name in enumerate(NAMES, 1))
        header = Line(Kind.HEADER, f"BENCH|SPREADER|1|1|{len(NAMES)}")
        os.write(self._master, b"".join(line.encode() for line in (header, *fields)))

    def lines(self, count: int) -> bytes:
        first, self.sent = self.sent, self.sent + count
        rows = ([n, *self._random.choices(range(600), k=6)] for n in range(first, self.sent))
        return b"".join(Line(Kind.LIVE, "|".join(map(str, each))).encode() for each in rows)

    def write(self, data: bytes) -> None:
        while data:
            data = data[os.write(self._master, data[:65_536]) :]

    def _listen(self) -> None:
        with open(self._master, "rb", closefd=False) as lines:
            for line in lines:
                self.acknowledged += line == b"ACK\r\n"
                if answer := _HANDSHAKE.get(line.strip()):
                    os.write(self._master, answer + b"\r\n")


class Office:
    """Counts the lines that reach the broker, and tells thingsboard-gateway its limits."""

    def __init__(self, port: int) -> None:
        self.lines = 0
        self.client = paho.Client(paho.CallbackAPIVersion.VERSION2)
        self.client.on_message = self._hear
        self.client.connect("127.0.0.1", port)
        self.client.subscribe([("v1/#", 0), ("gateway/+/batches", 0)])
        self.client.loop_start()

    def _hear(self, client: paho.Client, _: object, message: paho.MQTTMessage) -> None:
        text = gzip.decompress(message.payload) if "batches" in message.topic else message.payload
        self.lines += text.count(b'"Odometer":')
        if b"getSessionLimits" in text:
            limits = {"maxInflightMessages": 100, "maxPayloadSize": 65_536, "rateLimits": {}}
            client.publish(message.topic.replace("request", "response"), json.dumps(limits))


def start(name: str, site: Site, controller: Controller, broker: int) -> subprocess.Popen[bytes]:
    if name == "bare":
        return site.spawn(sys.executable, PEERS / "bare.py", controller.port)
    if name == "thingsboard":
        script, quiet = PEERS / "thingsboard.py", subprocess.DEVNULL
        return site.spawn(
            THINGSBOARD, script, controller.port, broker, *NAMES, stderr=quiet, stdout=quiet
        )
    site.configure(f"""
        devices: {{spreader: {{driver: clearroads, port: {controller.port}, max_baud: 19200}}}}
        uplinks: {{office: {{kind: mqtt, url: 'mqtt://127.0.0.1:{broker}', batch: true}}}}
    """)
    return site.start()


def thingsboard_has_stored(site: Site) -> bool:
    for file in site.folder.glob("data/*.db"):
        with (
            contextlib.suppress(sqlite3.Error),
            contextlib.closing(sqlite3.connect(f"{file.as_uri()}?mode=ro", uri=True)) as db,
        ):
            return bool(db.execute("SELECT * FROM sqlite_sequence").fetchall())
    return False


async def measure(name: str, start_only: bool = False) -> Figures:
    async with site_with_broker() as (site, broker):
        controller, office, began = Controller(), Office(broker.open_port), time.monotonic()
        process = start(name, site, controller, broker.port)
        while not (controller.acknowledged or thingsboard_has_stored(site)):
            controller.write(controller.lines(1))
            await asyncio.sleep(0.025)
        start_s = time.monotonic() - began
        if start_only:
            office.client.disconnect()
            return Figures(0, 0, 0, start_s, 0)
        await asyncio.sleep(3)
        if name == "gateway":
            controller.send_layout()
        await asyncio.sleep(5)

        def done() -> int:
            return controller.acknowledged if name == "bare" else office.lines

        idle = await cpu_share(process.pid, asyncio.sleep(SECONDS))
        wanted = done() + 40 * SECONDS
        steady = await cpu_share(process.pid, _forty_a_second(controller))
        memory = memory_mib(process.pid)
        await until(lambda: done() >= wanted)
        peaks = []
        for _ in range(PEAKS):
            wanted, before = done() + PEAK_LINES, cpu_seconds(process.pid)
            await asyncio.to_thread(controller.write, controller.lines(PEAK_LINES))
            await until(lambda wanted=wanted: done() >= wanted)
            peaks.append((cpu_seconds(process.pid) - before) / PEAK_LINES * 1e6)
        office.client.disconnect()
    starts = [(await measure(name, start_only=True)).start_s for _ in range(STARTS - 1)]
    return Figures(median(peaks), steady, memory, median([start_s, *starts]), idle)


async def _forty_a_second(controller: Controller) -> None:
    began = time.monotonic()
    for number in range(1, 40 * SECONDS + 1):
        controller.write(controller.lines(1))
        await asyncio.sleep(began + number / 40 - time.monotonic())


async def main() -> None:
    results = [await measure(name) for name in ("gateway", "thingsboard", "bare")]
    rows = (
        ("CPU a record, at peak", "{:,.0f} µs", 1 / 15),
        ("CPU at 40 lines a second", "{:.1f} %", 1 / 6),
        ("Memory at that rate", "{:.1f} MiB", 0.85),
        ("Start to first stored record", "{:.2f} s", 0.5),
        ("Idle CPU", "{:.2f} %", None),
    )
    for (name, form, most), (ours, theirs, bare) in zip(
        rows, zip(*results, strict=True), strict=True
    ):
        figure = f"{form}; thingsboard-gateway {form}, bare {form}".format(ours, theirs, bare)
        if most:
            row(
                name,
                f"{figure}; ratio {ours / theirs:.3f}",
                f"ratio {most:.3f}",
                ours <= most * theirs,
            )
        else:
            row(name, figure, "0.2 %", ours < 0.2)
