"""One connection to PostgreSQL: stores a load in one transaction, and answers checks."""

import bisect
import contextlib
import json
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import psycopg
from psycopg.abc import Params
from psycopg.conninfo import conninfo_to_dict

from gateway.collector import schema
from gateway.collector.intake import Aside, Question, Row, sender
from gateway.collector.outage import OutageError
from gateway.config.collector import CollectorSettings
from gateway.errors import GatewayError
from gateway.uplinks.receipts.messages import Check, Span
from gateway.uplinks.redaction import redacted

SCHEMA_VERSION, SCHEMA_LOCK = schema.VERSION, schema.LOCK
_RIGHTS = "; the role needs the grants under Rights in docs/collector.md"
_UNSTORABLE = ("22", "23", "54")  # SQLSTATE classes: bad data, a constraint, a limit

# So that a server which has vanished is noticed within a minute. The URL overrides them.
_DEFAULTS: dict[str, Any] = {
    "application_name": "gateway collect",
    "client_encoding": "UTF8",
    "connect_timeout": 10,
    "keepalives_idle": 30,
    "keepalives_interval": 10,
    "tcp_user_timeout": 60_000,
}

# A commit must be on disk before it is acknowledged. A vanished collector's open transaction must
# end, since those who are given its messages wait for it.
_SESSION = """
    SELECT set_config('synchronous_commit', 'on', false)
    WHERE current_setting('synchronous_commit') = 'off';
    SET idle_in_transaction_session_timeout = '60s';
    SET default_transaction_isolation = 'read committed'
"""
_OFFERED = """
    jsonb_to_recordset(%s::jsonb) AS offered (
        id text, gateway text, seq bigint, device text, type text, priority text,
        time timestamptz, clock text, lat float8, lon float8, speed_mps float8,
        heading_deg float8, fix_age_s float8, source text, data jsonb, reading text)
"""
_WHOLE = "coalesce(offered.data, fleet.unpacked(offered.reading::jsonb))"
# In the order of the ids, so that two collectors with the same records cannot deadlock.
_INSERT = f"""
    INSERT INTO fleet.stored (
        id, gateway, spool, seq, device, type, priority, time, clock,
        position, speed_mps, heading_deg, fix_age_s, position_source, data, reading)
    SELECT id, gateway, split_part(id, ':', 2), seq, device, type, priority, time, clock,
        ST_SetSRID(ST_MakePoint(lon, lat), 4326), speed_mps, heading_deg, fix_age_s, source,
        {{content}}
    FROM {_OFFERED} ORDER BY id COLLATE "C"
    ON CONFLICT (id) DO NOTHING
"""
_INSERT_PACKED = _INSERT.format(content="data, reading::json")
_INSERT_WHOLE = _INSERT.format(content=f"{_WHOLE}, NULL")
_CONFLICTS = f"""
    SELECT place FROM (SELECT *, row_number() OVER () - 1 AS place FROM {_OFFERED}) AS offered
    WHERE (SELECT (device, type, time, data) <> (offered.device, offered.type, offered.time,
        {_WHOLE}) FROM fleet.records WHERE id = offered.id)
"""
_SET_ASIDE = """
    INSERT INTO fleet.set_aside (digest, topic, reason, detail, size, payload, gateway)
    VALUES (%s, %s, %s, %s, %s, %s, %s) ON CONFLICT (digest) DO NOTHING
"""


class Outcome(NamedTuple):
    stored: int
    repeated: int
    aside: list[Aside]


