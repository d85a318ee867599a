"""Receivers' habits, from their bytes to the position on a record."""

import asyncio
import json

import pytest

from gateway.position import nmea
from tests.position.sky import GPS, clock, gga, lag, metres_north, place, rmc
from tests.position.test_nmea import fixes

SPEED = 25
NOON = 1_800_014_400  # 2027-01-15T12:00:00Z
GSA = nmea.encode("GPGSA,A,3,02,05,07,10,12,21,24,30,31,,,,1.6,0.9,1.3")
GSV = nmea.encode("GPGSV,3,1,12,02,41,083,46,05,17,308,41,07,07,344,39,10,22,228,45")


def gll(time, north=0.0, status="A,A"):
    return nmea.encode(f"GPGLL,{place(north)},{clock(time)},{status}")


def gns(time, north=0.0, modes="NA"):
    return nmea.encode(f"GNGNS,{clock(time)},{place(north)},{modes},09,0.9,400.0,48.0,,")


def zda(time, day=15):
    return nmea.encode(f"GPZDA,{clock(time)},{day},01,2027,00,00")


def moving(time, north):
    return rmc(time, north, SPEED)


async def drive(bench, epoch, seconds=20, rate=1, baud=None, late=lambda elapsed: 0, config=GPS):
    """North at SPEED. Returns how far behind, and where, a record would be every 50 ms."""
    loop, seen = asyncio.get_running_loop(), []
    async with bench.run(config) as daemon:
        await asyncio.sleep(1 - bench.now % 1)
        start = bench.now
        for number in range(seconds * rate):
            elapsed = number / rate
            due = elapsed + late(elapsed)
            for sentence in epoch(start + elapsed, SPEED * elapsed):
                due += len(sentence) * 10 / baud if baud else 1e-4
                loop.call_later(due + number * 1e-3 / rate, bench.cable_at("gps").send, sentence)
        await asyncio.sleep(3.01)
        while bench.now < start + seconds - 1:
            at = daemon.stamper.stamp().position
            seen.append((at and SPEED * (bench.now - start) - metres_north(at.lat), at))
            await asyncio.sleep(0.05)
        bench.lag, bench.status = lag(bench), (await daemon.status())["devices"]["position"]
    return seen


def worst(seen):
    return max(abs(behind) for behind, _ in seen)


@pytest.mark.parametrize(
    "epoch",
    [
        lambda t, n: [rmc(t, n, SPEED, "V", "E"), gga(t, n, 6)],
        lambda t, n: [gga(t, n, 6), rmc(t, n, SPEED, "V", "E")],
        lambda t, n: [gga(t, n, 6), rmc(t, n, SPEED, "V", "")],
        lambda t, n: [gga(t, n, 6), rmc(t, n, SPEED, "A", "")],
        lambda t, n: [gll(t, n, "V,E")],
        lambda t, n: [gns(t, n, "EN")],
    ],
)
async def test_a_reckoned_fix_is_used_and_marked_and_sets_no_clock(bench, epoch):
    bench.synchronised = False
    assert worst(await drive(bench, epoch)) < SPEED + 1
    assert (set(bench.values("gateway.position", "estimated")), bench.lag[0]) == (
        {True},
        "unverified",
    )


@pytest.mark.parametrize(
    ("rate", "epoch"),
    [
        (10, lambda t, n: [gga(t, n), *[moving(t, n)] * (t % 1 < 0.05)]),
        (10, lambda t, n: [*[moving(t, n)] * (t % 1 < 0.05), gga(t, n)]),
        (1, lambda t, n: [gga(t, n), gga(t, n, talker="GN"), moving(t, n)]),
        (1, lambda t, n: [moving(t, n), gga(t, n), gga(t, n, 0, talker="GL")]),
        (1, lambda t, n: [gga(t, n, 0, "GL"), gga(t, n), nmea.encode("GPVTG,0,T,,M,48.6,N,,K")]),
    ],
)
async def test_speed_and_heading_are_kept_beside_more_gga_than_rmc(bench, rate, epoch):
    seen = await drive(bench, epoch, rate=rate)
    assert {(at.speed_mps, at.heading_deg) for _, at in seen} == {(25, 0)}
    assert worst(seen) < 1


def test_a_speed_is_not_lent_for_long():
    found = fixes(moving(NOON, 0), *(gga(NOON + second) for second in range(5)))
    assert [fix["speed_mps"] for fix in found] == [25, 25, 25, None, None]


@pytest.mark.parametrize("sentence", [gll, gns])
@pytest.mark.parametrize(("dated", "source"), [(False, "unverified"), (True, "gps")])
async def test_gll_or_gns_gives_the_position_and_with_zda_the_time(bench, sentence, dated, source):
    bench.synchronised = False
    seen = await drive(bench, lambda t, n: [sentence(t, n), *[zda(t)] * dated])
    assert worst(seen) < SPEED + 1  # with no speed, a fix stands until the next
    assert bench.lag == (source, 0)


def test_a_borrowed_date_passes_midnight():
    before = NOON + 43_199
    found = fixes(gll(before), zda(before), gll(before + 1))
    assert [fix["receiver_time"] for fix in found] == [None, "2027-01-16T00:00:00.000Z"]


def test_the_date_of_a_receiver_without_a_fix_is_not_borrowed():
    (fix,) = fixes(gll(NOON, status="V,N"), zda(NOON, day=3), gll(NOON + 1))
    assert fix["receiver_time"] is None


