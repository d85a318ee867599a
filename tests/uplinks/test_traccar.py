from urllib.parse import urlencode

from gateway.uplinks.traccar import query_of

POSITION = {"lat": 46.5, "lon": -92.25, "speed_mps": 10.0, "heading_deg": 90.0}


def query(kind, data, position=POSITION, priority="routine"):
    envelope = {"id": "a:b:1", "time": "2027-01-15T06:00:00.750Z", "priority": priority}
    return query_of(envelope | {"type": kind, "data": data, "position": position})


def test_a_track_point_has_its_speed_in_knots():
    assert query("gateway.position", {"altitude_m": 412.0, "hdop": 0.9, "satellites": None}) == {
        "timestamp": "1799992800",
        "lat": "46.5",
        "lon": "-92.25",
        "speed": "19.44",
        "bearing": "90.0",
        "altitude": "412.0",
        "hdop": "0.9",
        "record": "a:b:1",
    }


def test_an_alarm_without_a_position_is_not_put_at_0_0():
    sent = query("sunguide.event", {"plc": 1, "test": False}, position=None, priority="alarm")
    assert (sent["alarm"], sent["valid"], sent["test"], "lat" in sent) == (
        "accident",
        "false",
        "false",
        False,
    )


def test_a_spreaders_names_cannot_take_the_place_of_traccars_own_or_overflow_the_request():
    values = {"lat": 0, "id": "other", "alarm": "sos", "Rate": 300, "Unseen": None}
    sent = query("clearroads.event", {"values": values | {f"n{n}": "é&" * 99 for n in range(200)}})
    assert (sent["lat"], sent["device_lat"], sent["device_id"], sent["Rate"]) == (
        "46.5",
        "0",
        "other",
        "300",
    )
    assert not {"id", "alarm", "Unseen"} & sent.keys()
    assert len(urlencode(sent)) < 3500
