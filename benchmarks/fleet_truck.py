"""A gateway reduced to its MQTT 3.1.1 connection, so that a thousand fit in one process.

Like the daemon it has a clean session, a retained status and will, and keeps each record until the
broker has confirmed it.
"""

import asyncio
import contextlib
import json
import random
from collections.abc import Iterable
from datetime import UTC, datetime

from benchmarks.fleet_cluster import Cluster
from gateway import tasks
from gateway.records import Record
from gateway.spool import Entry

CONNECT, CONNACK, PUBLISH, PUBACK, RETAIN = 0x10, 0x20, 0x32, 0x40, 0x01
CLEAN_WITH_RETAINED_WILL = 0x2E
STATUS_ID = 65_535
CONNECT_TIMEOUT = 15.0
SPOOL = "00000000"


def _text(text: str) -> bytes:
    return len(text).to_bytes(2) + text.encode()


def _packet(kind: int, body: bytes) -> bytes:
    head, left = bytearray([kind]), len(body)
    while left > 127:
        head.append(left & 127 | 128)
        left >>= 7
    return bytes([*head, left]) + body


class Truck:
    def __init__(self, name: str, cluster: Cluster, sample: Entry) -> None:
        self.name = name
        self.spool: list[bytes] = []
        self.unconfirmed: set[int] = set()
        self.failed_connects = 0
        self.since = 0.0
        """When it last connected."""
        self._cluster, self._sample = cluster, sample
        self._writer: asyncio.StreamWriter | None = None

    @property
    def online(self) -> bool:
        return self._writer is not None

    async def drive(self, seconds: int) -> None:
        """One record a second, connected or not."""
        start, data = tasks.now() + random.random(), self._sample.event.model_dump(mode="json")
        for seq in range(1, seconds + 1):
            await tasks.sleep_until(start + seq - 1)
            record = Record(
                id=f"{self.name}:{SPOOL}:{seq}",
                gateway=self.name,
                seq=seq,
                device="road",
                type="md30.reading",
                priority="routine",
                time=datetime.now(UTC),
                clock="ntp",
                position=self._sample.stamp.position,
                data=data,
            )
            self.spool.append(record.model_dump_json().encode())
            self.send([seq])

    def send(self, seqs: Iterable[int]) -> None:
        topic = _text(f"gateway/{self.name}/records/road/md30/reading")
        for seq in seqs:
            self.unconfirmed.add(seq)
            if self._writer and not self._writer.is_closing():
                self._writer.write(_packet(PUBLISH, topic + seq.to_bytes(2) + self.spool[seq - 1]))

    async def stay_connected(self) -> None:
        backoff = tasks.Backoff(1, 5)
        while True:
            reader, writer = await self._cluster.connect()
            with contextlib.closing(writer), contextlib.suppress(OSError, EOFError):
                await self._converse(reader, writer)
            self.failed_connects += not self.online
            self._writer = None
            await asyncio.sleep(backoff.next() * random.uniform(0.5, 1))

    async def _converse(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        topic = _text(f"gateway/{self.name}/status")
        will, status = (json.dumps({"id": self.name, "state": s}) for s in ("offline", "online"))
        head = _text("MQTT") + bytes([4, CLEAN_WITH_RETAINED_WILL, 0, 0])
        writer.write(_packet(CONNECT, head + _text(self.name) + topic + _text(will)))
        async with asyncio.timeout(CONNECT_TIMEOUT):
            if await reader.readexactly(4) != bytes([CONNACK, 2, 0, 0]):
                return
        writer.write(_packet(PUBLISH | RETAIN, topic + STATUS_ID.to_bytes(2) + status.encode()))
        self._writer, self.since = writer, tasks.now()
        self.send(sorted(self.unconfirmed))
        while (answer := await reader.readexactly(4))[0] == PUBACK:
            self.unconfirmed.discard(int.from_bytes(answer[2:]))
