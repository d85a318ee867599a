"""A broker in memory with the habits of others, for the real MQTT client in virtual time."""

import asyncio
import contextlib
import json
import math
import socket
from typing import NamedTuple

from paho.mqtt.client import topic_matches_sub

from gateway import tasks
from tests.support.broker import first_packet, records_in

CONNECT, PUBLISH, SUBSCRIBE, UNSUBSCRIBE, DISCONNECT = 1, 3, 8, 10, 14

# What a broker can do at a packet that it dislikes.
REFUSE, IGNORE, HANG_UP = "refuse", "ignore", "hang up"
DISMISS = "say why in a DISCONNECT"
REFUSE_AND_DISMISS = "refuse, and then disconnect"


class Taken(NamedTuple):
    time: float
    topic: str
    payload: bytes


class StandIn:
    def __init__(self):
        self.reachable = True
        self.latency = 0.02
        """Each way."""
        self.stalled_until = 0
        self.welcomes = lambda level, will_topic: True
        """True, False to hang up, or the code of a refusal."""
        self.forbids = lambda topic: False
        self.at_forbidden = HANG_UP
        self.rate, self.burst, self.over_rate = math.inf, None, REFUSE
        """With a burst it is a token bucket; without, it counts in each whole second."""
        self.wildcards_get_retained = True
        self.subscription_limit = math.inf
        self.says_taken_over = True
        self.levels, self.connections, self.taken, self.retained = [], [], [], {}
        self.turned_away = 0
        self._tokens, self._counted_at = 0, -math.inf

    def open_socket(self, client, settings, **options):
        """In place of the real one."""
        if not self.reachable:
            raise ConnectionRefusedError("nothing listens")
        near, far = socket.socketpair()
        self.connections.append(Connection(self, far))
        client._create_socket = lambda: near
        client.connect("stand-in", **options)
        return near

    def close(self):
        for connection in self.connections:
            connection.close()

    def records(self):
        lines = (line for each in self.taken for line in records_in(each.topic, each.payload))
        return [json.loads(line) for line in lines]

    def seqs(self):
        return {record["seq"] for record in self.records()}

    def state(self):
        return json.loads(self.retained["gateway/test/status"])["state"]

    def has_quota(self):
        now = tasks.now()
        if self.burst:
            self._tokens = min(self.burst, self._tokens + (now - self._counted_at) * self.rate)
        elif now // 1 != self._counted_at // 1:
            self._tokens = self.rate
        self._counted_at, enough = now, self._tokens >= 1
        self._tokens -= enough
        self.turned_away += not enough
        return enough

    def spread(self, topic, payload, retain=False):
        if retain:
            self.retained[topic] = payload
        for connection in self.connections:
            if any(topic_matches_sub(each, topic) for each in connection.filters):
                connection.deliver(topic, payload, False)


