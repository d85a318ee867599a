import csv
import io
import re
import sqlite3
from contextlib import closing
from datetime import UTC
from html.parser import HTMLParser

import pytest

from gateway.devices.adec.events import WrongWay
from gateway.devices.vbs.events import InterlockEvent
from gateway.reports.shift import route
from gateway.spool.schema import FILE_NAME
from tests.reports.logbook import clock

FORMATS = ("text", "html", "csv", "json")
HOSTILE = '=cmd|"</td><script>alert(1)</script>\x1b[2J'


class Page(HTMLParser):
    def __init__(self, html):
        super().__init__()
        self.elements, self.text = [], ""
        self.feed(html)

    def handle_starttag(self, tag, attrs):
        self.elements.append((tag, dict(attrs)))

    def handle_data(self, data):
        self.text += data

    def paths(self, style):
        """Without the legend's samples."""
        paths = (attrs["d"] for _, attrs in self.elements if attrs.get("class") == style)
        return [path for path in paths if path != "M4 5H26"]


def numbers(path):
    return [float(number) for number in re.findall(r"-?[\d.]+", path)]


@pytest.fixture
def shift(log):
    """A kilometre north, the second half of it spreading on ice; then a gap."""
    log.roles(0, Rate=("solid_rate", "kg/km"), Total=("solid_total", "kg"))
    for second in range(101):
        icy = second >= 50
        log.reading(second, "ice" if icy else "dry", 0.2 if icy else 0.8, 10 * second)
        log.string(second, Rate=100 * icy, Total=max(0, second - 50))
        if second % 10 == 0:
            log.fix(second, 10 * second)
    log.start(160)
    log.fix(160, 1500, reason="first")
    return log


def test_the_text_has_the_totals_and_the_tables(shift):
    text = " ".join(shift.printed("text").split())
    assert "Distance driven 1.00 km Time driven 1 min 40 s Distance spread 0.50 km" in text
    assert "Moved during gaps, at least 0.50 km" in text
    assert "solid 50.0 kg" in text
    assert "06:01:40 06:02:40 1 min 00 s gateway power cut or crash" in text


def test_the_csv_is_one_rectangle_of_numbers_and_units(shift):
    rows = list(csv.reader(io.StringIO(shift.printed("csv", "--units", "us"))))
    assert {len(row) for row in rows} == {5}
    assert ["material", "1", "used", "110.231", "lb"] in rows
    assert ["slippery", "1", "lon", "-92.0", ""] in rows


def test_times_are_in_the_configured_zone(shift, tmp_path):
    config = tmp_path / "gateway.yaml"
    config.write_text(
        "{id: test, timezone: America/Chicago, spool: {path: spool}, position: {source: gpsd}}"
    )
    result = shift.report("-c", config, "--since", "2027-01-15T00:01")
    assert result["first_record"] == "2027-01-15T00:01:00-06:00"
    assert "Fri 2027-01-15 11:30:00" in shift.printed("text", "--timezone", "Asia/Kolkata")


def test_the_map_is_to_scale_with_north_up_and_does_not_draw_a_gap_as_road(shift):
    page = Page(shift.printed("html"))
    spread, idle, unseen = (
        numbers(page.paths(f"line {s}")[0]) for s in ("spread", "idle", "unseen")
    )
    bar = numbers(page.paths("scale")[0])[3]
    assert "500 m" in page.text
    for line in (idle, spread, unseen):
        assert line[1] - line[-1] == pytest.approx(bar, abs=0.2)
    assert idle[1] > spread[1] > unseen[1]


def test_a_plot_is_in_the_readers_units_and_breaks_at_a_gap(shift):
    shift.reading(161)
    page = Page(shift.printed("html", "--units", "us"))
    assert re.search(r"Temperature, °F\s+Surface\s+Gap\s+23\s+24\s", page.text)
    assert page.paths("line first")[1].count("M") == 2


