"""What an interlock reports."""

from datetime import date, datetime, tzinfo
from typing import Self

from gateway.devices.base import device_time
from gateway.devices.vbs.codec import parse_time
from gateway.records import Event

NAMES = {
    1: "power_up",
    2: "initial_sample_failed",
    3: "random_sample_failed",
    4: "initial_sample_passed",
    5: "random_sample_passed",
    6: "possible_push_start",
    7: "override_started",
    8: "override_ended",
    9: "emergency_override_started",
    10: "forced_sample_request",
    11: "random_sample_request",
    12: "call_time_expired",
    13: "circumvention_breath",
    14: "circumvention_suck_back",
    15: "circumvention_blowing_too_hard",
    16: "rearmed_start_time_expired",
    17: "rearmed_restart_time_expired",
    18: "tab_connected",
    19: "driver_change_request",
    20: "driver_change_passed",
    21: "driver_change_failed",
    22: "driver_change_call_expired",
    23: "manual_sample",
    24: "passed_after_random_call_expired",
    25: "passed_after_driver_change_call_expired",
    26: "failed_after_random_call_expired",
    27: "failed_after_driver_change_call_expired",
    28: "circumvention_insufficient_sample",
    29: "door_opened",
    30: "ignition_on",
    31: "ignition_off",
    32: "database_deleted",
}
POWER_UP, TAB_CONNECTED = 1, 18
_SAMPLES = {2, 3, 4, 5, 20, 21, 23, 24, 25, 26, 27}
_ALARMS = {2, 3, 21, 26, 27} | {13, 14, 15, 28} | {12, 22} | {6, 9, 32}


def _number(text: str) -> int | None:
    return int(text) if text.isascii() and text.isdigit() else None


def _serial(text: str) -> str | None:
    return text if text.strip("0") else None


class InterlockEvent(Event):
    """Personal data: it says who blew what, and when."""

    type = "vbs.event"

    code: int | str
    name: str | None
    alcohol_mg_l: float | None
    """Null where the event is no breath sample."""
    device_time: datetime | None
    serial: str
    tab_serial: str | None

    @classmethod
    def of(cls, payload: str, zone: tzinfo, near: datetime | None = None) -> Self:
        code, micrograms = _number(payload[18:20]), _number(payload[20:24])
        measured = micrograms is not None and (micrograms > 0 or code in _SAMPLES)
        return cls(
            code=payload[18:20] if code is None else code,
            name=NAMES.get(code or 0),
            alcohol_mg_l=(micrograms or 0) / 1000 if measured else None,
            device_time=device_time(parse_time(payload[6:18], "%H%M%S%y%m%d"), zone, near),
            serial=payload[:6],
            tab_serial=_serial(payload[24:]),
        )

    @property
    def alarm(self) -> bool:
        return self.code in _ALARMS

    @property
    def headline(self) -> str:
        return (self.name or f"event {self.code}").replace("_", " ")


class Information(Event):
    """The override offset is left out: with the serial number, it is what codes are made from."""

    type = "vbs.information"

    serial: str
    hardware: str
    software: str
    events: int | None
    ignition: bool

    @classmethod
    def of(cls, payload: str) -> Self:
        serial, hardware, software, events, _, ignition = payload.split(",")
        return cls(
            serial=serial,
            hardware=hardware,
            software=software,
            events=_number(events),
            ignition=ignition == "ON",
        )


class Calibration(Event):
    """Both are null when no handset is connected."""

    type = "vbs.calibration"

    tab_serial: str | None
    calibrated_on: date | None

    @classmethod
    def of(cls, payload: str) -> Self:
        serial, _, day = payload.partition(",")
        time = parse_time(day, "%y,%m,%d")
        return cls(tab_serial=_serial(serial), calibrated_on=time.date() if time else None)


class ClockCheck(Event):
    type = "vbs.clock"

    device_time: datetime | None
    drift_s: int | None
    """How far the unit is ahead of the gateway."""
    corrected: bool


class CrcFound(Event):
    type = "vbs.crc"

    variant: str
