"""The file that `gateway init` writes, and how both commands present their results."""

import json
import subprocess
import sys
from pathlib import Path

import pytest
from click.testing import CliRunner
from hypothesis import example, given
from hypothesis import strategies as st

from gateway.cli import scan as command
from gateway.cli.main import main
from gateway.commissioning.draft import Site, draft
from gateway.commissioning.results import Device, Result, State
from gateway.commissioning.search import Line, Search
from gateway.config import load
from gateway.devices.probe import spans
from gateway.links import SerialPort
from gateway.settings.document import Document

SITE = Site(id="plow-17", timezone="America/Chicago", spool="spool")


def found(kind, name, port, summary="a device", **settings):
    settings = {"source" if name == "position" else "driver": kind, "port": port, **settings}
    device = Device(kind, name, Line(9600), settings)
    return Result(SerialPort(Path(port)), State.FOUND, summary, [summary], device)


def held(program):
    return Result(SerialPort(Path("held")), State.IN_USE, "left alone", holder=program)


ROAD = found("md30", "road", "a")


@pytest.fixture
def gateway(monkeypatch, tmp_path, computer):
    """Runs a command on the made-up computer, with a scan that gives these results."""

    def run(*arguments, results=(ROAD,)):
        async def scan(*_):
            assert results is not None, "it should not have come to a scan"
            return list(results)

        monkeypatch.setattr(command.scanning, "scan", scan)
        return CliRunner().invoke(main, arguments, catch_exceptions=False)

    computer.tty("ttyS1", "serial8250", 4)
    monkeypatch.chdir(tmp_path)
    for module in ("scan", "init"):
        monkeypatch.setattr(f"gateway.cli.{module}.Machine", lambda: computer.machine)
    return run


@pytest.fixture
def file(tmp_path):
    return tmp_path / "gateway.yaml"


def test_each_device_gets_a_name_and_one_receiver_gives_the_position(gateway, file):
    receivers = [found("nmea", "position", port, baud=4800) for port in ("c", "spare")]
    results = [ROAD, found("md30", "road", "b", units=[1, 2]), *receivers, held("minicom")]
    assert gateway("init", "--id", "plow-17", results=results).exit_code == 0
    config = load(file).config
    assert (config.id, list(config.devices)) == ("plow-17", ["road", "road-2"])
    assert (config.position.port.path.name, config.position.baud) == ("c", 4800)
    assert "# spare: a device\n# held: left alone\n" in file.read_text()


def test_a_receiver_that_gpsd_holds_is_read_through_gpsd(gateway, file):
    assert gateway("init", results=[held("gpsd")]).exit_code == 0
    assert load(file).config.position.source == "gpsd"


def test_the_zone_and_the_spool_suit_the_computer(gateway, computer):
    computer.link("etc/localtime", "usr/share/zoneinfo/Europe/Oslo")
    file = computer.root / "etc/gateway.yaml"
    gateway("init", "-c", str(file))
    config = load(file).config
    assert (str(config.timezone), str(config.spool.path)) == ("Europe/Oslo", "/var/lib/gateway")


@given(text=st.text())
@example(text='x\nuplinks: {a: "b"}\r\x85\u2028\x1b[2J\\ #\0\xa0\U0001f69a')
@example(text="null")
def test_any_text_stays_text_in_the_file(tmp_path_factory, text):
    file = tmp_path_factory.getbasetemp() / "draft.yaml"
    file.write_text(draft([found("md30", "road", "a", text, label=text)], SITE))
    data = Document(file).data
    assert list(data) == ["id", "timezone", "spool", "devices"]
    assert data["devices"] == {"road": {"driver": "md30", "port": "a", "label": text}}
    assert file.read_text().replace("\n", "").isprintable()


@pytest.mark.parametrize("arguments", [["scan"], ["scan", "--json"], ["init", "-c", "-"]])
def test_device_text_cannot_steer_the_terminal(gateway, arguments):
    result = gateway(*arguments, results=[found("md30", "road", "a", "S\x1b]0;x\x07\x9b2J\r")])
    assert "]0;x" in result.output
    assert result.output.replace("\n", "").isprintable()


def test_a_file_is_replaced_only_on_request_and_keeps_its_mode(gateway, file):
    file.write_text("mine")
    file.chmod(0o640)
    refusal = gateway("init", results=None)
    assert (refusal.exit_code, file.read_text()) == (2, "mine")
    assert "--force" in refusal.stderr
    assert gateway("init", "--force").exit_code == 0
    assert (list(load(file).config.devices), file.stat().st_mode & 0o777) == (["road"], 0o640)


def test_a_file_that_appears_during_the_scan_is_kept(gateway, file):
    def results():
        file.write_text("mine")
        yield ROAD

    assert gateway("init", results=results()).exit_code == 2
    assert file.read_text() == "mine"


@pytest.mark.parametrize(
    ("results", "message"),
    [
        ([held("minicom")], "nothing was found"),
        ([found("md30", "road", "a", baud=1)], "not valid"),
        ([ROAD, held("gateway")], "running gateway"),
    ],
)
def test_a_file_is_not_replaced_by_a_poor_one(gateway, file, results, message):
    file.write_text("mine")
    result = gateway("init", "--force", results=results)
    assert (result.exit_code, file.read_text()) == (1, "mine")
    assert message in result.stderr


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["-c", "no/such/folder.yaml"], "cannot write"),
        (["-c", ".", "--force"], "not a file"),
        (["--id", "plow 17"], "plow-17"),
        (["--timezone", "Chicago"], "not a time zone"),
        (["-o", "adec"], "key=value"),
    ],
)
def test_a_mistake_is_found_before_the_scan(gateway, arguments, message):
    result = gateway("init", *arguments, results=None)
    assert result.exit_code == 2
    assert message in result.stderr


def test_the_configuration_can_be_printed_alone(gateway, file):
    printed = gateway("init", "-c", "-").stdout
    assert not file.exists()
    file.write_text(printed)
    assert list(load(file).config.devices) == ["road"]


def test_a_scan_that_finds_nothing_exits_1(gateway):
    result = gateway("scan", "--json", results=[held("gpsd")])
    assert result.exit_code == 1
    (port,) = json.loads(result.stdout)["ports"]
    assert (port["state"], port["kind"], port["holder"]) == ("in_use", None, "gpsd")


def test_a_computer_without_ports_is_explained(gateway, computer):
    (computer.root / "dev/ttyS1").unlink()
    assert "no serial ports" in gateway("scan", results=None).stderr


def test_the_help_and_the_manual_state_every_range(probes):
    manual = (Path(__file__).parents[2] / "docs/commissioning.md").read_text()
    for kind, options in Search.of(probes).options.items():
        for name, numbers in options:
            assert f"{kind}.{name}={spans(numbers)}" in command.RANGES
            assert f"`{kind}.{name}={spans(numbers)}`" in manual


def test_the_daemon_loads_no_probe():
    script = (
        "import sys, gateway.cli.run; from gateway.devices import registry\n"
        "[registry.find(name) for name in registry.BUILT_IN]\n"
        "print([name for name in sys.modules if 'probe' in name or 'commissioning' in name])"
    )
    assert subprocess.check_output([sys.executable, "-c", script], text=True) == "[]\n"
