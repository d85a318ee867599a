"""The office's file, with what the collector asks of it beyond `gateway fleet`."""

from collections.abc import Iterator

import psycopg
from psycopg.conninfo import conninfo_to_dict
from pydantic import Field

from gateway.config.collector import DATABASE_EXAMPLE, CollectorSettings
from gateway.config.office import Office
from gateway.settings import Finding


class CollectingOffice(Office):
    collector: CollectorSettings = Field(examples=[f"{{database: {DATABASE_EXAMPLE}}}"])

    @property
    def client_id(self) -> str:
        """Never `broker.client_id` itself: `gateway fleet` would take over the session."""
        return f"{self.broker.client_id or 'office'}-collector-{self.collector.own_name}"

    def mistakes(self) -> Iterator[Finding]:
        yield from super().mistakes()
        if self.collector.group and self.broker.version == "3.1.1":
            text = "shared subscriptions need MQTT 5; with `version: 3.1.1` write `part` instead"
            yield Finding(("collector", "group"), text)
        try:
            conninfo_to_dict(self.collector.database.get_secret_value())
        except (psycopg.Error, UnicodeError):
            text = f"PostgreSQL cannot read this URL; write one such as {DATABASE_EXAMPLE}"
            yield Finding(("collector", "database"), text)

    def warnings(self) -> Iterator[Finding]:
        for key, text in self.broker.warnings():
            if key == ("url",):
                yield Finding(("broker", *key), text)
