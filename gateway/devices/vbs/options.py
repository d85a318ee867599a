"""The unit's own configuration options (Table 10)."""

from typing import NamedTuple

from gateway.settings import suggest


class Option(NamedTuple):
    number: int
    name: str
    lowest: int
    highest: int
    unit: str = "minutes"
    zero_disables: bool = False

    @property
    def range(self) -> str:
        off = ", or 0 for never" if self.zero_disables else ""
        return f"{self.lowest} to {self.highest} {self.unit}".rstrip() + off

    def allows(self, value: int) -> bool:
        return self.lowest <= value <= self.highest or (value == 0 and self.zero_disables)


OPTIONS = (
    Option(1, "random_sample_time", 5, 180, zero_disables=True),
    Option(2, "random_sample_offset", 3, 30),
    Option(3, "forced_sample_time", 3, 30, zero_disables=True),
    Option(4, "call_period", 1, 30),
    Option(5, "language", 0, 999, unit=""),  # its table was never published
    Option(6, "start_time", 1, 30),
    Option(7, "restart_time", 1, 180),
    Option(8, "push_start_time", 1, 30),
    *(Option(8 + output, f"output_{output}_time", 1, 60, "seconds") for output in (1, 2, 3)),
)


def find(typed: str) -> Option:
    """An option by its name or its number. An unknown one raises ValueError."""
    name = typed.strip().lower().replace("-", "_")
    for option in OPTIONS:
        if name.lstrip("0") in (option.name, str(option.number)):
            return option
    raise ValueError(f"there is no option {typed!r}; {suggest(name, (o.name for o in OPTIONS))}")
