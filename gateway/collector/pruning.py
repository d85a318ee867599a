"""Deletes what the office no longer keeps.

It has a thread and a connection of its own, and deletes a little at a time, so that collecting
never waits for it. The database remembers which seqs it has had, so nothing is sent again.
"""

import contextlib
import functools
import threading
import time
from collections.abc import Iterator
from datetime import timedelta

import structlog

from gateway.collector.database import Database
from gateway.collector.outage import OutageError
from gateway.config.collector import CollectorSettings

EVERY = 600.0  # between passes; each looks once at every type of every gateway
BATCH = 2000  # rows in one transaction
LOCK = 0x7072756E65  # "prune"; held by the one collector that is pruning

# Hops through the index from one type to the next, where DISTINCT would read every record.
_KINDS = """
    WITH RECURSIVE found AS (
        (SELECT gateway, type FROM fleet.stored ORDER BY gateway, type LIMIT 1)
        UNION ALL
        SELECT following.* FROM found, LATERAL (
            SELECT gateway, type FROM fleet.stored
            WHERE (gateway, type) > (found.gateway, found.type) ORDER BY gateway, type LIMIT 1
        ) AS following)
    SELECT * FROM found
"""
_DELETE = """
    DELETE FROM fleet.stored WHERE ctid = ANY (ARRAY(
        SELECT ctid FROM fleet.stored
        WHERE gateway = %(gateway)s AND type = %(type)s AND {when} AND received < now() - %(age)s
            AND NOT (%(sparing)s AND (priority = 'alarm' OR id = ANY (%(spared)s)))
        ORDER BY time LIMIT %(batch)s))
"""
_WHEN = "time < now() - %(age)s", "time > now()"  # or a wrong clock would keep a record for ever
_DELETE_ASIDE = """
    DELETE FROM fleet.set_aside WHERE ctid = ANY (ARRAY(
        SELECT ctid FROM fleet.set_aside WHERE received < now() - %(age)s LIMIT %(batch)s))
"""

log = structlog.get_logger()


class Pruner:
    def __init__(self, settings: CollectorSettings) -> None:
        self._settings = settings
        self._trouble: str | None = None
        self._thread = threading.Thread(target=self._run, name="pruning", daemon=True)

    def start(self) -> None:
        """Once the schema is up to date. Does nothing if it runs, or if everything is kept."""
        if (self._settings.keep or self._settings.keep_streams) and not self._thread.ident:
            self._thread.start()

    def prune(self) -> int:
        """One pass. Returns how many rows went."""
        deleted, troubles = 0, list[OutageError]()
        with contextlib.closing(Database(self._settings)) as database:
            if database.query("SELECT pg_try_advisory_lock(%s)", [LOCK]) == [(False,)]:
                return 0
            database.execute("SET jit = off")
            for statement, values in self._deletions(database):
                try:
                    deleted += _in_batches(database, statement, values)
                except OutageError as error:  # such as a key of the office's own on one type
                    troubles = troubles or [error]
        if troubles:
            raise troubles[0]
        return deleted

    def _deletions(self, database: Database) -> Iterator[tuple[str, dict[str, object]]]:
        settings, seconds = self._settings, functools.partial(timedelta, 0)
        latest = dict(database.query("SELECT gateway, id FROM fleet.latest_positions"))
        for gateway, kind in database.query(_KINDS):
            spared = [latest[gateway]] if gateway in latest else []
            stream_age = settings.keep_streams if kind in settings.streams else None
            for age, sparing in (stream_age, True), (settings.keep, False):
                for when in _WHEN if age else ():
                    which = {"gateway": gateway, "type": kind, "age": seconds(age or 0)}
                    yield _DELETE.format(when=when), which | {"sparing": sparing, "spared": spared}
        if settings.keep:
            yield _DELETE_ASIDE, {"age": seconds(settings.keep)}

    def _run(self) -> None:
        while True:
            try:
                if deleted := self.prune():
                    log.info("pruned", rows=deleted)
                self._trouble = None
            except OutageError as error:
                if str(error) != self._trouble:
                    log.warning("cannot prune", reason=str(error))
                self._trouble = str(error)
            time.sleep(EVERY)


def _in_batches(database: Database, statement: str, values: dict[str, object]) -> int:
    deleted = 0
    while True:
        began = time.monotonic()
        count = database.execute(statement, values | {"batch": BATCH})
        deleted += count
        if count < BATCH:
            return deleted
        time.sleep(time.monotonic() - began)  # leaves the server half its time
