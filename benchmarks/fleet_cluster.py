"""Three nats-server nodes on loopback, and one address in front of their MQTT listeners."""

import asyncio
import contextlib
import itertools
import json
import subprocess
import urllib.request
from dataclasses import dataclass, field
from typing import Any

from gateway import tasks
from tests.support import needs
from tests.support.process import Site, free_port, until

MESSAGES = "$MQTT_msgs"  # the JetStream stream that holds what is published at QoS 1
Streams = tuple[asyncio.StreamReader, asyncio.StreamWriter]


@dataclass
class Node:
    name: str
    mqtt: int = field(default_factory=free_port)
    route: int = field(default_factory=free_port)
    monitor: int = field(default_factory=free_port)
    process: subprocess.Popen[bytes] = field(init=False)

    def jetstream(self) -> dict[str, Any]:
        url = f"http://127.0.0.1:{self.monitor}/jsz?streams=true&consumers=true"
        direct = urllib.request.build_opener(urllib.request.ProxyHandler({}))
        try:
            with direct.open(url, timeout=10) as answer:
                return dict(json.load(answer))
        except OSError:
            return {}


class Cluster:
    def __init__(self, site: Site) -> None:
        self.nodes = [Node(name) for name in "abc"]
        self._site = site
        self._turns = itertools.cycle(self.nodes)

    async def start(self) -> None:
        program = needs.program("nats-server", "nats-server")
        routes = ", ".join(f'"nats://127.0.0.1:{node.route}"' for node in self.nodes)
        for node in self.nodes:
            (self._site.folder / f"{node.name}.conf").write_text(f"""
                server_name: {node.name}
                listen: "127.0.0.1:{free_port()}"
                http: "127.0.0.1:{node.monitor}"
                log_file: "{node.name}.log"
                jetstream {{ store_dir: "{node.name}" }}
                cluster {{ name: fleet, listen: "127.0.0.1:{node.route}", routes: [{routes}] }}
                mqtt {{ listen: "127.0.0.1:{node.mqtt}", stream_replicas: 3, ack_wait: "5s" }}
            """)
            node.process = self._site.spawn(program, "-c", f"{node.name}.conf")
        await until(
            lambda: all(n.jetstream().get("meta_cluster", {}).get("leader") for n in self.nodes)
        )
        self._front = await asyncio.start_server(self._pass_on, "127.0.0.1", 0)
        self.url = f"mqtt://127.0.0.1:{self._front.sockets[0].getsockname()[1]}"

    async def connect(self) -> Streams:
        """To the next node that is up, as a load balancer would."""
        while True:
            with contextlib.suppress(OSError):
                return await asyncio.open_connection("127.0.0.1", next(self._turns).mqtt)
            await asyncio.sleep(0.01)

    def leader(self) -> Node:
        """The node that leads the stream of messages."""
        [account] = self.nodes[0].jetstream()["account_details"]
        [stream] = (each for each in account["stream_detail"] if each["name"] == MESSAGES)
        return next(node for node in self.nodes if node.name == stream["cluster"]["leader"])

    async def _pass_on(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        # Python 3.11 prints a traceback for a handler that ends cancelled.
        with contextlib.suppress(asyncio.CancelledError):
            from_node, to_node = await self.connect()
            await tasks.race(_copy(reader, to_node), _copy(from_node, writer))


async def _copy(source: asyncio.StreamReader, sink: asyncio.StreamWriter) -> None:
    with contextlib.closing(sink), contextlib.suppress(OSError):
        while (data := await source.read(65536)) and not sink.is_closing():
            sink.write(data)
            await sink.drain()
