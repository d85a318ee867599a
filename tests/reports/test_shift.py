"""The real daemon records simulated shifts, and the report is held against the simulator."""

import asyncio
import json

import pytest
from click.testing import CliRunner

from gateway.cli.main import main
from gateway.devices.adec.simulator import AdecSimulator
from gateway.devices.clearroads.simulator import ClearRoadsSimulator
from gateway.devices.md30.simulator import Md30Simulator
from gateway.position.simulator import GpsSimulator

TRUCK = """
timezone: America/Chicago
position: {source: nmea, port: gps}
devices:
  road: {driver: md30, port: road, interval: 1s, slippery: {below: 0.3}}
  spreader:
    driver: clearroads
    port: spreader
    parameters:
      - {name: SolidRate, type: INT, interval: 0, role: solid_rate, unit: lb/mi}
      - {name: SolidTotal, type: INT, interval: 5, role: solid_total, unit: lb}
      - {name: LiquidTotal, type: FLOAT, interval: -1, role: prewet_total, unit: gal}
"""
CABINET = """
position: {source: fixed, lat: 26.146, lon: -80.442}
devices:
  lanes: {driver: adec, port: lanes, detectors: [{address: 1, model: tdc3-8}]}
"""
MILE = 1609.344


def report(bench, *options):
    arguments = ["report", "--spool", bench.folder / "spool", "--format", "json", "--units", "us"]
    result = CliRunner().invoke(main, [*map(str, arguments), *options], catch_exceptions=False)
    assert result.exit_code == 0, result.stderr
    return json.loads(result.stdout)


def set_off(bench, **options):
    bench.simulate(GpsSimulator, "gps")
    bench.simulate(Md30Simulator, "road")
    return bench.simulate(ClearRoadsSimulator, "spreader", **options)


async def test_a_shift_matches_the_simulator_across_rollovers_a_reset_and_a_restart(bench):
    async with bench.run(TRUCK):
        spreader = set_off(bench, rollover=999)
        await asyncio.sleep(1500)
        spreader.reset_totals()
        await asyncio.sleep(600)
    await asyncio.sleep(5)
    async with bench.run(TRUCK):
        await asyncio.sleep(1500)
        truck = spreader.world.truck()

    result = report(bench)
    totals, (solid, prewet) = result["totals"], result["material"]
    surfaces = {row["surface"]: row["distance_mi"] * MILE for row in result["surfaces"]}
    figures = {
        "salt": (solid["used_lb"], truck.salt_lb),
        "brine": (prewet["used_gal"], truck.brine_gal),
        "distance driven": (totals["distance_driven_mi"] * MILE, truck.distance_m),
        "distance spread": (totals["distance_spread_mi"] * MILE, truck.spread_distance_m),
        "time driven": (totals["time_driven_s"], truck.moving_s),
        "time spread": (totals["time_spread_s"], truck.spread_s),
    }
    errors = {name: reported / true - 1 for name, (reported, true) in figures.items()}
    errors |= {s: (surfaces[s] - true) / truck.distance_m for s, true in truck.surface_m.items()}
    print(*(f"\n{name}: {error:+.2%}" for name, error in errors.items()))
    assert {name: error for name, error in errors.items() if abs(error) >= 0.01} == {}
    assert (solid["rollovers"] >= 2, solid["resets"], prewet["resets"]) == (True, 1, 1)
    assert [(gap["cause"], gap["duration_s"]) for gap in result["gaps"]] == [
        ("stopped", pytest.approx(5, abs=0.5))
    ]
    assert {(row["surface"], row["lowest_grip"] < 0.3) for row in result["slippery"]} == {
        ("ice", True)
    }

    halves = [report(bench, side, "2027-01-15T06:20") for side in ("--until", "--since")]
    salt = [half["material"][0]["used_lb"] for half in halves]
    miles = [half["totals"]["distance_driven_mi"] for half in halves]
    assert min(salt) > 1000
    assert sum(salt) == pytest.approx(solid["used_lb"], abs=0.01)
    assert sum(miles) == pytest.approx(totals["distance_driven_mi"], abs=0.001)


async def test_a_long_outage_costs_no_salt_and_its_distance_is_not_made_up(bench):
    async with bench.run(TRUCK):
        spreader = set_off(bench, rollover=299)
        await asyncio.sleep(100)
        before = spreader.world.truck()
    await asyncio.sleep(300)
    async with bench.run(TRUCK):
        after = spreader.world.truck()
        await asyncio.sleep(250)
        truck = spreader.world.truck()

    result = report(bench)
    totals, solid = result["totals"], result["material"][0]
    missed = after.distance_m - before.distance_m
    assert after.salt_lb // 300 > before.salt_lb // 300  # it rolled over meanwhile
    assert solid["used_lb"] == pytest.approx(truck.salt_lb, rel=0.01)
    assert solid["place_unknown_lb"] == pytest.approx(after.salt_lb - before.salt_lb, rel=0.1)
    assert totals["distance_driven_mi"] * MILE == pytest.approx(truck.distance_m - missed, abs=130)
    assert missed / 2 < totals["distance_in_gaps_mi"] * MILE < missed


async def test_a_roadside_box_counts_every_vehicle_and_claims_no_distance(bench):
    async with bench.run(CABINET):
        lanes = bench.simulate(AdecSimulator, "lanes", addresses="1", per_hour=2000)
        await asyncio.sleep(30)
    await asyncio.sleep(30)
    async with bench.run(CABINET):
        await asyncio.sleep(30)
        detector = lanes.detectors[1]
        detector.per_hour = 0
        await asyncio.sleep(2)

    result = report(bench)
    (lane,) = result["traffic"]
    assert (lane["vehicles"], lane["missed"] > 0) == (detector.counter, True)
    assert (result["totals"]["distance_driven_mi"], result["material"]) == (None, [])
    assert result["notes"] == []