async def test_a_receiver_that_sends_no_position_is_explained_until_it_does(bench):
    async with bench.run(GPS) as daemon:
        for _ in range(15):
            bench.cable_at("gps").send(GSV)
            await asyncio.sleep(1)
        assert "switch on its RMC" in daemon.ports["position"].status()["advice"]
        bench.cable_at("gps").send(rmc(bench.now))
        await asyncio.sleep(1)
        assert daemon.ports["position"].status()["advice"] is None


@pytest.mark.parametrize(
    "epoch",
    [
        lambda t, n: [gga(t, n), GSA, GSV, GSV, GSV, moving(t, n)],
        lambda t, n: [GSA, GSV, GSV, GSV, moving(t, n)],
    ],
)
async def test_a_fix_is_dated_from_its_epochs_first_sentence(bench, epoch):
    config = "position: {source: nmea, port: gps, baud: 4800}"
    assert worst(await drive(bench, epoch, baud=4800, config=config)) < 4.5


@pytest.mark.parametrize("late", [lambda s: 0.9 * (s > 5), lambda s: (s > 5) * (s % 2)])
async def test_late_sentences_move_neither_the_place_nor_the_time(bench, late):
    bench.synchronised = False
    assert worst(await drive(bench, lambda t, n: [moving(t, n)], late=late)) < 1
    assert bench.lag == ("gps", 0)


def astray(*seconds):
    return lambda t, n: [moving(t, n + 3000 * (n / SPEED in seconds)), gga(t, n)]


@pytest.mark.parametrize("wild", [(8,), (0,), (1,), (8, 9, 10), (8, 10)])
async def test_a_wild_fix_is_left_out_and_counted(bench, wild):
    seen = await drive(bench, astray(*wild))
    assert worst(each for each in seen if each[1]) < 1
    assert all(at for _, at in seen) == (wild != (8, 9, 10))
    assert max(map(metres_north, bench.values("gateway.position", "lat"))) < 20 * SPEED
    assert sum(bench.values("gateway.wild_fixes", "count")) == len(wild)
    assert bench.status["wild_fixes"] == len(wild)


@pytest.mark.parametrize(("off", "left_out"), [(150, 0), (3000, 2)])
async def test_where_reckoning_ends_a_fix_may_correct_its_drift_but_not_be_wild(
    bench, off, left_out
):
    def epoch(time, north):
        second = north / SPEED
        there = north + off * (second in (10, 11) if left_out else second >= 10)
        return [rmc(time, there, SPEED, mode="E" if 5 < second < 10 else "A")]

    await drive(bench, epoch)
    assert bench.status["wild_fixes"] == left_out
    assert bench.values("gateway.position", "reason").count("first") == 1


async def test_fixes_that_stay_out_of_reach_are_believed_and_begin_a_new_track(bench):
    seen = await drive(bench, astray(*range(8, 20)))
    assert seen[-1][0] == pytest.approx(-3000, abs=1)
    assert bench.values("gateway.position", "reason").count("first") == 2


async def test_the_way_driven_in_an_outage_is_not_wild_and_the_track_ends_where_the_fix_did(bench):
    def epoch(time, north):
        return [rmc(time, north, SPEED, "V" if 1 < north / SPEED < 120 else "A")]

    await drive(bench, epoch, seconds=125)
    track = [(round(metres_north(f["lat"])), f["reason"]) for f in bench.data("gateway.position")]
    assert track[:3] == [(0, "first"), (25, "last"), (3000, "first")]
    assert bench.data("gateway.wild_fixes") == []


async def test_the_track_has_the_fix_at_setting_off_and_the_last_before_a_stop(bench):
    async with bench.run(GPS):
        for north, speed in [(0, 0), (0, 0), (1, 2), (4, 4), (9, 6)]:
            bench.cable_at("gps").send(rmc(bench.now, north, speed))
            await asyncio.sleep(1)
    assert bench.values("gateway.position", "reason") == ["first", "start", "last"]
    assert bench.records()[-1].type == "gateway.stopped"


GPSD = "position: {source: gpsd, port: 'tcp://gps:2947'%s}"


def tpv(device, time=None, north=None, **fields):
    if north is not None:
        fields |= {"mode": 3, "lat": 46 + north / 111_195, "lon": 7}
        fields["time"] = "2027-01-15T{}{}:{}{}:{}{}Z".format(*clock(time))
    return json.dumps({"class": "TPV", "device": device, "mode": 1} | fields).encode() + b"\r\n"


def good(device, time, north):
    return tpv(device, time, north, speed=SPEED, track=0)


@pytest.mark.parametrize(
    ("more", "epoch"),
    [
        ("", lambda t, n: [tpv("b"), good("a", t, n), tpv("b")]),
        ("", lambda t, n: [good("a", t, n), good("b", t, n + 30)]),
        ("", lambda t, n: [good("b", t, n), good("a", t, n) if n < 200 else tpv("a")]),
        ("", lambda t, n: [*[good("a", t, n)] * (n < 200), good("b", t, n)]),
        ("", lambda t, n: [tpv("a", t, n), good("a", t, n)]),
        (", device: b", lambda t, n: [good("a", t, n + 30), good("b", t, n)]),
    ],
)
async def test_one_of_gpsds_receivers_is_followed(bench, more, epoch):
    seen = await drive(bench, epoch, config=GPSD % more)
    assert {at and at.speed_mps for _, at in seen} == {SPEED}
    assert worst(each for each in seen if each[1].fix_age_s <= 2) < 1


async def test_a_named_receiver_that_gpsd_does_not_have_is_explained(bench):
    await drive(bench, lambda t, n: [good("a", t, n)], config=GPSD % ", device: b")
    assert "nothing from b" in bench.status["advice"]
    assert bench.data("gateway.position") == []
