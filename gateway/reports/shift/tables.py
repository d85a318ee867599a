"""What every format prints: titled tables of typed cells."""

from dataclasses import dataclass
from datetime import datetime

from gateway.geo import Point
from gateway.reports.shift.measures import DEGREE, Quantity
from gateway.units import counted as counted  # was released under this name

Cell = Quantity | datetime | str | int | None
Cells = dict[str, Cell]


@dataclass(frozen=True)
class Table:
    key: str
    title: str
    rows: list[Cells]
    """All have the same keys, which are also the headings."""
    left_out: int = 0
    """Rows beyond the table's limit."""
    if_empty: str | None = None
    """What people read in place of no rows. With None they do not see the table at all."""


def place(point: Point | None) -> Cells:
    lat, lon = point or (None, None)
    return {"lat": Quantity(lat, DEGREE), "lon": Quantity(lon, DEGREE)}
