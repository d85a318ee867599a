"""What the page is given, from the records of the real daemon."""

import asyncio
import json

from gateway.devices.adec.simulator import AdecSimulator
from gateway.devices.clearroads.simulator import ClearRoadsSimulator
from gateway.devices.md30.simulator import Md30Simulator
from gateway.devices.sunguide.simulator import SunGuideSimulator
from gateway.position.simulator import GpsSimulator
from gateway.spool import SpoolReader
from gateway.web import board as limits
from gateway.web.board import Board

TRUCK = """
position: {source: nmea, port: gps}
devices:
  road: {driver: md30, port: road, interval: 500ms}
  dev:
    driver: clearroads
    port: dev
    parameters: [{name: SolidRate, type: INT, role: solid_rate, unit: lb/mi}]
"""


def board_of(bench):
    board = Board(breath_tests=False)
    with SpoolReader(bench.folder / "spool") as reader:
        for line in reader.lines():
            board.take(line)
    return board


async def test_each_track_point_has_the_grip_and_the_spreading_of_its_moment(bench, monkeypatch):
    monkeypatch.setattr(limits, "ROAD_SAMPLES", 100)
    for simulator, cable in (
        (GpsSimulator, "gps"),
        (Md30Simulator, "road"),
        (ClearRoadsSimulator, "dev"),
    ):
        bench.simulate(simulator, cable)
    async with bench.run(TRUCK):
        await asyncio.sleep(400)
        bench.cable_at("road").unplug()
        bench.cable.unplug()
        await asyncio.sleep(30)
    history, expected, grip, rate = board_of(bench).history(), [], None, None
    for record in bench.records():
        grip = record.data["grip"] if record.type == "md30.reading" else grip
        rate = record.data["values"]["SolidRate"] if record.type == "clearroads.event" else rate
        if record.type == "gateway.position":
            expected.append((grip, rate and rate > 0))
    shown = [(point["grip"], point["spreading"]) for point in history["track"]]
    assert shown[5:-12] == expected[5:-12]
    assert {spreading for _, spreading in shown[5:-12]} == {True, False}
    assert shown[-1] == (None, None)
    times = [row[0] for row in history["road"][0]["rows"]]
    assert times == list(range(times[0], times[0] + 100))


async def test_a_spreader_is_lost_until_it_is_heard_again(bench):
    async with bench.device("driver: clearroads"):
        await asyncio.sleep(200)
        assert board_of(bench).live(bench.now)["lost_spreaders"] == ["dev"]
        bench.simulate(ClearRoadsSimulator)
        await asyncio.sleep(40)
        assert board_of(bench).live(bench.now)["lost_spreaders"] == []


async def test_lanes_count_five_minutes_and_only_the_last_pictures_are_kept(bench):
    bench.simulate(AdecSimulator, addresses="1", model="tdc4-8", wrong_way_every="40s")
    detectors = "[{address: 1, model: tdc4-8, name: right}, {address: 2, model: tdc3-8}]"
    async with bench.device(f"driver: adec, detectors: {detectors}"):
        await asyncio.sleep(400)
    board = board_of(bench)
    live = board.live(bench.now)
    recent = [r for r in bench.records("adec.vehicle") if r.time.timestamp() >= bench.now - 300]
    right, dead = live["lanes"]
    assert (right["name"], right["count"], dead["answering"]) == ("right", len(recent), False)
    newest = [record.seq for record in bench.records("adec.picture")]
    assert (len(newest) > 6, list(board.pictures)) == (True, newest[-6:])
    assert "jpeg_base64" not in json.dumps(live)


async def test_a_station_shows_its_present_state(bench):
    bench.simulate(SunGuideSimulator, units="1", first_crash="10s", cleared_after="20s")
    async with bench.device("driver: sunguide, stations: [{plc: 1, unit: 1}, {plc: 2, unit: 1}]"):
        await asyncio.sleep(12)
        assert board_of(bench).live(bench.now)["stations"][0]["switch"] == "event"
        await asyncio.sleep(60)
    first, second = board_of(bench).live(bench.now)["stations"]
    assert (first["switch"], first["answering"], second["answering"]) == ("normal", True, False)


async def test_after_a_reload_a_station_that_answers_is_shown_so_and_a_removed_one_is_gone(bench):
    async with bench.device(
        "driver: sunguide, stations: [{plc: 1, unit: 1}, {plc: 2, unit: 1}]"
    ) as daemon:
        await asyncio.sleep(60)
        bench.simulate(SunGuideSimulator, units="1")
        await daemon.reload(
            bench.configure(
                "devices: {dev: {driver: sunguide, port: dev, stations: [{plc: 1, unit: 1}]}}"
            )
        )
        await asyncio.sleep(10)
    (station,) = board_of(bench).live(bench.now)["stations"]
    assert (station["plc"], station["answering"]) == (1, True)
