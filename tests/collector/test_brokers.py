"""Brokers that are not as easy as mosquitto."""

import socket

import pytest
from paho.mqtt.packettypes import PacketTypes
from paho.mqtt.reasoncodes import ReasonCode

from gateway.collector.answers import HUNG_UP_DELAYS, REFUSED_DELAY, Answers
from gateway.collector.copies import STUCK, Copies
from gateway.uplinks.receipts.messages import Receipt
from tests.collector.office import check, greeted, receipts
from tests.collector.samples import single
from tests.collector.wire import CONNECT, PUBACK, PUBLISH, SUBSCRIBE, Wire
from tests.support import needs
from tests.support.process import free_port, until

pytestmark = pytest.mark.xdist_group("postgres")

DUP, RETAIN = 8, 1


def listening(port):
    with socket.socket() as probe:
        return probe.connect_ex(("127.0.0.1", port)) == 0


async def test_a_copy_that_nats_sends_behind_a_slow_database_is_not_acknowledged(office, site):
    port = office.broker.open_port
    (site.folder / "nats.conf").write_text(f"""
        server_name: only
        listen: "127.0.0.1:{free_port()}"
        log_file: "nats.log"
        jetstream {{ store_dir: "nats" }}
        mqtt {{ listen: "127.0.0.1:{port}", ack_wait: "500ms" }}
    """)
    site.spawn(needs.program("nats-server", "nats-server"), "-c", "nats.conf")
    await until(lambda: listening(port))
    async with Wire(port) as wire:

        def deliveries():
            return [(first & DUP, body) for first, body in wire.delivered if first >> 4 == PUBLISH]

        office.broker.url = wire.url
        await office.collectors("")
        with office.postgres.connect(office.name) as obstacle, obstacle.transaction():
            obstacle.execute("LOCK fleet.stored IN SHARE MODE")
            office.publish(single(1))
            await until(lambda: sum(bool(dup) for dup, _ in deliveries()) >= 2)
        await office.holds(1)
        office.publish(single(2), check("last", 1, 2))
        await until(lambda: any(b"/receipt" in body for _, body in wire.sent))
        acknowledged = sum(first >> 4 == PUBACK for first, _ in wire.sent)
        assert 3 <= acknowledged <= len({body for _, body in deliveries()}) < len(deliveries())
    await office.holds(2)


def test_only_the_same_message_marked_as_resent_under_the_same_id_is_a_copy():
    copies, one, other = Copies(), ("topic", b"one"), ("topic", b"other")
    arrivals = [(1, True, one), (1, True, one), (2, True, one), (1, False, one), (1, True, other)]
    assert [copies.is_copy(*each, now=0) for each in arrivals] == [False, True, False, False, False]
    assert (copies.is_copy(1, True, other, now=1000), copies.stuck) == (True, False)
    assert (copies.is_copy(1, True, other, now=1001 + STUCK), copies.stuck) == (True, True)


async def test_auto_falls_back_when_the_broker_hangs_up_on_mqtt_5(office):
    """As RabbitMQ 3.10 does."""
    await office.broker.start()
    async with Wire(
        office.broker.port, lambda first, body: first >> 4 == CONNECT and body[6] == 5
    ) as wire:
        office.broker.url = wire.url
        fixed = office.spawn(keys="name: fixed", broker="version: 5")
        [auto] = await office.collectors("")
        office.publish(single(1))
        await office.holds(1)
        await until(lambda: "that the broker speaks MQTT 5" in fixed.log())
    assert "waiting" not in auto.log()


@pytest.mark.parametrize(
    ("kind", "word", "answers"),
    [(SUBSCRIBE, b"/check", False), (PUBLISH, b"/collecting", True), (PUBLISH, b"/receipt", False)],
)
async def test_a_broker_that_hangs_up_at_a_topic_costs_no_record(office, kind, word, answers):
    """As AWS IoT does where its policy lacks one."""
    await office.broker.start()
    await office.broker.subscribe()
    async with Wire(
        office.broker.port, lambda first, body: first >> 4 == kind and word in body
    ) as wire:
        office.broker.url = wire.url
        [collector] = await office.collectors("")
        sent = []

        def warned():
            sent.append(single(len(sent) + 1))
            office.publish(sent[-1], check("early", 1, 1))
            return "let the collector read" in collector.log()

        await until(warned)
        office.publish(check("late", 1, 1), single(len(sent) + 1))
        await office.holds(len(sent) + 1)
        if answers:
            await until(lambda: ("plow-1", "late", []) in receipts(office))
    assert collector.log().count("the broker hangs up at") == 1
    office.broker.close()


async def test_the_greeting_is_retained_unless_the_broker_hangs_up_at_that(office):
    await office.broker.start()
    await office.broker.subscribe()
    async with Wire(
        office.broker.port, lambda first, _: first == PUBLISH << 4 | 2 | RETAIN
    ) as wire:
        office.broker.url = wire.url
        await office.collectors("")
        await greeted(office)
    assert wire.hang_ups == 2
    office.broker.close()


class Connection:
    """Notes what is tried. It gives every try the same verdict, or none."""

    retains = False

    def __init__(self, verdict=None):
        self.tried, self.verdicts, self._verdict = [], {}, verdict

    def subscribe_to_checks(self):
        return self.publish("checks")

    def publish(self, topic, *_):
        self.tried.append(topic)
        if self._verdict:
            self.verdicts[len(self.tried)] = ReasonCode(PacketTypes.PUBACK, self._verdict)
        return len(self.tried)


def test_a_refused_topic_is_tried_again_later():
    clock = [0.0]
    answers, connection = Answers(lambda: clock[0]), Connection("Not authorized")
    for clock[0] in (0, 1, REFUSED_DELAY):
        answers.advance(connection)
    assert connection.tried == ["checks"]
    clock[0] += 1
    answers.advance(connection)
    assert connection.tried == ["checks"] * 2


def test_hang_ups_close_a_topic_for_longer_each_time_unless_the_broker_was_away():
    clock = [0.0]
    answers = Answers(lambda: clock[0])

    def tried(after=0.0):
        connection = Connection()
        answers.connected()
        clock[0] += after
        answers.advance(connection)
        answers.hung_up(connection)
        return bool(connection.tried)

    assert [tried(), tried()] == [True, True]
    answers.unreachable()
    assert [tried(), tried(), tried()] == [True, True, False]
    first = HUNG_UP_DELAYS[0]
    assert [tried(first), tried(first), tried(first)] == [True, False, True]


def test_no_receipt_goes_to_a_broker_that_hung_up_at_them_even_if_it_was_away_since():
    answers, tried = Answers(lambda: 0), []
    for number in range(4):
        connection = Connection()
        if number == 3:
            answers.unreachable()
        answers.connected()
        answers.send(connection, [("plow-1", Receipt(ask="a"))])
        answers.hung_up(connection)
        tried.append(len(connection.tried))
    assert tried == [1, 1, 0, 0]
