"""The commands that need no daemon."""

import json

import pytest
from click.testing import CliRunner

from gateway.cli.main import COMMANDS, main
from gateway.devices import registry
from gateway.devices.adec.events import Picture
from gateway.spool import Entry
from tests.devices.md30 import examples
from tests.spool.test_spool import NOW, Emergency, Note, entry, opened
from tests.support import needs

CONFIG = """\
id: plow-17
timezone: America/Chicago
spool: {path: spool}
devices:
  road: {driver: md30, port: /dev/null}
  interlock: {driver: vbs, port: none}
"""


@pytest.fixture
def gateway(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "g.yaml").write_text(CONFIG)
    return lambda *words, stdin="": CliRunner().invoke(
        main, map(str, words), stdin, catch_exceptions=False
    )


def objects(result):
    assert result.exit_code == 0, result.output
    return [json.loads(line) for line in result.stdout.splitlines()]


@pytest.mark.parametrize("command", COMMANDS)
def test_every_command_has_help(gateway, command):
    result = gateway(command, "--help")
    assert (result.exit_code, result.stdout[:6]) == (0, "Usage:")


def test_check_summarises_a_good_file_and_exits_2_on_a_bad_one(gateway, tmp_path):
    good = gateway("check", "-c", "g.yaml")
    assert good.exit_code == 0
    assert "md30 on /dev/null, 115200 8N1\n" in good.stdout
    assert "56000 8N1 (not present now)" in good.stdout
    (tmp_path / "g.yaml").write_text(CONFIG.replace("port: none", "prot: none"))
    bad = gateway("check", "-c", "g.yaml")
    assert bad.exit_code == 2
    assert "g.yaml, line 6: devices.interlock.prot: unknown key; did you mean `port`?" in bad.stderr


@pytest.mark.parametrize(
    ("words", "code", "message"),
    [
        ("check -c none.yaml", 2, "cannot read none.yaml: No such file"),
        ("check -c .", 2, "Is a directory"),
        ("export", 2, "give -c FILE or --spool DIR"),
        ("export -c g.yaml", 1, "there is no spool"),
        ("export -c g.yaml --since 15/01/2027", 2, "is not a time; write 2027-01-15"),
        ("decode md31 g.yaml", 2, "did you mean `md30`"),
        ("decode md30 g.yaml", 1, "holds no md30 frame"),
        ("decode adec g.yaml -o modle=tdc1", 2, "did you mean `model`"),
        ("demo --duration 10", 2, "has no unit"),
        ("demo --gps g.yaml", 2, "holds no NMEA sentence"),
        ("simulate md30 --listen nowhere", 2, "is not a port"),
        ("simulate md30 --link g.yaml", 2, "cannot make the link"),
        ("status -c g.yaml", 1, "the daemon is not running"),
        ("send -c g.yaml road status", 1, "the daemon is not running"),
        ("send -c g.yaml raod status", 2, "did you mean `road`"),
        ("send -c g.yaml road stauts", 2, "did you mean `status`"),
        ("send -c g.yaml road set-parameter name=unit_id value=999 --yes", 2, "write 1 to 253"),
        ("send -c g.yaml road restart", 2, "Add --yes to confirm"),
        ("send -c g.yaml interlock override hours=1 code=73914 --yes", 2, "other users can see"),
        ("send -c g.yaml interlock override hours=1 73914 --yes", 2, "setting 2 has no `=`"),
    ],
)
def test_a_mistake_gets_one_plain_message(gateway, words, code, message):
    result = gateway(*words.split())
    assert (result.exit_code, result.stdout) == (code, "")
    assert message in result.stderr
    assert "73914" not in result.stderr


@pytest.mark.parametrize("driver", registry.BUILT_IN)
def test_a_devices_commands_and_its_simulators_options_are_listed(gateway, tmp_path, driver):
    more = ", detectors: [{address: 1, model: tdc1}]" * (driver == "adec")
    (tmp_path / "g.yaml").write_text(f"{CONFIG}  dev: {{driver: {driver}, port: p{more}}}")
    kind = registry.find(driver)
    listing = gateway("send", "-c", "g.yaml", "dev", "--help").stdout
    for command in kind.commands:
        assert f"\n  {command.command} " in listing
        assert all(f" {name}=" in listing for name in command.model_fields)
    options = gateway("simulate", driver, "--help").stdout
    assert all(f" {name}=" in options for name in kind.simulator.Options.model_fields)


def test_decode_reads_raw_bytes_and_says_what_it_skipped(gateway, tmp_path):
    (tmp_path / "raw").write_bytes(b"\0\0" + examples.SEND_DATA[1])
    result = gateway("decode", "MD30", "raw")
    assert objects(result) == [{"type": "md30.reading", "data": examples.READING}]
    assert result.stderr == "Skipped 0 damaged frames, 2 bytes in all.\n"


