import asyncio
import itertools
import statistics

import pytest

from gateway import geo
from gateway.devices.md30.simulator import Md30Simulator
from gateway.position import nmea
from gateway.position.events import Fix
from gateway.position.locator import Locator, Track
from gateway.position.settings import TrackSettings
from gateway.position.simulator import GpsSimulator
from tests.devices.vbs.test_codec import event, with_code
from tests.support import needs
from tests.support.bench import START

NORTHBOUND = Fix(lat=46, lon=7, speed_mps=20, heading_deg=0)


def metres_on(fix, at):
    locator = Locator("nmea", max_age=5)
    locator.update(fix, 100)
    position = locator.position(100 + at)
    return position and round(geo.distance(fix.point, (position.lat, position.lon)), 1)


def test_a_fix_is_projected_for_two_seconds_and_stands_for_five():
    assert [metres_on(NORTHBOUND, at) for at in (-1, 0, 0.5, 2, 5, 5.1)] == [
        None,
        0,
        10,
        40,
        40,
        None,
    ]


@pytest.mark.parametrize("change", [{"speed_mps": 0.4}, {"speed_mps": None}, {"heading_deg": None}])
def test_a_fix_that_is_not_known_to_move_is_not_projected(change):
    assert metres_on(NORTHBOUND.model_copy(update=change), 1) == 0


def test_projection_crosses_the_date_line():
    assert geo.project((0, 179.9999), 90, 22.239) == pytest.approx((0, -179.9999))


def test_an_event_handled_late_gets_the_place_where_it_arrived():
    locator = Locator("nmea", max_age=5)
    for second in range(10):
        locator.update(Fix(lat=40 + second, lon=7), second)
    locator.update(None, 10)
    assert (locator.position(3.5).lat, locator.position(10.1)) == (43, None)


def test_the_track_takes_a_fix_by_distance_turn_stop_or_time():
    track, parked = Track(TrackSettings()), {"speed_mps": 0, "heading_deg": 200}
    steps = [
        (0, {}),
        (1, {"lat": 46.0002}),
        (2, {"lat": 46.0005}),
        (3, {"lat": 46.0005, "heading_deg": 340}),
    ]
    steps += [
        (13, {"lat": 46.0005, "heading_deg": 341}),
        (30, {"lat": 46.0005} | parked),
        (89, {"lat": 46.0005} | parked),
        (90, {"lat": 46.0005} | parked),
    ]
    taken = [track.consider(NORTHBOUND.model_copy(update=change), at) for at, change in steps]
    assert [fix and fix.reason for fix in taken] == [
        "first",
        None,
        "distance",
        "turn",
        "time",
        "stop",
        None,
        "time",
    ]


def test_along_a_real_drive_the_projection_meets_the_next_fix():
    reader, locator, errors = nmea.FixReader(), Locator("nmea", max_age=5), []
    for transfer in nmea.paced(needs.shared("gps/drive.nmea")):
        fix = reader.read(transfer.data.decode().strip())
        if isinstance(fix, Fix):
            if (expected := locator.position(transfer.time)) and expected.fix_age_s:
                errors.append(geo.distance((expected.lat, expected.lon), fix.point))
            locator.update(fix, transfer.time)
        elif fix:
            locator.update(None, transfer.time)
    median, high = statistics.median(errors), statistics.quantiles(errors, n=20)[-1]
    print(f"{len(errors)} fixes: median {median:.2f} m, 95th percentile {high:.2f} m")
    assert len(errors) > 1100
    assert median <= 1
    assert high <= 3


async def test_records_along_a_real_drive_have_no_position_in_its_outage(bench):
    bench.simulate(Md30Simulator)
    drive = needs.shared("gps/drive.nmea")
    async with bench.device(
        "driver: md30, interval: 500ms", f"position: {{source: nmea, port: 'replay:{drive}'}}"
    ):
        await asyncio.sleep(600)
    readings = bench.records("md30.reading")[1:]
    lost = [(r.time - START).total_seconds() for r in readings if r.position is None]
    assert (min(lost), max(lost), len(lost)) == pytest.approx((400, 434, 68), abs=1.1)
    assert all(46.3 < r.position.lat < 46.5 for r in readings if r.position)
    assert len(bench.records("gateway.no_fix")) == 1


async def test_a_receiver_that_falls_silent_gives_no_position_after_max_age(bench):
    async with bench.device("driver: vbs", "position: {source: nmea, port: gps, max_age: 2s}"):
        bench.cable_at("gps").send(nmea.encode("GPRMC,060000,A,4600.0,N,00700.0,E,0,0,150127,,"))
        for second in range(2):
            await asyncio.sleep(1.5)
            bench.cable.send(event(with_code(30, second=second)))
        await asyncio.sleep(0.1)
    assert [
        r.position and (r.position.lat, r.position.fix_age_s) for r in bench.records("vbs.event")
    ] == [(46, 1.5), None]


async def test_the_simulated_shift_is_a_believable_loop(bench):
    bench.simulate(GpsSimulator, "gps")
    async with bench.run("position: {source: nmea, port: gps}"):
        await asyncio.sleep(1800)
    track = bench.data("gateway.position")
    points = [(fix["lat"], fix["lon"]) for fix in track]
    assert max(itertools.starmap(geo.distance, itertools.pairwise(points))) < 65
    assert (
        min(f["speed_mps"] for f in track),
        max(f["speed_mps"] for f in track),
    ) == pytest.approx((0, 14), abs=1)
    assert min(geo.distance(points[0], point) for point in points[100:]) < 50


async def test_a_replayed_receiver_gives_positions_and_leaves_the_clock_alone(bench):
    bench.synchronised = False
    rmc = "GPRMC,1200{:02}.00,A,4630.000,N,09206.000,W,0.0,0.0,100127,,,A"
    (bench.folder / "log").write_bytes(b"".join(nmea.encode(rmc.format(s)) for s in range(20)))
    async with bench.run("position: {source: nmea, port: 'replay:log'}"):
        await asyncio.sleep(15)
    assert bench.values("gateway.position", "lat") == [46.5]
    assert {(record.clock, record.time.day) for record in bench.records()} == {("unverified", 15)}


async def test_a_fix_that_comes_in_the_same_instant_as_an_earlier_stamp_has_its_own_place(bench):
    rmc = "GPRMC,12000{}.00,A,46{}0.000,N,09206.000,W,0.0,0.0,100127,,,A"
    async with bench.run("position: {source: nmea, port: dev}"):
        bench.cable.send(nmea.encode(rmc.format(1, 0)) + nmea.encode(rmc.format(2, 3)))
        await asyncio.sleep(0.1)
    assert [record.position.lat for record in bench.records("gateway.position")] == [46, 46.5]