def test_the_page_fetches_nothing(shift):
    html = shift.printed("html")
    elements = Page(html).elements
    links = [v for _, attrs in elements for k, v in attrs.items() if k in ("href", "src")]
    assert (links, re.findall(r"url\(|@import|<script|https?:", html)) == (["data:,"], [])


def test_device_text_stays_text(log):
    log.vehicle(0, 80, HOSTILE, name=HOSTILE)
    log.add(1, "lanes", WrongWay(address=1, name=HOSTILE))
    log.link(2, "lanes", "down", HOSTILE)
    log.roles(3, **{HOSTILE: ("solid_total", HOSTILE)})
    log.string(4, **{HOSTILE: 1})

    page = Page(log.printed("html"))
    assert HOSTILE in page.text
    assert "script" not in [tag for tag, _ in page.elements]
    assert "</script>\\x1b[2J" in log.printed("text")
    assert "\x1b" not in log.printed("text")
    cells = [cell for row in csv.reader(io.StringIO(log.printed("csv"))) for cell in row]
    assert (f"'{HOSTILE}" in cells, [cell for cell in cells if cell[:1] == "="]) == (True, [])


@pytest.mark.parametrize("form", FORMATS)
def test_breath_tests_appear_only_when_asked_for(log, form):
    log.add(0, "interlock", InterlockEvent.of("123456060000270115020437000000", UTC))
    secrets = ("0.437", "sample failed")
    assert [word in log.printed(form) for word in secrets] == [False, False]
    assert [word in log.printed(form, "--breath-tests") for word in secrets] == [True, True]
    assert log.report()["totals"]["alarms"] == 0


@pytest.mark.parametrize("form", FORMATS)
def test_an_empty_spool_or_range_says_so(log, form):
    assert "no records in this range" in log.printed(form)
    log.fix(0, 0)
    assert "no records in this range" in log.printed(form, "--since", clock(1))


def test_a_roadside_page_has_traffic_and_no_map(log):
    log.vehicle(0, 80)
    page = Page(log.printed("html"))
    assert (len(page.paths("line bars")), page.paths("scale")) == (1, [])
    assert "Distance" not in page.text


def test_a_thinned_route_keeps_its_ends_and_its_lengths(monkeypatch):
    monkeypatch.setattr(route, "PIECE_LIMIT", 4)
    thinned = route.Route()
    for n in range(13):
        thinned.add(route.Piece((n, 0), (n + 1, 0), 1, spread_m=n % 2, grip=1 / (n + 1)))
    assert [(p.start[0], p.end[0], p.metres, p.spread_m, p.grip) for p in thinned.pieces] == [
        (0, 4, 4, 2, 1 / 4),
        (4, 8, 4, 2, 1 / 8),
        (8, 12, 4, 2, 1 / 12),
        (12, 13, 1, 0, 1 / 13),
    ]


@pytest.mark.parametrize(
    ("options", "words"),
    [
        (("--since", "1h", "--until", "2h"), "earlier than --until"),
        (("--since", "0001-01-01"), "1970 to 2999"),
        (("--since", "yesterday"), "is not a time"),
        (("--timezone", "Mars/Olympus"), "is not a time zone"),
        (("--slippery-below", "nan"), "above 0 and up to 1"),
    ],
)
def test_a_mistake_gets_a_plain_message(log, options, words):
    result = log.run("report", *options)
    assert (result.exit_code, words in result.stderr, result.stdout) == (2, True, "")


def test_a_damaged_spool_gives_a_report_that_says_so_and_a_failure(shift):
    shift.save()
    with closing(sqlite3.connect(shift.folder / FILE_NAME)) as db, db:
        db.execute("UPDATE blocks SET body = x'00' WHERE last_seq = 1")
    result = shift.run("report")
    assert (result.exit_code, "1 records are damaged" in result.stderr) == (1, True)
    assert "records damaged in the spool" in result.stdout
