"""An uplink's far end for tests in virtual time. The real transports are tested in tests/system."""

import asyncio
import contextlib
import json

from gateway import tasks
from gateway.uplinks.base import KeptError, Transport, Verdict, judge
from gateway.uplinks.receipts.messages import Check, Receipt
from gateway.uplinks.spans import runs_of


class Office:
    def __init__(self):
        self.reachable = True
        self.latency = 0.05
        self.objection = lambda record: None
        """Gives a verdict against a record, or None."""
        self.failure = lambda: None
        """Gives a KeptError for the next message, or None."""
        self.messages = []
        """The time and the records of each message accepted."""
        self.attempts = 0
        self.collecting = False
        """Whether a collector answers checks."""
        self.loses = lambda records: False
        """Whether the broker loses a message that it has confirmed."""
        self.checks = []

    @property
    def records(self):
        return [record for _, records in self.messages for record in records]

    @property
    def seqs(self):
        return [record["seq"] for record in self.records]

    def types(self):
        return {record["type"] for record in self.records}


OFFICES = {}


class Collector:
    """Answers from the records that reached an office."""

    def __init__(self, office):
        self.answered, self.obstacle = False, None
        self._office = office

    async def ask(self, check):
        office = self._office
        while not (office.collecting and office.reachable):
            await asyncio.sleep(3)
        await asyncio.sleep(2 * office.latency)
        office.checks.append(check := Check.model_validate_json(check.encode()))
        ids = {record["id"].partition(":")[2] for record in office.records}
        asked = range(check.first, check.last + 1)
        missing = runs_of(seq for seq in asked if f"{check.spool}:{seq}" not in ids)
        return Receipt.answering(check, missing).spans(check)


class Post(Transport):
    """Sends to the office named by the URL's host."""

    def __init__(self, *arguments):
        super().__init__(*arguments)
        if getattr(self.settings, "receipts", False):
            self.office = Collector(OFFICES[self.settings.address.hostname])

    @contextlib.asynccontextmanager
    async def connected(self):
        yield

    async def send(self, parcels):
        office = OFFICES[self.settings.address.hostname]
        await asyncio.sleep(office.latency)
        for message in [parcels] if self.settings.batch_size else [[each] for each in parcels]:
            office.attempts += 1
            if not office.reachable:
                raise KeptError("cannot reach the office")
            if error := office.failure():
                raise error
            self.bytes_sent += sum(len(parcel.line) for parcel in message)
            records = [json.loads(parcel.line) for parcel in message]
            objection = next(filter(None, map(office.objection, records)), None)
            judge(message, objection or Verdict.ACCEPTED, "the office objects")
            if not objection and not office.loses(records):
                office.messages.append((tasks.now(), records))
