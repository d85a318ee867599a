"""A spool of each released format opens whole. These files are never made anew."""

import asyncio
import hashlib
import shutil
from pathlib import Path

import pytest

from gateway.spool import SpoolReader

SITE = """
position: {source: nmea, port: 'tcp://gps:1'}
devices:
  spreader:
    driver: clearroads
    port: tcp://spreader:1
    parameters: [{name: SolidTotal, type: INT, interval: 2}]
  road: {driver: md30, port: 'tcp://road:1'}
  interlock: {driver: vbs, port: 'tcp://interlock:1'}
  lanes: {driver: adec, port: 'tcp://lanes:1', detectors: [{address: 1, model: tdc4-8}]}
  barrier: {driver: sunguide, port: 'tcp://barrier:1', stations: [{plc: 1, unit: 1}]}
uplinks: {office: {kind: mqtt, url: 'mqtt://office', breath_tests: true}}
"""


@pytest.mark.parametrize(
    ("name", "count", "digest", "unsent"), [("format-1.db", 136, "44f17a6682e60a1e", 79)]
)
async def test_its_records_state_and_backlog_are_all_there(
    bench, office, name, count, digest, unsent
):
    """The daemon wrote it with the configuration above: one record rejected, then an outage."""
    (folder := bench.folder / "spool").mkdir()
    shutil.copy(Path(__file__).with_name("released") / name, folder / "spool.db")
    async with bench.run(SITE) as daemon:
        assert daemon.spool.damage is None
        assert {"spreader", "interlock", "lanes"} <= {
            key for key, state in daemon.spool.state.items() if state
        }
        await asyncio.sleep(10)
        assert (await daemon.status())["uplinks"]["office"]["set_aside"] == 1
    with SpoolReader(folder) as reader:
        lines = list(reader.lines())[:count]
    assert hashlib.sha256(b"\n".join(lines)).hexdigest()[:16] == digest
    assert set(range(unsent, count + 1)) == {seq for seq in office.seqs if seq <= count}
