"""A real mosquitto on loopback, a subscriber to it, and a tap on the wire before it."""

import asyncio
import getpass
import gzip
import json
import socket

import paho.mqtt.client as paho

from tests.support import needs
from tests.support.process import free_port, until


def records_in(topic, payload):
    if topic.endswith("/batches"):
        return gzip.decompress(payload).splitlines()
    return [payload] if "/records/" in topic else []


class Mosquitto:
    """`port` has the settings given. `open_port` is for the test's own subscriber."""

    def __init__(self, site):
        self.port, self.open_port = free_port(), free_port()
        self.url = f"mqtt://127.0.0.1:{self.port}"
        self.process = None
        self.messages = []
        self._site = site
        self._program = needs.program("mosquitto", "mosquitto")
        self._subscriber = None

    async def start(self, listener="allow_anonymous true", general=""):
        (self._site.folder / "mosquitto.conf").write_text(
            f"user {getpass.getuser()}\nper_listener_settings true\n"
            f"max_queued_messages 1000000\n{general}\n"
            f"listener {self.open_port} 127.0.0.1\nallow_anonymous true\n"
            f"listener {self.port} 127.0.0.1\n{listener}\n"
        )
        with (self._site.folder / "mosquitto.log").open("a") as log:
            self.process = self._site.spawn(self._program, "-c", "mosquitto.conf", stderr=log)
        await until(self._listening)

    async def subscribe(self):
        self.close()
        subscribed = []
        self._subscriber = client = paho.Client(paho.CallbackAPIVersion.VERSION2)
        client.on_message = lambda _, __, message: self.messages.append(message)
        client.on_subscribe = lambda *_: subscribed.append(True)
        client.connect("127.0.0.1", self.open_port)
        client.subscribe("#", qos=1)
        client.loop_start()
        await until(lambda: subscribed)

    def records(self):
        return [
            json.loads(line) for m in list(self.messages) for line in records_in(m.topic, m.payload)
        ]

    def statuses(self):
        return [
            json.loads(m.payload) for m in list(self.messages) if m.topic == "gateway/test/status"
        ]

    def close(self):
        if self._subscriber:
            self._subscriber.disconnect()
            self._subscriber.loop_stop()

    def _listening(self):
        with socket.socket() as probe:
            return probe.connect_ex(("127.0.0.1", self.port)) == 0


class Tap:
    """Passes MQTT 5 on to a broker, and notes for itself what was published and confirmed."""

    def __init__(self, broker_port):
        self.published = 0
        self.sent = {}
        """Each id's distinct contents."""
        self.confirmed = set()
        self.swallows_confirmations = False
        self._broker_port = broker_port

    async def start(self):
        self._server = await asyncio.start_server(self._serve, "127.0.0.1", 0)
        self.url = f"mqtt://127.0.0.1:{self._server.sockets[0].getsockname()[1]}"

    def close(self):
        self._server.close()

    async def _serve(self, reader, writer):
        try:
            from_broker, to_broker = await asyncio.open_connection("127.0.0.1", self._broker_port)
        except OSError:
            writer.close()
            return
        in_flight = {}
        await asyncio.gather(
            self._pass(reader, to_broker, in_flight), self._pass(from_broker, writer, in_flight)
        )

    async def _pass(self, reader, writer, in_flight):
        data = b""
        try:
            while more := await reader.read(65536):
                data, passed = data + more, []
                while packet := first_packet(data):
                    head, size = packet
                    if self._note(data[0], data[head:size], in_flight):
                        passed.append(data[:size])
                    data = data[size:]
                if not writer.is_closing():
                    writer.write(b"".join(passed))
        except ConnectionError:
            pass
        finally:
            writer.close()

    def _note(self, first_byte, body, in_flight):
        if first_byte >> 4 == 3:  # PUBLISH: topic, packet id, no properties, payload
            end = 2 + int.from_bytes(body[:2])
            assert (first_byte >> 1 & 3, body[end + 2]) == (1, 0)
            self.published += 1
            lines = records_in(body[2:end].decode(), body[end + 3 :])
            in_flight[body[end : end + 2]] = ids = [
                line.split(b'"', 4)[3].decode() for line in lines
            ]
            for record_id, line in zip(ids, lines, strict=True):
                self.sent.setdefault(record_id, set()).add(hash(line))
        elif first_byte >> 4 == 4:  # PUBACK: packet id, and a reason unless all is well
            if self.swallows_confirmations:
                return False
            if body[2:3] < b"\x80":
                self.confirmed.update(in_flight.pop(body[:2]))
        return True


def first_packet(data):
    """The lengths of its fixed header and of all of it, if it is whole."""
    length = 0
    for index, byte in enumerate(data[1:5]):
        length |= (byte & 0x7F) << 7 * index
        if byte < 0x80:
            return (index + 2, index + 2 + length) if len(data) >= index + 2 + length else None
    return None
