"""The sensor's parameters (section 4.15) by name, each with its range."""

import math
import struct
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field

from gateway.devices.md30 import codec
from gateway.settings import suggest
from gateway.units import parse_integer

Value = bool | int | float | str

_SWITCH: Mapping[Value, int] = {False: 0, True: 1}
_SWITCH_WORDS = {"true": True, "yes": True, "on": True, "1": True}
_SWITCH_WORDS |= {"false": False, "no": False, "off": False, "0": False}


@dataclass(frozen=True)
class Parameter:
    id: int
    name: str
    format: str
    range: str
    """The allowed values, in words."""
    allows: Callable[[float], bool] | None = None
    choices: Mapping[Value, int] = field(default_factory=dict)
    needs_restart: bool = False

    @property
    def writable(self) -> bool:
        return bool(self.allows or self.choices)

    def parse(self, typed: Value) -> Value:
        """The value that a user means. Anything out of range raises ValueError."""
        if not self.writable:
            raise ValueError(f"{self.name} is read-only")
        word = str(typed).strip().lower()
        if self.choices is _SWITCH and word in _SWITCH_WORDS:
            return _SWITCH_WORDS[word]
        for choice in self.choices:
            if str(choice) == word:
                return choice
        try:
            number = float(word) if self.format == "f" else parse_integer(word)
        except ValueError:
            number = math.nan
        if self.allows and self.allows(number):
            return number
        raise ValueError(f"{typed!r} is no value for {self.name}; write {self.range}")

    def pack(self, value: Value) -> bytes:
        return struct.pack("<" + self.format, self.choices.get(value, value))

    def unpack(self, data: bytes) -> Value | None:
        if self.format == "f":
            return codec.shortest(codec.unpack(struct.Struct("<f"), data)[0])
        if not data:
            raise ValueError("the value is missing")
        number = int.from_bytes(data[:4], "little")  # firmware 1.0.0 sends 0x56 as one byte
        return next((choice for choice, code in self.choices.items() if code == number), number)


def _offset(parameter_id: int, name: str) -> Parameter:
    words = "degrees from -100 to 100, in the sensor's temperature_unit"
    return Parameter(parameter_id, name, "f", words, lambda value: abs(value) <= 100)


def _reference(parameter_id: int, name: str) -> Parameter:
    return Parameter(
        parameter_id, name, "f", "a number above 0", lambda v: 1e-30 < v < 1e30, needs_restart=True
    )


PARAMETERS = (
    Parameter(
        0x10,
        "baud_rate",
        "B",
        "9600, 19200, 38400, 57600 or 115200",
        choices={9600: 0, 19200: 1, 38400: 2, 57600: 3, 115200: 4},
        needs_restart=True,
    ),
    Parameter(0x11, "acknowledge_crc_errors", "B", "true or false", choices=_SWITCH),
    Parameter(0x12, "latest_error", "B", "read-only"),
    Parameter(0x13, "unit_id", "B", "1 to 253", lambda v: 1 <= v <= 253, needs_restart=True),
    Parameter(0x14, "receiver_id", "B", "0 to 255", lambda v: 0 <= v <= 255, needs_restart=True),
    Parameter(
        0x20,
        "boot_interval_ms",
        "H",
        "25 to 5000, or 0 for none",
        lambda value: value == 0 or 25 <= value <= 5000,
        needs_restart=True,
    ),
    Parameter(0x21, "stream_at_boot", "B", "true or false", choices=_SWITCH, needs_restart=True),
    Parameter(
        0x30,
        "temperature_unit",
        "B",
        "celsius or fahrenheit",
        choices={"celsius": 0, "fahrenheit": 1},
    ),
    Parameter(0x31, "thickness_unit", "B", "mm or inch", choices={"mm": 0, "inch": 1}),
    _offset(0x40, "surface_temp_offset"),
    _offset(0x41, "air_temp_offset"),
    *(_reference(0x4F + laser, f"reference_{laser}") for laser in (1, 2, 3)),
    *(_reference(0x52 + laser, f"road_coefficient_{laser}") for laser in (1, 2, 3)),
    Parameter(0x56, "reference_error", "I", "read-only"),
)
BY_ID = {parameter.id: parameter for parameter in PARAMETERS}
BY_NAME = {parameter.name: parameter for parameter in PARAMETERS}


def find(typed: str) -> Parameter:
    """A parameter by its name or its number. An unknown one raises ValueError."""
    name = typed.strip().lower().replace("-", "_")
    for parameter in PARAMETERS:
        if name in (parameter.name, f"{parameter.id:#04x}"):
            return parameter
    raise ValueError(f"there is no parameter {typed!r}; {suggest(name, BY_NAME)}")
