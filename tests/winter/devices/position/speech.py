"""What a receiver knows at one epoch, as NMEA 0183 sentences and as gpsd's reports."""

import functools
import json
import operator
from datetime import UTC, datetime
from typing import NamedTuple

KNOT = 1852 / 3600


class Epoch(NamedTuple):
    time: float
    """By the receiver's own clock."""
    state: str
    """`fix`, `reckoned` or `void`."""
    lat: float
    lon: float
    speed: float
    heading: float | None


@functools.lru_cache(maxsize=64)
def _framed(body):
    return f"${body}*{functools.reduce(operator.xor, body.encode()):02X}\r\n".encode()


def _angle(degrees, digits, sides):
    whole, rest = divmod(round(abs(degrees) * 6_000_000), 6_000_000)
    return f"{whole:0{digits}}{rest / 100_000:08.5f},{sides[degrees < 0]}"


def sentences(epoch, names, firmware):
    """A name is a type, which gets the usual talker, or a talker and a type."""
    moment = datetime.fromtimestamp(round(epoch.time, 2), UTC)
    clock = f"{moment:%H%M%S.%f}"[:-4]
    place = f"{_angle(epoch.lat, 2, 'NS')},{_angle(epoch.lon, 3, 'EW')}"
    knots = f"{epoch.speed / KNOT:.2f}"
    course = "" if epoch.heading is None else f"{epoch.heading:.1f}"
    status, mode, quality = {
        "fix": ("A", "A", 1),
        "reckoned": (firmware["status while reckoning"], "E", 6),
        "void": ("V", "N", 0),
    }[epoch.state]
    if epoch.state == "void" and firmware["a void fix has"] != "the last place":
        place, knots, course = ",,,", "", ""
        clock = "" if firmware["a void fix has"] == "nothing" else clock
    bodies = {
        "RMC": f"{clock},{status},{place},{knots},{course},{moment:%d%m%y},,,{mode}",
        "GGA": f"{clock},{place},{quality},09,0.9,251.0,M,-30.1,M,,",
        "GLL": f"{place},{clock},{status},{mode}",
        "GNS": f"{clock},{place},{mode}N,09,0.9,251.0,-30.1,,",
        "VTG": f"{course},T,,M,{knots},N,,K,{mode}",
        "ZDA": f"{clock},{moment:%d,%m,%Y},00,00",
        "GSA": "A,3,02,05,07,10,12,21,24,30,31,,,,1.6,0.9,1.3",
        "GSV": "3,1,12,02,41,083,46,05,17,308,41,07,07,344,39,10,22,228,45",
    }
    for name in names:
        talker, kind = name[:-3] or firmware["talker"], name[-3:]
        blind = talker == "GL"  # a constellation that it never gets a fix from
        yield _framed(
            f"{talker}{kind}," + (f"{clock},,,,,0,00,,,M,,M,," if blind else bodies[kind])
        )


def report(kind, **fields):
    return json.dumps({"class": kind, **fields}, separators=(",", ":")).encode() + b"\r\n"


def tpv(epoch, device, motion=True):
    if epoch.state == "void":
        return report("TPV", device=device, mode=1)
    moment = datetime.fromtimestamp(round(epoch.time, 2), UTC)
    fields = {"time": f"{moment:%FT%T.%f}"[:-3] + "Z", "lat": epoch.lat, "lon": epoch.lon}
    if epoch.state == "reckoned":
        fields["status"] = 5
    if motion:
        fields["speed"] = round(epoch.speed, 3)
        fields |= {} if epoch.heading is None else {"track": round(epoch.heading, 4)}
    return report("TPV", device=device, mode=3, altMSL=251.0, **fields)
