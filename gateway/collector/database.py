"""One connection to PostgreSQL: makes the schema, and stores a load in one transaction."""

import contextlib
from collections.abc import Iterator, Sequence
from importlib import resources
from typing import Any, NamedTuple

import psycopg
from psycopg.conninfo import conninfo_to_dict

from gateway.collector.intake import Aside, Question, Row, sender
from gateway.collector.outage import OutageError
from gateway.config.collector import CollectorSettings
from gateway.errors import GatewayError
from gateway.uplinks.receipts.messages import Span
from gateway.uplinks.redaction import redacted

SCHEMA_VERSION = 1
SCHEMA_LOCK = 0x666C656574  # "fleet"; held by the one collector that makes the schema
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
        heading_deg float8, fix_age_s float8, source text, data jsonb)
"""
# In the order of the ids, so that two collectors with the same records cannot deadlock.
_INSERT = f"""
    INSERT INTO fleet.records (
        id, gateway, spool, seq, device, type, priority, time, clock,
        position, speed_mps, heading_deg, fix_age_s, position_source, data)
    SELECT id, gateway, split_part(id, ':', 2), seq, device, type, priority, time, clock,
        ST_SetSRID(ST_MakePoint(lon, lat), 4326), speed_mps, heading_deg, fix_age_s, source, data
    FROM {_OFFERED} ORDER BY id COLLATE "C"
    ON CONFLICT (id) DO NOTHING
"""
_CONFLICTS = f"""
    SELECT place FROM (SELECT *, row_number() OVER () - 1 AS place FROM {_OFFERED}) AS offered
    WHERE (SELECT (device, type, time, data) <> (offered.device, offered.type, offered.time,
        offered.data) FROM fleet.records WHERE id = offered.id)
"""
_SET_ASIDE = """
    INSERT INTO fleet.set_aside (digest, topic, reason, detail, size, payload, gateway)
    VALUES (%s, %s, %s, %s, %s, %s, %s) ON CONFLICT (digest) DO NOTHING
"""
_MISSING = """
    SELECT place, previous + 1, seq - 1
    FROM unnest(%s::text[], %s::text[], %s::bigint[], %s::bigint[])
        WITH ORDINALITY AS asked (gateway, spool, first, last, place),
    LATERAL (
        SELECT seq, lag(seq, 1, first - 1) OVER (ORDER BY seq) AS previous FROM (
            SELECT seq FROM fleet.records
            WHERE gateway = asked.gateway AND spool = asked.spool AND seq BETWEEN first AND last
            UNION ALL SELECT last + 1
        ) AS had
    ) AS steps
    WHERE seq > previous + 1 ORDER BY place, seq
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
        self._secrets = [str(options.get(key, "")) for key in ("password", "sslpassword")]
        with self._outages():
            self._connection = psycopg.connect(autocommit=True, **options)

    def prepare(self) -> None:
        """Changes nothing once the schema is there, so the role then needs no right to."""
        with self._outages():
            if self._value("SHOW server_encoding") != "UTF8":
                raise GatewayError("the database is not in UTF-8; make it with `createdb -E UTF8`")
            self._connection.execute(_SESSION)
            with self._connection.transaction():
                self._connection.execute("SELECT pg_advisory_xact_lock(%s)", [SCHEMA_LOCK])
                if self._value("SELECT to_regclass('fleet.version')") is None:
                    self._create_schema()
                version = self._value("SELECT max(version) FROM fleet.version")
        if version != SCHEMA_VERSION:
            raise GatewayError(
                f"the schema `fleet` is of version {version}, and this collector knows "
                f"{SCHEMA_VERSION}; upgrade incab-gateway"
            )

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
        """For each, the spans that are not committed."""
        asked = [(gateway, check.spool, check.first, check.last) for gateway, check in questions]
        answers: list[list[Span]] = [[] for _ in questions]
        with self._outages():
            columns = [list(column) for column in zip(*asked, strict=True)]
            for place, first, last in self._connection.execute(_MISSING, columns):
                answers[place - 1].append((first, last))
        return answers

    def close(self) -> None:
        self._connection.close()

    def _insert(self, rows: Sequence[Row], refused: list[Aside]) -> int:
        """Returns how many were new. Rows that the server will not take are found by halving."""
        offered = [f"[{','.join(row.columns for row in rows)}]"]
        try:
            with self._connection.transaction():
                stored = self._connection.execute(_INSERT, offered).rowcount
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

    def _create_schema(self) -> None:
        try:
            self._connection.execute("CREATE EXTENSION IF NOT EXISTS postgis")
        except psycopg.Error as error:
            raise OutageError(
                f"the database: {self._words(error)}; install PostGIS, and as a superuser run "
                "CREATE EXTENSION postgis"
            ) from None
        for name in ("tables.sql", "views.sql"):
            self._connection.execute((resources.files(__package__) / name).read_bytes())
        self._connection.execute("INSERT INTO fleet.version VALUES (%s)", [SCHEMA_VERSION])

    def _value(self, query: str) -> object:
        return self._connection.execute(query).fetchall()[0][0]

    def _words(self, error: psycopg.Error) -> str:
        """Without the server's detail, which may quote a record."""
        return " ".join(redacted(error.diag.message_primary or str(error), self._secrets).split())

    @contextlib.contextmanager
    def _outages(self) -> Iterator[None]:
        try:
            yield
        except psycopg.Error as error:
            raise OutageError(f"the database: {self._words(error)}") from None
