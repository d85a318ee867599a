"""The whole loop: real daemons, mosquitto at its defaults, the collector and PostgreSQL."""

import pytest

from benchmarks import losses

pytestmark = pytest.mark.xdist_group("postgres")


@pytest.mark.long
@pytest.mark.timeout(900)
async def test_every_record_arrives_although_everything_is_killed(tmp_path, postgres):
    options = losses.arguments("--daemons=4", "--backlog=1500", "--kills=2", "--life=3")
    assert await losses.trial(options, tmp_path, postgres) == set()
