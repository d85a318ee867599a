"""A gateway reduced to its MQTT 3.1.1 connection, so that a thousand fit in one process.

Like the daemon it has a clean session, a retained status and will, and keeps each record until the
broker has confirmed it, and asks the collector every half minute what it lacks.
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
from gateway.uplinks.receipts.audit import INTERVAL
from gateway.uplinks.receipts.messages import CHECK, RECEIPT, Check, Receipt

CONNECT, CONNACK, PUBLISH, PUBACK, SUBSCRIBE, RETAIN = 0x10, 0x20, 0x32, 0x40, 0x82, 0x01
CLEAN_WITH_RETAINED_WILL = 0x2E
STATUS_ID, CHECK_ID, SUBSCRIBE_ID = 65_535, 65_534, 65_533
ASK_AGAIN = 3.0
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


async def _read_packet(reader: asyncio.StreamReader) -> tuple[int, bytes]:
    kind, more = await reader.readexactly(2)
    length, shift = more & 127, 7
    while more > 127:
        (more,) = await reader.readexactly(1)
        length, shift = length | (more & 127) << shift, shift + 7
    return kind, await reader.readexactly(length)


class Truck:
    def __init__(self, name: str, cluster: Cluster, sample: Entry) -> None:
        self.name = name
        self.spool: list[bytes] = []
        self.unconfirmed: set[int] = set()
        self.failed_connects = self.resent = 0
        self.since = 0.0
        """When it last connected."""
        self._cluster, self._sample = cluster, sample
        self._check = Check(ask="0")
        self._had = 0
        """The office has everything up to this seq."""
        self._lacked: set[int] = set()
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
        receipts = SUBSCRIBE_ID.to_bytes(2) + _text(f"gateway/{self.name}/{RECEIPT}") + b"\0"
        writer.write(_packet(SUBSCRIBE, receipts))
        await tasks.race(self._listen(reader), self._ask(writer))

    async def _listen(self, reader: asyncio.StreamReader) -> None:
        while True:
            kind, body = await _read_packet(reader)
            if kind == PUBACK:
                self.unconfirmed.discard(int.from_bytes(body))
            elif kind >> 4 == PUBLISH >> 4:
                self._hear(Receipt.model_validate_json(body[2 + int.from_bytes(body[:2]) :]))

    async def _ask(self, writer: asyncio.StreamWriter) -> None:
        topic = _text(f"gateway/{self.name}/{CHECK}") + CHECK_ID.to_bytes(2)
        await asyncio.sleep(random.random() * INTERVAL)
        while True:
            first, last = self._had + 1, min(self.unconfirmed, default=len(self.spool) + 1) - 1
            if first <= last:
                ask, had = f"{random.getrandbits(32):x}", self._had
                self._check = Check(ask=ask, spool=SPOOL, first=first, last=last, confirmed=had)
                writer.write(_packet(PUBLISH, topic + self._check.encode()))
            await asyncio.sleep(ASK_AGAIN)
            if self._had >= last:
                await asyncio.sleep(INTERVAL - ASK_AGAIN)

    def _hear(self, receipt: Receipt) -> None:
        """What the office lacks twice in a row goes again."""
        if receipt.ask == self._check.ask:
            lacks = {seq for a, b in receipt.spans(self._check) for seq in range(a, b + 1)}
            lost, self._lacked = lacks & self._lacked, lacks - self._lacked
            self._had = min(lacks, default=self._check.last + 1) - 1
            self.resent += len(lost)
            self.send(sorted(lost))
