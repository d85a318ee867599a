"""An office for one test, and what trucks say to it."""

import contextlib
import itertools
import json

import paho.mqtt.publish

from gateway.collector.database import Database
from gateway.collector.intake import Aside, Row, question, sift
from gateway.config.collector import CollectorSettings
from gateway.uplinks.receipts.messages import Check, Receipt
from tests.support.broker import Mosquitto
from tests.support.postgres import PASSWORD
from tests.support.process import GATEWAY, PATIENCE, until


class Office:
    """A database of its own, and the collectors that fill it."""

    def __init__(self, site, postgres):
        self.site, self.postgres, self.name = site, postgres, postgres.new_database()
        self.broker = Mosquitto(site)
        self._numbers = itertools.count()

    def query(self, sql, *values):
        return self.postgres.query(self.name, sql, *values)

    def column(self, sql):
        return [value for (value,) in self.query(sql)]

    def settings(self, user="office", **keys):
        url = self.postgres.url(self.name, user)
        return CollectorSettings(database=url, password=PASSWORD, **keys)

    def open(self, user="office"):
        return contextlib.closing(Database(self.settings(user)))

    def store(self, *messages, user="office"):
        with self.open(user) as database:
            database.prepare()
            return store(database, *messages)

    def ask(self, first, last, user="office", **fields):
        with self.open(user) as database:
            database.prepare()
            return database.missing([question(*check("ask", first, last, **fields))])[0]

    def publish(self, *messages):
        messages = [(topic, payload, 1) for topic, payload in messages]
        paho.mqtt.publish.multiple(messages, "127.0.0.1", self.broker.open_port)

    def spawn(self, *options, keys="", broker="", password=PASSWORD):
        file = self.site.folder / f"office-{next(self._numbers)}.yaml"
        database = f"database: '{self.postgres.url(self.name)}', password: {password}"
        file.write_text(
            f"broker: {{url: '{self.broker.url}', {broker}}}\ncollector: {{{database}, {keys}}}\n"
        )
        with file.with_suffix(".log").open("w") as log:
            process = self.site.spawn(*GATEWAY, "collect", "-c", file, *options, stderr=log)
        process.log = file.with_suffix(".log").read_text
        return process

    async def collectors(self, *each_ones_keys, broker=""):
        started = [self.spawn(keys=keys, broker=broker) for keys in each_ones_keys]
        await until(lambda: all('"collecting"' in each.log() for each in started))
        return started

    async def holds(self, count):
        await until(lambda: self.column("SELECT count(*) FROM fleet.records") == [count])


def store(database, *messages):
    items = [item for each in messages for item in sift(*each, 10**7)]
    return database.store(*([x for x in items if isinstance(x, kind)] for kind in (Row, Aside)))


def stop(collector):
    """Ends it, and returns how many records it says that it has stored and seen again."""
    collector.terminate()
    assert collector.wait(PATIENCE) == 0
    entries = [json.loads(entry) for entry in collector.log().splitlines()]
    return [sum(entry.get(key, 0) for entry in entries) for key in ("stored", "repeated")]


async def settle(office, *gateways, also=0):
    """A collector counts a load before it takes the next, so earlier ones are counted by now."""
    office.publish(*((f"gateway/{name}/batches", name.encode()) for name in gateways))
    count = len(gateways) + also
    await until(lambda: office.column("SELECT count(*) FROM fleet.set_aside") == [count])


def at(minute):
    return f"2026-01-15T06:{minute:02}:00Z"


def check(ask, first, last, gateway="plow-1", spool="9f2c41d0", **fields):
    question = Check(ask=ask, spool=spool, first=first, last=last, **fields)
    return f"gateway/{gateway}/check", question.encode()


def receipts(office):
    """Each as its gateway, its ask, and what is missing of a span that starts at 1."""
    whole = Check(ask="any", last=20_000)
    return [
        (message.topic.split("/")[1], receipt.ask, receipt.spans(whole))
        for message in list(office.broker.messages)
        if message.topic.endswith("/receipt")
        for receipt in [Receipt.model_validate_json(message.payload)]
    ]


async def greeted(office, times=1):
    heard = office.broker.messages
    await until(lambda: sum(each.topic == "gateway/collecting" for each in list(heard)) >= times)