class Database:
    """Whatever goes wrong with the server raises OutageError."""

    def __init__(self, settings: CollectorSettings) -> None:
        options: dict[str, Any] = _DEFAULTS | conninfo_to_dict(settings.database.get_secret_value())
        if settings.own_password:
            options["password"] = settings.own_password
        self.readers_of_data: list[str] = []
        """The office's own objects, for whose sake readings are stored whole."""
        self._secrets = [str(options.get(key, "")) for key in ("password", "sslpassword")]
        with self._outages():
            self._connection = psycopg.connect(autocommit=True, **options)

    def prepare(self) -> None:
        """Changes nothing once the schema is up to date, so the role then needs no right to."""
        with self._outages():
            if self.query("SHOW server_encoding") != [("UTF8",)]:
                raise GatewayError("the database is not in UTF-8; make it with `createdb -E UTF8`")
            self._connection.execute(_SESSION)
            schema.migrate(self._connection)
            self.readers_of_data = schema.readers_of_data(self._connection)

    def store(self, rows: Sequence[Row], aside: Sequence[Aside]) -> Outcome:
        """On return, all of it is committed."""
        refused = list(aside)
        with self._outages(), self._connection.transaction():
            stored = self._insert(sorted(rows, key=lambda row: row.id), refused) if rows else 0
            if refused:
                values = [(*each, sender(each.topic)) for each in sorted(refused)]
                self._connection.cursor().executemany(_SET_ASIDE, values)
        return Outcome(stored, len(rows) + len(aside) - stored - len(refused), refused)

    def missing(self, questions: Sequence[Question]) -> list[list[Span]]:
        """Notes what each tells. Returns for each what was never stored, nor set aside."""
        checks = [{"gateway": gateway, **check.model_dump()} for gateway, check in questions]
        answers = self.query("SELECT * FROM fleet.answer(%s::jsonb)", [json.dumps(checks)])
        return [
            list(_missing(check, absent, aside))
            for (_, check), (absent, aside) in zip(questions, answers, strict=True)
        ]

    def query(self, statement: str, values: Params | None = None) -> list[Any]:
        with self._outages():
            return self._connection.execute(statement, values).fetchall()

    def execute(self, statement: str, values: Params | None = None) -> int:
        """Returns how many rows it changed."""
        with self._outages():
            return self._connection.execute(statement, values, prepare=False).rowcount

    def close(self) -> None:
        self._connection.close()

    def _insert(self, rows: Sequence[Row], refused: list[Aside]) -> int:
        """Returns how many were new. Rows that the server will not take are found by halving."""
        offered = [f"[{','.join(row.columns for row in rows)}]"]
        insert = _INSERT_WHOLE if self.readers_of_data else _INSERT_PACKED
        try:
            with self._connection.transaction():
                stored = self._connection.execute(insert, offered).rowcount
        except psycopg.Error as error:
            if not (error.sqlstate or "").startswith(_UNSTORABLE):
                raise
            if half := len(rows) // 2:
                return self._insert(rows[:half], refused) + self._insert(rows[half:], refused)
            refused.append(Aside.of(rows[0].topic, rows[0].line, "unstorable", self._words(error)))
            return 0
        if stored < len(rows):
            for (place,) in self._connection.execute(_CONFLICTS, offered):
                row = rows[place]
                detail = f"id: {row.id} is stored with other content"
                refused.append(Aside.of(row.topic, row.line, "conflict", detail))
        return stored

    def _words(self, error: psycopg.Error) -> str:
        """Without the server's detail, which may quote a record."""
        return " ".join(redacted(error.diag.message_primary or str(error), self._secrets).split())

    @contextlib.contextmanager
    def _outages(self) -> Iterator[None]:
        try:
            yield
        except psycopg.Error as error:
            advice = _RIGHTS if isinstance(error, psycopg.errors.InsufficientPrivilege) else ""
            raise OutageError(f"the database: {self._words(error)}{advice}") from None


def _missing(check: Check, absent: list[list[int]], aside: list[int]) -> Iterator[Span]:
    aside = sorted(aside)
    for start, end in sorted(absent):
        first, last = max(start, check.first), min(end, check.last)
        for seq in aside[bisect.bisect_left(aside, first) : bisect.bisect_right(aside, last)]:
            if first < seq:
                yield first, seq - 1
            first = seq + 1
        if first <= last:
            yield first, last
