"""The report as one HTML file, with no script and nothing to fetch."""

import jinja2

import gateway
from gateway.reports.shift import maps, plots
from gateway.reports.shift.measures import Quantity
from gateway.reports.shift.spreader import Use
from gateway.reports.shift.wording import Report, label

_BELOW = {"distance_driven": "time_driven", "distance_spread": "time_spread"}
_HEADLINES = ("distance_driven", "distance_spread", "vehicles", "alarms", "gaps")


def as_html(report: Report) -> str:
    templates = jinja2.Environment(
        loader=jinja2.PackageLoader("gateway.reports.shift"),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
        keep_trailing_newline=True,
    )
    totals = report.totals()
    tiles = [
        (f"{use.material.capitalize()} used", report.say(Quantity(use.amount, use.unit)), remark)
        for use in report.summary.uses
        for remark in [_remark(report, use)]
    ]
    tiles += [
        (label(key), totals.pop(key), totals.pop(_BELOW.get(key, ""), ""))
        for key in _HEADLINES
        if key in totals
    ]
    return templates.get_template("report.html").render(
        report=report,
        tiles=tiles,
        small_print={label(key): text for key, text in totals.items()},
        notes=list(report.summary.notes()),
        maps=list(maps.maps(report)),
        plots=list(plots.plots(report)),
        sections=report.sections(),
        map_frame=maps,
        plot_frame=plots,
        version=gateway.__version__,
    )


def _remark(report: Report, use: Use) -> str:
    if use.overstated:
        return f"at least {report.say(Quantity(use.least, use.unit))}"
    return "" if use.counter else "estimated from the rate"
