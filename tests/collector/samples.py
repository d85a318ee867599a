"""Records as a gateway sends them."""

import gzip
import json

from gateway.devices.md30.events import Reading


def record(seq, gateway="plow-1", spool="9f2c41d0", **fields):
    return {
        "id": f"{gateway}:{spool}:{seq}",
        "gateway": gateway,
        "seq": seq,
        "device": "road",
        "type": "md30.reading",
        "priority": "routine",
        "time": "2026-01-15T06:12:03.250Z",
        "clock": "gps",
        "position": place(46.5, 6.5),
        "data": {"grip": 0.82},
    } | fields


def place(lat, lon):
    return {"lat": lat, "lon": lon, "speed_mps": 13.9, "heading_deg": 129.5, "source": "nmea"}


def line(seq, **fields):
    return json.dumps(record(seq, **fields)).encode()


def single(seq, gateway="plow-1", spool="9f2c41d0", **fields):
    topic = f"gateway/{gateway}/records/road/md30/reading"
    return topic, line(seq, gateway=gateway, spool=spool, **fields)


def batch(*lines, gateway="plow-1"):
    return f"gateway/{gateway}/batches", gzip.compress(b"\n".join(lines) + b"\n")


def reading(seq, gateway="plow-1", **fields):
    """An MD30's, with as many digits as its 32-bit numbers have at most."""
    measured = Reading(
        unit=1,
        count=seq % 65_536,
        air_temp_c=-3.1415927,
        humidity_pct=87.654_32,
        dew_point_c=-4.9876543,
        frost_point_c=-4.4321098,
        surface_temp_c=-5.2468135,
        surface_state="slushy",
        en15518_state="slippery",
        grip=0.43219876,
        water_mm=0.12345678,
        ice_mm=0.023456789,
        snow_mm=0.34567891,
        warnings=[],
        errors=[],
    )
    position = place(46.5, 6.5) | {"fix_age_s": 0.25}
    return single(seq, gateway, **{"data": measured.model_dump(), "position": position} | fields)
