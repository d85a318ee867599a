"""Lets through the first record of a stream in each period of the clock."""

import re
from datetime import datetime

from gateway.spool.blocks import Header

_UNIT = re.compile(rb'"data":\{"unit":(\d+)')  # sensors that share a line are thinned apart

Periods = dict[tuple[str, str, bytes], int]
"""The period of the last record let through, for each stream."""


def is_first_of_period(record: Header, line: bytes, every: float, periods: Periods) -> bool:
    unit = _UNIT.search(line)
    stream = record.device, record.type, unit[1] if unit else b""
    period = round(datetime.fromisoformat(record.time).timestamp() * 1000) // round(every * 1000)
    first, periods[stream] = periods.get(stream) != period, period
    return first
