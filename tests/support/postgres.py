"""A real PostgreSQL with PostGIS on loopback, in a scratch folder."""

import itertools
import os
import shutil
import signal
import subprocess
import tempfile
import time
from pathlib import Path

import psycopg

from tests.support import needs
from tests.support.process import PATIENCE, free_port

PASSWORD = "database-secret-7Qx"


def _programs():
    """Debian keeps the server's programs off the PATH."""
    folders = sorted(Path("/usr/lib/postgresql").glob("*/bin"), reverse=True)
    return Path(needs.program("initdb", "postgresql", *folders)).resolve().parent


class Postgres:
    def __init__(self, *settings):
        self.port = free_port()
        self.process = None
        self._programs = _programs()
        self._settings = ("listen_addresses=127.0.0.1", "unix_socket_directories=", *settings)
        self._names = (f"fleet_{number}" for number in itertools.count(1))
        self._folder = Path(tempfile.mkdtemp(prefix="postgres-"))
        self._as_owner = {"cwd": self._folder}
        if os.geteuid() == 0:  # PostgreSQL will not run as root
            shutil.chown(self._folder, "postgres")
            self._as_owner |= {"user": "postgres", "group": "postgres", "extra_groups": []}

    def __enter__(self):
        try:
            self._initialise()
        except BaseException:
            self.__exit__()
            raise
        return self

    def __exit__(self, *_):
        self.stop()
        shutil.rmtree(self._folder)

    def start(self):
        options = [f"--{each}" for each in (f"port={self.port}", *self._settings)]
        with (self._folder / "log").open("a") as log:
            command = [self._programs / "postgres", "-D", "data", *options]
            self.process = subprocess.Popen(command, stderr=log, **self._as_owner)
        deadline = time.monotonic() + PATIENCE
        while True:
            try:
                return self.connect("postgres").close()
            except psycopg.OperationalError:
                alive = self.process.poll() is None and time.monotonic() < deadline
                assert alive, (self._folder / "log").read_text()
                time.sleep(0.05)

    def stop(self):
        if self.process:
            self.process.send_signal(signal.SIGINT)  # does not wait for clients
            self.process.wait()

    def new_database(self, template="with_postgis"):
        name = next(self._names)
        self.query("postgres", f"CREATE DATABASE {name} TEMPLATE {template} STRATEGY file_copy")
        return name

    def url(self, database, user="office"):
        return f"postgresql://{user}@127.0.0.1:{self.port}/{database}"

    def connect(self, database):
        return psycopg.connect(self.url(database), password=PASSWORD, autocommit=True)

    def query(self, database, sql, *values):
        with self.connect(database) as connection:
            cursor = connection.execute(sql, values or None)
            return cursor.fetchall() if cursor.description else None

    def _initialise(self):
        (self._folder / "password").write_text(PASSWORD)
        (self._folder / "password").chmod(0o644)
        options = "-D data -U office -A password --pwfile password -E UTF8 --no-locale --no-sync"
        command = [self._programs / "initdb", *options.split()]
        subprocess.run(command, check=True, stdout=subprocess.DEVNULL, **self._as_owner)
        self.start()
        if not self.query("postgres", "SELECT 1 FROM pg_available_extensions WHERE name='postgis'"):
            needs.missing("needs PostGIS, from the Debian package postgresql-15-postgis-3")
        self.query("postgres", "CREATE DATABASE with_postgis")
        self.query("with_postgis", "CREATE EXTENSION postgis")
