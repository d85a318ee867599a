import pytest

from tests.reports.logbook import Logbook


@pytest.fixture
def log(tmp_path):
    """Records written by hand into a real spool."""
    return Logbook(tmp_path / "spool")
