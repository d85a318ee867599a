"""An alarm's latency and the memory behind a backlog, and a road stream's cost on the wire."""

import asyncio
import contextlib
import json
import shutil
import socket
import statistics
import struct
import tempfile
import time
from pathlib import Path

import paho.mqtt.client as paho

from benchmarks.rig import fill_spool, memory_mib, site_with_broker
from benchmarks.table import row
from gateway import tasks
from gateway.devices.md30.simulator import Md30Options, Md30Simulator
from gateway.devices.sunguide.codec import Dialect, Message, Qualifier
from gateway.position.simulator import GpsOptions, GpsSimulator
from gateway.simulation.ports import LOOPBACK, PseudoTerminal, TerminalServer
from gateway.simulation.world import World
from tests.support.broker import records_in
from tests.support.process import until

BACKLOG = 1_000_000
ALARM_INTERVAL = 0.1
STREAM_SECONDS = 60
PACKET_HEADERS = 52  # IPv4, and TCP with time stamps


async def alarms_behind_a_backlog(spool: Path, uplink: str) -> None:
    async with site_with_broker() as (site, broker):
        barrier = await TerminalServer().listen(LOOPBACK)
        site.configure(f"""
            devices: {{barrier: {{driver: sunguide, port: '{barrier.address}'}}}}
            uplinks: {{office: {{kind: mqtt, url: '{broker.url}', {uplink}}}}}
        """)
        daemon = site.start()
        await site.all_sent()
        await asyncio.sleep(3)
        idle = memory_mib(daemon.pid)
        daemon.terminate()
        daemon.wait()
        shutil.rmtree(site.folder / "spool")
        shutil.copytree(spool, site.folder / "spool")

        sent: dict[int, float] = {}
        latencies: list[float] = []

        def on_message(_: object, __: object, message: paho.MQTTMessage) -> None:
            for line in records_in(message.topic, message.payload):
                if b'"sunguide.event"' in line:
                    seconds = time.monotonic() - sent[json.loads(line)["data"]["unit"]]
                    latencies.append(seconds * 1000)

        subscriber = paho.Client(paho.CallbackAPIVersion.VERSION2)
        subscriber.on_message = on_message
        subscriber.connect("127.0.0.1", broker.open_port)
        subscriber.subscribe([("gateway/+/records/+/sunguide/#", 1), ("gateway/+/batches", 1)])
        subscriber.loop_start()

        daemon, peak = site.start(), 0.0
        await site.uplink_when(lambda status: status["confirmed"])
        began = time.monotonic()
        while len(sent) % 10 or (site.uplink() or {"backlog": 1})["backlog"] > 100:
            event = Message(1, len(sent), Qualifier.BARRIER_EVENT, b"\1\1" + b"20270115060000")
            sent[event.unit] = time.monotonic()
            barrier.write(Dialect().encode(event))
            await asyncio.sleep(ALARM_INTERVAL)
            peak = max(peak, memory_mib(daemon.pid))
        seconds = time.monotonic() - began
        await until(lambda: len(latencies) >= len(sent))
        subscriber.disconnect()
        barrier.close()
    median, high = (
        statistics.median(latencies),
        statistics.quantiles(latencies, n=100, method="inclusive")[-1],
    )
    case = f"Behind {BACKLOG:,} records, {'batched' if uplink else 'one a message'}"
    row(f"{case}: records sent", f"{BACKLOG / seconds:,.0f} a second")
    row(
        f"{case}: {len(latencies)} alarms", f"median {median:.0f} ms, 99th percentile {high:.0f} ms"
    )
    row(f"{case}: memory", f"{peak:.1f} MiB at most; {idle:.1f} MiB idle")


class Meter:
    """Passes one TCP connection on, and asks the kernel what has crossed it."""

    def __init__(self, port: int) -> None:
        self._port = port

    async def serve(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        self._socket = writer.get_extra_info("socket")
        from_broker, to_broker = await asyncio.open_connection("127.0.0.1", self._port)

        async def copy(source: asyncio.StreamReader, sink: asyncio.StreamWriter) -> None:
            with contextlib.suppress(ConnectionError):
                while data := await source.read(65536):
                    sink.write(data)

        await tasks.race(copy(reader, to_broker), copy(from_broker, writer))

    def bytes(self) -> int:
        """Both ways, with headers as if a packet held 1,400 bytes at most."""
        info = self._socket.getsockopt(socket.IPPROTO_TCP, socket.TCP_INFO, 144)
        acked, received, packets_out, packets_in = struct.unpack_from("QQII", info, 120)
        packets = packets_out + packets_in + received // 1400
        return int(acked + received + packets * PACKET_HEADERS)


async def bytes_on_the_wire() -> None:
    async with site_with_broker() as (site, broker):
        meter, world = Meter(broker.port), World()
        server = await asyncio.start_server(meter.serve, "127.0.0.1", 0)
        road, gps = PseudoTerminal(), PseudoTerminal()
        devices = Md30Simulator(road, world, Md30Options()), GpsSimulator(gps, world, GpsOptions())
        running = [asyncio.create_task(device.run()) for device in devices]
        url = f"mqtt://127.0.0.1:{server.sockets[0].getsockname()[1]}"
        site.configure(f"""
            position: {{source: nmea, port: {gps.address}}}
            devices: {{road: {{driver: md30, port: {road.address}, interval: 25ms}}}}
            uplinks: {{office: {{kind: mqtt, url: '{url}', batch: true}}}}
        """)
        site.start()
        await asyncio.sleep(5)
        before, readings = meter.bytes(), devices[0].readings_sent
        await asyncio.sleep(STREAM_SECONDS)
        each = (meter.bytes() - before) / (devices[0].readings_sent - readings)
        backlog = (site.uplink() or {})["backlog"]
        await tasks.cancel(running)
        server.close()
    row("A batched road reading on the wire", f"{each:.0f} bytes, with a backlog of {backlog}")


async def main() -> None:
    await bytes_on_the_wire()
    with tempfile.TemporaryDirectory() as folder:
        fill_spool(Path(folder), BACKLOG)
        for uplink in ("", "batch: true"):
            await alarms_behind_a_backlog(Path(folder), uplink)
