import csv
from datetime import UTC, datetime

import pytest

from gateway.position import gpsd, nmea
from gateway.position.events import NoFix
from tests.support import needs
from tests.support.frames import decoded

RMC = "GPRMC,125045.000,A,4628.8697,N,00653.1403,E,53.96,190.03,030410,,,A"
GGA = "GPGGA,125047.000,2712.6404,S,15303.1201,W,1,09,0.9,661.0,M,48.1,M,,0000"


def fixes(*sentences):
    data = [each if isinstance(each, bytes) else nmea.encode(each) for each in sentences]
    return [fix for _, fix in decoded(nmea.NmeaDecoder, *data)]


def test_a_sentence_from_a_real_receiver():
    (fix,) = fixes(f"${RMC}*53\r\n".encode())
    assert (fix["lat"], fix["lon"], fix["speed_mps"], fix["heading_deg"]) == (
        46.4811617,
        6.8856717,
        27.76,
        190.03,
    )
    assert fix["receiver_time"] == "2010-04-03T12:50:45.000Z"


def test_any_talker_is_read_behind_binary_with_dollars_and_newlines_and_without_a_line_end():
    sentence = nmea.encode(RMC.replace("GP", "GN")).strip()
    assert len(fixes(b"\xb5b$\n\x01$GP\r\x00$" + sentence + b"\xb5b" + sentence)) == 2


@pytest.mark.parametrize(
    ("right", "wrong"),
    [
        ("4628.8697", "4628.86x7"),
        ("4628.8697", "46e8.8697"),
        ("4628.8697", "4688.8697"),
        ("4628.8697", "9000.0000"),
        ("4628.8697", ""),
        ("4628.8697,N,00653.1403", "0000.0000,N,00000.0000"),
        ("00653.1403", "72000.0000"),
        (",N,", ",,"),
        (",A,", ",V,"),
        (",,,A", ",,,N"),
        ("GPRMC", "PGRMC"),
    ],
)
def test_a_good_checksum_over_a_bad_position_is_no_fix(right, wrong):
    assert fixes(RMC.replace(right, wrong)) == []


def test_gga_and_vtg_stand_in_for_a_missing_rmc_and_never_give_a_time():
    (fix,) = fixes("GPVTG,54.7,T,,M,5.5,N,10.2,K", GGA.replace("125047", "235959"))
    assert (fix["lat"], fix["lon"], fix["altitude_m"]) == (-27.2106733, -153.0520017, 661)
    assert (fix["speed_mps"], fix["heading_deg"], fix["receiver_time"]) == (2.83, 54.7, None)


def test_beside_rmc_gga_only_adds_its_quality():
    assert [fix["satellites"] for fix in fixes(RMC, GGA, RMC, GGA)] == [None, 9]


RECEIVERS = "april6_2019 bt451 haicom-305N magellan-ec10 mtk-3301 telit-he910 tn200"
RECEIVERS += " ublox-neo-m9n-nmea ublox-zed-f9t-ubx_nmea_l5"


@pytest.mark.parametrize("name", RECEIVERS.split())
def test_a_real_receivers_log_yields_only_the_positions_that_gpsd_finds(name):
    with needs.shared(f"gps/{name}.positions.csv").open() as file:
        listed = [(float(row["lat"]), float(row["lon"])) for row in csv.DictReader(file)]
    found = fixes(needs.shared(f"gps/{name}.nmea").read_bytes())
    assert bool(found) == bool(listed)
    for fix in found:
        assert any((fix["lat"], fix["lon"]) == pytest.approx(point, abs=2e-6) for point in listed)


def test_a_gpsd_report_is_a_fix_only_with_a_mode_and_a_place():
    tpv = {"class": "TPV", "mode": 3, "lat": 1.5, "lon": -2.5, "time": "2027-01-15T06:00:00.000Z"}
    fix = gpsd.read_fix(tpv | {"speed": 3.25, "track": 90})
    assert (fix.point, fix.speed_mps, fix.heading_deg) == ((1.5, -2.5), 3.25, 90)
    assert fix.receiver_time == datetime(2027, 1, 15, 6, tzinfo=UTC)
    assert gpsd.read_fix(tpv | {"mode": 1}) == gpsd.read_fix(tpv | {"lat": 0, "lon": 0}) == NoFix()
    assert gpsd.read_fix({"class": "SKY"}) is None
    with pytest.raises(ValueError, match="lat"):
        gpsd.read_fix(tpv | {"lat": float("nan")})
