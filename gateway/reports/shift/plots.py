"""Lays values over time out for SVG. All plots share one time axis, on which gaps are shaded."""

import math
from collections.abc import Iterator
from datetime import datetime
from typing import NamedTuple

from gateway.config import POSITION, SELF
from gateway.reports.shift.maps import Line
from gateway.reports.shift.measures import CELSIUS, GRIP, KMH, Quantity, Unit
from gateway.reports.shift.series import Series
from gateway.reports.shift.wording import Report
from gateway.units import format_duration

WIDTH, HEIGHT = 900, 136
LEFT, RIGHT, TOP, BOTTOM = 52, 884, 8, 114
MOST_POINTS, MOST_BARS, MOST_TICKS = 600, 80, 8
LONGEST_JOIN = 90.0  # seconds between two values that a line still joins; a parked track has 60
_TICKS = (1, 5, 10, 30, 60, 300, 600, 1800, 3600, 7200, 21_600, 43_200, 86_400)  # seconds


class Tick(NamedTuple):
    at: float
    text: str


class Plot(NamedTuple):
    title: str
    lines: list[Line]
    levels: list[Tick]
    times: list[Tick]
    gaps: list[tuple[float, float]]
    """The left edge and the width of each."""


class _Trace(NamedTuple):
    style: str
    legend: str
    series: Series
    lowest: bool = False
    """Show each bucket's lowest value, which a mean would hide."""


class _Levels:
    """The vertical axis, between round numbers."""

    def __init__(self, values: list[float]) -> None:
        low, high = min(values), max(values)
        rough = (high - low) / 4 or 1
        power = 10.0 ** math.floor(math.log10(rough))
        step = min(power * each for each in (1, 2, 5, 10) if power * each >= rough)
        first = math.floor(low / step)
        steps = range(first, max(math.ceil(high / step), first + 1) + 1)
        self._low: float = steps[0] * step
        self._high: float = steps[-1] * step
        self.ticks = [Tick(self.y(n * step), f"{n * step:,.10g}") for n in steps]

    def y(self, value: float) -> float:
        return round(BOTTOM - (value - self._low) / (self._high - self._low) * (BOTTOM - TOP), 1)


class _Plotter:
    def __init__(self, report: Report, first: datetime, last: datetime) -> None:
        self._report = report
        self._start, self._end = math.floor(first.timestamp()), math.floor(last.timestamp()) + 1
        self._span = self._end - self._start

    def lines(self, title: str, unit: Unit, source: str, *traces: _Trace) -> Iterator[Plot]:
        """Nothing if there are no values. Lines break at the gaps of their `source`."""
        points = [self._points(trace, unit) for trace in traces]
        if values := [value for _, each in points for _, value in each]:
            levels = _Levels(values if unit == CELSIUS else [0, *values])
            gaps = self._gaps(source)
            lines = [
                Line(trace.style, trace.legend, self._path(*each, levels, gaps))
                for trace, each in zip(traces, points, strict=True)
                if each[1]
            ]
            symbol = Quantity(0, unit).to(self._report.system).unit.symbol
            yield self._plot(f"{title}, {symbol}" if symbol else title, lines, levels, gaps)

    def bars(self, title: str, series: Series) -> Iterator[Plot]:
        series = series.coarsened(self._span / MOST_BARS)
        counts = {t: each.count for t, each in series.buckets.items() if self._shows(t, series)}
        if counts:
            levels = _Levels([0, 4, *counts.values()])
            path = "".join(
                f"M{self._x(time)} {BOTTOM}V{levels.y(count)}"
                f"H{self._x(time + series.width)}V{BOTTOM}Z"
                for time, count in counts.items()
            )
            title = f"{title} in each {format_duration(series.width)}"
            yield self._plot(title, [Line("bars", "", path)], levels, self._gaps(SELF))

    def _plot(
        self, title: str, lines: list[Line], levels: _Levels, gaps: list[tuple[float, float]]
    ) -> Plot:
        shaded = [(self._x(a), round(max(1, self._x(b) - self._x(a)), 1)) for a, b in gaps]
        return Plot(title, lines, levels.ticks, list(self._times()), shaded)

    def _points(self, trace: _Trace, unit: Unit) -> tuple[int, list[tuple[float, float]]]:
        series, points = trace.series.coarsened(self._span / MOST_POINTS), []
        for time, bucket in sorted(series.buckets.items()):
            quantity = Quantity(bucket.low if trace.lowest else bucket.mean, unit)
            if self._shows(time, series):
                value = quantity.to(self._report.system).value or 0
                points.append((time + series.width / 2, value))
        return series.width, points

    def _path(
        self,
        width: int,
        points: list[tuple[float, float]],
        levels: _Levels,
        gaps: list[tuple[float, float]],
    ) -> str:
        steps, previous = [], -math.inf
        for time, value in points:
            apart = time - previous > max(width, LONGEST_JOIN)
            apart = apart or any(previous < (start + end) / 2 <= time for start, end in gaps)
            place = f"{self._x(time)} {levels.y(value)}"
            steps.append(f"M{place}h0" if apart else f"L{place}")  # h0 makes a lone value a dot
            previous = time
        return "".join(steps)

    def _gaps(self, source: str) -> list[tuple[float, float]]:
        return [
            (gap.start.timestamp(), gap.end.timestamp() if gap.end else self._end)
            for gap in self._report.summary.gaps.listed
            if gap.source in (SELF, source) and gap.seconds != 0
        ]

    def _times(self) -> Iterator[Tick]:
        zone, rough = self._report.zone, self._span / MOST_TICKS
        step = next((each for each in _TICKS if each >= rough), math.ceil(rough / 86_400) * 86_400)
        form = "%H:%M:%S" if step < 60 else "%H:%M" if self._span <= 86_400 else "%m-%d %H:%M"
        offset = datetime.fromtimestamp(self._start, zone).utcoffset()
        first = self._start + -(self._start + int(offset.total_seconds() if offset else 0)) % step
        for time in range(first, self._end, step):
            yield Tick(self._x(time), datetime.fromtimestamp(time, zone).strftime(form))

    def _shows(self, time: int, series: Series) -> bool:
        return self._start - series.width < time < self._end

    def _x(self, time: float) -> float:
        share = max(0, min(1, (time - self._start) / self._span))
        return round(LEFT + share * (RIGHT - LEFT), 1)


def plots(report: Report) -> Iterator[Plot]:
    summary, road = report.summary, report.summary.road
    if not summary.period:
        return
    plotter, sensor = _Plotter(report, *summary.period), road.device or SELF
    for use in summary.uses:
        title = f"{use.material.capitalize()} used so far"
        yield from plotter.lines(title, use.unit, use.device, _Trace("first", "", use.series))
    yield from plotter.lines("Lowest grip", GRIP, sensor, _Trace("first", "", road.grip, True))
    yield from plotter.lines(
        "Temperature",
        CELSIUS,
        sensor,
        _Trace("first", "Surface", road.surface_temp),
        _Trace("second", "Air", road.air_temp),
    )
    yield from plotter.lines("Speed", KMH, POSITION, _Trace("first", "", summary.speed))
    yield from plotter.bars("Vehicles", summary.traffic.series)