def test_decode_reads_the_shared_frame_lists_as_they_are(gateway):
    md30 = gateway("decode", "md30", needs.shared("frames/md30.txt"))
    adec = gateway("decode", "adec", needs.shared("frames/adec.txt"))
    assert (len(objects(md30)), md30.stderr, adec.stderr) == (23, "", "")
    assert {"type": "md30.reading", "data": examples.READING} in objects(md30)
    vehicles = [each["data"] for each in objects(adec) if each["type"] == "adec.vehicle"]
    assert [(v["counter"], v["gap_s"], v["stamp_s"]) for v in vehicles] == [
        (4, 72.72, None),
        (134, 646.66, 85.97),
    ]
    assert [each["data"]["length"] for each in objects(adec) if "length" in each["data"]] == [12684]


@pytest.mark.parametrize(
    ("words", "numbers"),
    [
        ("", [1, 2, 3]),
        ("--device b", [2, 3]),
        ("--type test.routine,nothing --device a --device b", [1, 2]),
        ("--alarms", [3]),
        ("--since 2027-01-15T00:01", [2, 3]),
        ("--since 2027-01-15T06:01Z --until 2027-01-15T07:02+01:00", [2]),
    ],
)
def test_export_filters_by_device_type_and_local_time(gateway, tmp_path, words, numbers):
    with opened(tmp_path / "spool") as spool:
        spool.append(
            [entry(Note(), 0, "a"), entry(Note(), 60, "b"), entry(Emergency(), 120, "b")], {}, NOW
        )
        assert [
            r["seq"] for r in objects(gateway("export", "-c", "g.yaml", *words.split()))
        ] == numbers


def test_export_writes_pictures_as_files(gateway, tmp_path):
    picture = Picture(
        address=3,
        trigger="wrong_way",
        incident="../ab12",
        delay_s=0,
        size=2,
        sha256="",
        jpeg_base64="/9g=",
    )
    with opened(tmp_path / "spool") as spool:
        spool.append([entry(Note()), Entry("lanes", picture, NOW)], {}, NOW)
    result = gateway("export", "--spool", "spool", "--pictures", "out")
    assert result.stdout == "out/20270115T060000Z-lanes-3-wrong_way-___ab12.jpg\n"
    assert (tmp_path / result.stdout.strip()).read_bytes() == b"\xff\xd8"


@pytest.mark.parametrize(
    ("old", "new", "works"),
    [
        ("port: /dev/null", "port: /dev/null, interval: 200", True),
        ("port: none", "prot: none", True),
        ("driver: md30", "driver: md31", True),
        ("port: none", "port: /dev/null", True),
        ("road:", "ro ad:", True),
        ("devices:", "web: 5\nuplinks: {o: {kind: mqtt}}\ndevices:", True),
        ("driver: vbs", "driver: adec, detectors: [{address: 999}, 7]", True),
        ("Chicago", "Chicgo", False),
        ("timezone", "timezoen", False),
        ("path: spool", "pat: spool", False),
        ("port: none}", "port: none", False),
    ],
)
def test_a_mistake_that_does_not_bear_on_the_spool_is_only_a_warning_to_its_readers(
    gateway, tmp_path, old, new, works
):
    with opened(tmp_path / "spool") as spool:
        spool.append([entry(Note())], {}, NOW)
    (tmp_path / "g.yaml").write_text(CONFIG.replace(old, new))
    mistakes, result = gateway("check", "-c", "g.yaml").stderr, gateway("export", "-c", "g.yaml")
    assert (result.exit_code, len(result.stdout.splitlines())) == ((0, 1) if works else (2, 0))
    assert result.stderr.replace("warning: ", "") == mistakes != ""


def test_an_export_that_finds_nothing_says_so(gateway, tmp_path):
    with opened(tmp_path / "spool") as spool:
        spool.append([entry(Note())], {}, NOW)
    assert gateway("export", "-c", "g.yaml", "--type", "test.*").stderr == ""
    nothing = gateway("export", "-c", "g.yaml", "--type", "test")
    assert (nothing.exit_code, nothing.stdout, nothing.stderr) == (0, "", "No record matches.\n")


def test_check_says_what_others_may_reach(gateway, tmp_path):
    (tmp_path / "g.yaml").write_text(
        CONFIG + "web: {listen: 8081}\nuplinks: {o: {kind: mqtt, url: 'mqtt://127.0.0.1'}}\n"
        "remote: {uplink: o, configuration: true, commands: {road: [status, read]}}"
    )
    lines = [line.split(None, 1) for line in gateway("check", "-c", "g.yaml").stdout.splitlines()]
    assert lines[-2:] == [
        ["web", "status page on 127.0.0.1:8081"],
        ["remote", "through o: configuration, road status, road read"],
    ]
