"""The sensor's status and error bits (sections 3.3 and 3.4), each with what to do about it."""

from typing import Literal

from gateway.devices.base import bit_names
from gateway.records import Model

NOT_READY = 1 << 0
SETTING_REFERENCES = 1 << 1
FAHRENHEIT = 1 << 8
INCHES = 1 << 9
REFERENCE_HARDWARE_ERROR = 1 << 11
REFERENCE_STOPPED = 1 << 13
REFERENCE_FAILURES = 0b1111 << 10

_RESTART = "Restart the sensor."
_VOLTAGE = "Check the supply voltage."
_CABLES = "Check the probe's cable and connectors; if the error stays, replace the sensor."

_STATUS = {
    0: ("not_ready", "Wait for the sensor to start; if this lasts, look at its errors."),
    1: ("reference_setting", "Wait: it takes at least 25 seconds."),
    2: ("laser_temperature_change", "Wait; until it ends, readings may be wrong."),
    3: ("window_contamination_warning", "Clean the window."),
    4: ("window_heating_failed", "Look at the window more often, since it may ice up."),
    5: ("low_voltage_warning", _VOLTAGE),
    6: ("high_voltage_warning", _VOLTAGE),
    7: ("high_temperature_warning", "The sensor is getting hot; move it away from heat."),
    8: ("fahrenheit", "Nothing: the gateway converts to Celsius."),
    9: ("inches", "Nothing: the gateway converts to millimetres."),
    10: ("reference_interrupted_by_laser", "Set references again once the laser has settled."),
    11: ("reference_interrupted_by_error", "Read the parameter reference_error for the cause."),
    12: ("reference_signal_poor", "Set references again on a more even surface."),
    13: ("reference_stopped", "Nothing: the old references still apply."),
    14: ("low_signal", "Clean the window and check the mounting."),
}
_ERRORS = {
    0: ("surface_temperature_error", _CABLES),
    1: ("air_temperature_error", _CABLES),
    2: ("humidity_error", _CABLES),
    3: ("window_contamination_alarm", "Clean the window."),
    4: ("laser_error", _RESTART),
    5: ("laser_heating_error", _RESTART),
    6: ("ambient_light", "Sunlight reflects into the sensor; move the vehicle or the sensor."),
    7: ("receiver_error", _RESTART),
    8: ("signal_out_of_range", "Check the height and angle of the mounting."),
    9: ("signal_noise", "Check that the sensor is mounted firmly."),
    10: ("measurement_timeout", _RESTART),
    11: ("low_voltage", _VOLTAGE),
    12: ("high_voltage", _VOLTAGE),
    13: ("flash_failure", _RESTART),
    14: ("overheated", "Disconnect the sensor's power."),
    15: ("references_not_set", "Set references on the plate, then on a dry road."),
    16: ("not_calibrated", "The factory calibration is missing; send the sensor to Vaisala."),
}
_QUANTITIES = dict(
    enumerate(
        [
            "air_temp_c",
            "humidity_pct",
            "dew_point_c",
            "frost_point_c",
            "surface_temp_c",
            "surface_state",
            "en15518_state",
            "grip",
            "water_mm",
            "ice_mm",
            "snow_mm",
        ]
    )
)


class Condition(Model):
    name: str
    level: Literal["status", "error", "data_warning", "data_error"]
    advice: str


def quantities(word: int) -> list[str]:
    """The fields of a reading that a warning or error word points at."""
    return bit_names(word, _QUANTITIES)


def conditions(status: int, errors: int, doubted: int = 0, failed: int = 0) -> list[Condition]:
    found = [
        Condition(name=name, level=level, advice=advice)
        for level, word, table in (("error", errors, _ERRORS), ("status", status, _STATUS))
        for bit in range(word.bit_length())
        if word >> bit & 1
        for name, advice in [
            table.get(bit, (f"bit_{bit}", "Look this bit up in Vaisala's manual."))
        ]
    ]
    found += [
        Condition(name=name, level="data_error", advice="Stored as null; see the other conditions.")
        for name in quantities(failed)
    ]
    found += [
        Condition(name=name, level="data_warning", advice="Treat this value with doubt.")
        for name in quantities(doubted)
    ]
    return found


def explain(found: list[Condition]) -> str:
    return " ".join(f"{each.name}: {each.advice}" for each in found) or "it gives no reason"
