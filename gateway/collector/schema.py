"""Makes the schema `fleet`, and brings an older one up to date.

Each version is a folder of SQL files under `migrations`, and a new database goes through them all.
They run in one transaction under a lock, so of several collectors one migrates while the others
wait, and a failure changes nothing. A released folder is never edited.
"""

from importlib import resources
from typing import Any

import psycopg
import structlog
from psycopg import sql

from gateway.collector.outage import OutageError
from gateway.errors import GatewayError

VERSION = 2
LOCK = 0x666C656574  # "fleet"

_OWNER = """
    SELECT pg_get_userbyid(relowner), pg_has_role(relowner, 'MEMBER')
    FROM pg_class WHERE oid = 'fleet.records'::regclass
"""
# The office's own objects that would see no `data` in a packed reading.
_READERS_OF_DATA = """
    SELECT regexp_replace(pg_describe_object(classid, objid, 0), '^rule _RETURN on ', '')
    FROM pg_depend
    WHERE refclassid = 'pg_class'::regclass AND refobjid = 'fleet.stored'::regclass AND (
        refobjsubid = (
            SELECT attnum FROM pg_attribute WHERE attrelid = refobjid AND attname = 'data')
        OR refobjsubid = 0 AND classid IN ('pg_rewrite'::regclass, 'pg_publication_rel'::regclass)
    ) AND (classid, objid) NOT IN (
        SELECT tableoid, oid FROM pg_constraint WHERE conrelid = refobjid AND conname = 'has_data'
        UNION ALL
        SELECT tableoid, oid FROM pg_rewrite WHERE ev_class IN ('fleet.records'::regclass,
            'fleet.latest_positions'::regclass, 'fleet.holes'::regclass))
    UNION
    SELECT pg_describe_object(tableoid, oid, 0) FROM pg_trigger
    WHERE tgrelid = 'fleet.stored'::regclass AND NOT tgisinternal
        AND tgname NOT IN ('upkeep', 'tidy')
    ORDER BY 1
"""

log = structlog.get_logger()


def migrate(connection: psycopg.Connection[Any]) -> None:
    """Changes nothing once the schema is up to date, so the role then needs no right to."""
    with connection.transaction():
        connection.execute("SET LOCAL statement_timeout = 0")
        connection.execute("SELECT pg_advisory_xact_lock(%s)", [LOCK])
        found = _version(connection)
        if found > VERSION:
            raise GatewayError(
                f"the schema `fleet` is of version {found}, and this collector knows "
                f"{VERSION}; upgrade incab-gateway"
            )
        if found == 0:
            _add_postgis(connection)
        for version in range(found + 1, VERSION + 1):
            if found:
                _become_owner(connection, found)
                log.info("migrating the schema", to=version)
            folder = resources.files(__package__) / "migrations" / str(version)
            for file in sorted(folder.iterdir(), key=lambda each: each.name):
                connection.execute(file.read_bytes())
            connection.execute("DELETE FROM fleet.version")
            connection.execute("INSERT INTO fleet.version VALUES (%s)", [version])


def readers_of_data(connection: psycopg.Connection[Any]) -> list[str]:
    """What keeps readings from being packed."""
    return [name for (name,) in connection.execute(_READERS_OF_DATA)]


def _version(connection: psycopg.Connection[Any]) -> int:
    if connection.execute("SELECT to_regclass('fleet.version')").fetchall() == [(None,)]:
        return 0
    [(version,)] = connection.execute("SELECT max(version) FROM fleet.version")
    if version is None:
        raise GatewayError("the table fleet.version is empty; restore its row")
    return int(version)


def _add_postgis(connection: psycopg.Connection[Any]) -> None:
    try:
        connection.execute("CREATE EXTENSION IF NOT EXISTS postgis")
    except psycopg.Error as error:
        if not error.diag.message_primary:  # the connection failed
            raise
        raise OutageError(
            f"the database: {error.diag.message_primary}; install PostGIS, and as a superuser run "
            "CREATE EXTENSION postgis"
        ) from None


def _become_owner(connection: psycopg.Connection[Any], found: int) -> None:
    """So that what is new has the same owner as the rest, also when a superuser migrates."""
    [(owner, allowed)] = connection.execute(_OWNER)
    if not allowed:
        raise OutageError(
            f"the schema `fleet` is of version {found}, and only its owner can bring it to "
            f"{VERSION}; run `gateway collect --migrate` once with the role {owner} in `database`"
        )
    connection.execute(sql.SQL("SET LOCAL ROLE {}").format(sql.Identifier(owner)))
