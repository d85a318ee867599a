"""Records as a gateway sends them."""

import gzip
import json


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
