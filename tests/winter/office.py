"""The far end of the uplink, and the checks that every record got there and stayed on disk."""

from gateway.spool import SpoolReader
from gateway.spool.blocks import Header
from tests.support import office as post
from tests.winter.device import Finding
from tests.winter.switch import Switch

ON_ITS_WAY = 45.0  # seconds before the winter's end, from which a record may still be waiting


class Office:
    name = "uplink"

    def __init__(self, world):
        self.world = world
        self.rng = rng = world.random(self.name)
        self.desk = post.Office()
        self.desk.latency = rng.choice([0.03, 0.3])
        self.link = Switch(world, lambda on: setattr(self.desk, "reachable", on))
        self.firmware = {
            "batch": rng.choice([False, True]),
            "interval": rng.choice([None, None, "20s"]),
        }

    def settings(self):
        chosen = {key: value for key, value in self.firmware.items() if value}
        return {"kind": "mqtt", "url": "mqtt://office", "breath_tests": True, **chosen}

    def mishaps(self):
        return [self.be_away]

    async def be_away(self, seconds):
        self.world.tell(self.name, f"is away for {seconds:.0f} s")
        await self.link.off_for(seconds)

    def check(self, records):
        received = {}
        for record in self.desk.records:
            if received.setdefault(record["seq"], record) != record:
                yield Finding(1, "sent twice with two contents", record["id"], self.world.now)
        with SpoolReader(self.world.spool) as reader:
            kept = {Header.of(line).seq for line in reader.lines()}
        due = self.world.shifts[-1].end - ON_ITS_WAY
        for seq, record in enumerate(records, 1):
            what = f"record {seq}, {record.type}"
            if record.seq != seq or seq not in kept:
                yield Finding(4, "deleted early", what, record.at, "computer")
            elif record.stored_at < due and received.get(seq) != record.whole:
                yield Finding(1, "never reached the office", what, record.at, self.name)
