import pytest

from tests.collector.office import Office
from tests.support.postgres import Postgres


@pytest.fixture(scope="session")
def postgres():
    """One cluster serves all, so each file that uses it is in the xdist group `postgres`."""
    with Postgres("fsync=off", "autovacuum=off") as server:
        yield server


@pytest.fixture
def office(site, postgres):
    return Office(site, postgres)