class Connection:
    def __init__(self, broker, end):
        self.filters, self.client_id, self.open = set(), None, True
        self._broker, self._end, self._loop = broker, end, asyncio.get_running_loop()
        self._data, self._will, self._version_5 = b"", None, False
        self._inward, self._outward = asyncio.Queue(), asyncio.Queue()
        self._tasks = [
            self._loop.create_task(self._delay(self._inward, self._take)),
            self._loop.create_task(self._delay(self._outward, self._write)),
        ]
        self._loop.add_reader(end, self._read)

    def close(self):
        for task in self._tasks:
            task.cancel()
        if self._end.fileno() >= 0:
            self._loop.remove_reader(self._end)
            self._end.close()

    def cut(self, last_words):
        self._end.sendall(last_words)
        self.close()

    def hang_up(self, code=None):
        if code and self._version_5:
            self._say(0xE0, bytes([code, 0]))
        if self.open:
            self._outward.put_nowait((tasks.now(), b""))
            self.open, self.filters = False, set()
            if self._will:
                self._broker.spread(*self._will)

    def deliver(self, topic, payload, retained):
        name = len(topic).to_bytes(2) + topic.encode()
        self._say(0x30 | retained, name + bytes(self._version_5) + payload)

    async def _delay(self, queue, then):
        while True:
            time, data = await queue.get()
            await tasks.sleep_until(max(time + self._broker.latency, self._broker.stalled_until))
            then(data)

    def _read(self):
        data = b""
        with contextlib.suppress(ConnectionError):
            data = self._end.recv(1 << 20)
        if not data:
            self._loop.remove_reader(self._end)
        self._inward.put_nowait((tasks.now(), data))

    def _write(self, data):
        with contextlib.suppress(OSError):
            self._end.sendall(data) if data else self.close()

    def _say(self, first_byte, body):
        length, size = b"", len(body)
        while size > 127:
            length, size = length + bytes([size & 127 | 128]), size >> 7
        if self.open:
            self._outward.put_nowait((tasks.now(), bytes([first_byte, *length, size]) + body))

    def _take(self, data):
        if not data:
            self.hang_up()
        self._data += data
        while self.open and (packet := first_packet(self._data)):
            first_byte, body = self._data[0], Fields(self._data[packet[0] : packet[1]])
            self._data, kind = self._data[packet[1] :], first_byte >> 4
            if kind == CONNECT:
                self._connect(body)
            elif kind == PUBLISH:
                self._publish(body, retain=first_byte & 1)
            elif kind in (SUBSCRIBE, UNSUBSCRIBE):
                self._subscribe(body, kind)
            elif kind == DISCONNECT:
                self._will = None

    def _connect(self, body):
        broker, (level, flags, *_) = self._broker, body.take(10)[6:]
        self._version_5, will = level == 5, None
        broker.levels.append(level)
        body.skip_properties(self._version_5)
        client_id = body.text()
        if flags & 0x04:
            body.skip_properties(self._version_5)
            will = body.text(), body.text().encode(), flags & 0x20
        welcome = broker.welcomes(level, will and will[0])
        if welcome:
            self._say(0x20, bytes([0, 0 if welcome is True else welcome]) + bytes(self._version_5))
        if welcome is not True:
            self.hang_up()
            return
        for other in broker.connections:
            if other.client_id == client_id:
                other.hang_up(0x8E if broker.says_taken_over else None)
        self.client_id, self._will = client_id, will

    def _publish(self, body, retain):
        broker, topic, packet_id = self._broker, body.text(), body.take(2)
        body.skip_properties(self._version_5)
        if broker.forbids(topic):
            self._object(broker.at_forbidden, 0x40, packet_id, 0x87)
        elif not broker.has_quota():
            self._object(broker.over_rate, 0x40, packet_id, 0x97)
        else:
            broker.taken.append(Taken(tasks.now(), topic, body.rest))
            broker.spread(topic, body.rest, retain)
            self._say(0x40, packet_id)

    def _subscribe(self, body, kind):
        broker, head = self._broker, body.take(2) + bytes(self._version_5)
        body.skip_properties(self._version_5)
        wanted = body.text()
        if kind == UNSUBSCRIBE:
            self.filters.discard(wanted)
            self._say(0xB0, head + bytes(self._version_5))
        elif broker.forbids(wanted) or len(self.filters) >= broker.subscription_limit:
            self._object(broker.at_forbidden, 0x90, head, 0x87 if self._version_5 else 0x80)
        else:
            self.filters.add(wanted)
            self._say(0x90, head + b"\1")
            for topic, payload in broker.retained.items():
                matches = broker.wildcards_get_retained and topic_matches_sub(wanted, topic)
                if matches or topic == wanted:
                    self.deliver(topic, payload, True)

    def _object(self, manner, first_byte, head, code):
        if manner in (REFUSE, REFUSE_AND_DISMISS):
            self._say(first_byte, head + bytes([code]))
        if manner not in (REFUSE, IGNORE):
            self.hang_up(None if manner == HANG_UP else code)


class Fields:
    def __init__(self, body):
        self.rest = body

    def take(self, count):
        taken, self.rest = self.rest[:count], self.rest[count:]
        return taken

    def text(self):
        return self.take(int.from_bytes(self.take(2))).decode()

    def skip_properties(self, version_5):
        if version_5:
            self.take(self.take(1)[0])
