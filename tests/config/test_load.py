import re

import pytest
from hypothesis import given
from hypothesis import strategies as st

from gateway.config import ConfigError, load
from gateway.links import TcpPort
from tests.support.needs import ROOT

CLEAN = """\
id: plow-17
timezone: America/Chicago
spool: {path: spool, max_size: 1GB}
position: {source: fixed, lat: 26.146, lon: -80.442}
devices:
  road:
    driver: md30
    port: /dev/ttyS2
    interval: 100ms
  lanes:
    driver: adec
    port: tcp://192.0.2.7:4001
    detectors:
      - {address: 10, model: tdc3-8}
"""


@pytest.fixture
def loaded(tmp_path):
    def loaded(text):
        path = tmp_path / "gateway.yaml"
        path.write_bytes(text if isinstance(text, bytes) else text.encode())
        return load(path)

    return loaded


@pytest.mark.parametrize("name", ["vehicle", "roadside"])
def test_the_example_files_are_valid_without_warnings(name):
    file = load(ROOT / "config" / f"{name}.yaml")
    assert (len(file.config.devices) >= 2, file.warnings) == (True, [])


def test_defaults_are_the_protocols_own_and_paths_are_relative_to_the_file(loaded, tmp_path):
    config = loaded(CLEAN).config
    road, lanes = config.devices.values()
    assert (config.spool.path, config.spool.max_size) == (tmp_path / "spool", 10**9)
    assert (road.baud, road.parity, road.interval) == (115200, "none", 0.1)
    assert (lanes.baud, lanes.parity, lanes.port) == (9600, "even", TcpPort("192.0.2.7", 4001))


@pytest.mark.parametrize(
    "variant",
    [
        CLEAN.encode("utf-8-sig"),
        CLEAN.replace("\n", "\r\n").encode("utf-16"),
        CLEAN.encode("utf-16-le"),
        CLEAN.replace(" ", "\xa0"),
        f"---\n{CLEAN}\n...\n",
        CLEAN.replace("md30", "MD30").replace("tdc3-8", "TDC3-8").replace("fixed", "Fixed"),
        CLEAN.replace("America/Chicago", "america/chicago"),
        CLEAN.replace("address: 10", "address: 010"),
        CLEAN.replace("address: 10", "address: 0x0A"),
        CLEAN.replace("100ms", "0.1 s").replace("1GB", "1000 mb"),
        CLEAN.replace("    driver: md30\n", "    <<: {driver: md30, interval: 2s}\n"),
    ],
    ids=range(11),
)
def test_a_file_means_the_same_however_it_was_typed_or_saved(loaded, variant):
    assert loaded(variant).config == loaded(CLEAN).config


@pytest.mark.parametrize("name", ["010", "NO", "1e3", "2027-01-15", "0x10"])
def test_a_name_is_read_as_typed(loaded, name):
    assert loaded(CLEAN.replace("plow-17", name)).config.id == name


@pytest.mark.parametrize(
    ("right", "wrong", "message"),
    [
        ("id: plow-17\n", "", "line 1: id: missing; add `id: plow-17`"),
        ("plow-17", "12:30", "line 1: id: '12:30' is not a name; .* such as 12-30"),
        (
            "America/Chicago",
            "America/Chigago",
            "line 2: timezone: .*did you mean `America/Chicago`",
        ),
        ("America/Chicago", "../../etc", "line 2: timezone: .*write a name such as"),
        ("1GB", "1000", "line 3: spool.max_size: '1000' has no unit; write 1000kB or 1000MB"),
        ("1GB", "1kB", "line 3: spool.max_size: too small; write at least 100kB"),
        ("{path: spool, max_size: 1GB}", "spool", "line 3: spool: .* write a block of"),
        ("26.146", "126.1", "line 4: position.lat: 126.1 is out of range; write at most 90"),
        ("26.146", "nan", "line 4: position.lat: .*write `lat: 26.146`"),
        ("fixed", "gps", "line 4: position.source: .*did you mean `gpsd`"),
        ("  road:", "  my road:", "line 6: devices.my road: .* such as my-road"),
        (
            "  road:",
            "  gateway:",
            "line 6: devices.gateway: the gateway's own records use this name",
        ),
        ("md30", "md31", "line 7: devices.road.driver: .*did you mean `md30`"),
        ("driver: md30", "drivr: md30", "line 7: devices.road.drivr: .*did you mean `driver`"),
        (
            "    port: /dev/ttyS2\n",
            "",
            "line 6: devices.road.port: missing; add `port: /dev/ttyS1`",
        ),
        ("/dev/ttyS2", "COM3", "line 8: devices.road.port: .*write a serial path"),
        ("/dev/ttyS2", "192.0.2.9:4001", "line 8: devices.road.port: .*write tcp://192.0.2.9:4001"),
        (
            "interval",
            "intervall",
            "line 9: devices.road.intervall: unknown key; did you mean `interval`",
        ),
        ("100ms", "100", "line 9: devices.road.interval: '100' has no unit; write 100ms or 100s"),
        ("100ms", "10ms", "line 9: devices.road.interval: 10ms is out of range; .* from 25ms"),
        ("100ms", "10s", "line 9: devices.road.interval: .*add `mode: poll`"),
        (
            "100ms",
            "25ms\n    baud: 19200",
            "line 9: .*25ms needs 2520 bytes a second and 19200 baud carries 1920",
        ),
        (
            "100ms",
            "1s\n    parity: evn",
            "line 10: devices.road.parity: .*write 'none', 'even' or 'odd'",
        ),
        (
            "100ms",
            "1s\n    parameters: {baud_rate: 9600}",
            "line 10: .*baud_rate: this differs from `baud: 115200`",
        ),
        ("100ms", "1s\n    interval: 2s", "line 10: interval: duplicate of line 9"),
        ("    interval", "\tinterval", "line 9: YAML does not allow a tab"),
        ("    interval", "   interval", "line 9: .*check the indentation"),
        (
            "tcp://192.0.2.7:4001",
            "/dev/../dev/ttyS2",
            "line 12: devices.lanes.port: .* also the port of road",
        ),
        (":4001", "", "line 12: devices.lanes.port: .*needs a host and a port number"),
        (
            "address: 10",
            "address: 256",
            r"line 14: devices.lanes.detectors\[0\].address: .*at most 255",
        ),
        (
            "tdc3-8}",
            "tdc3-8}\n      - {address: 10, model: tdc1}",
            "line 15: .*address 10 is listed twice",
        ),
        ("tdc3-8}", "tdc3-8, name: ${LANE}}", "line 14: quote a value that holds a variable"),
        ("tdc3-8}", "tdc3-8, pictures: queue}", "line 14: .*has no camera"),
    ],
)
def test_a_mistake_gets_its_line_its_key_and_what_to_write(loaded, right, wrong, message):
    with pytest.raises(ConfigError, match=message) as caught:
        loaded(CLEAN.replace(right, wrong))
    assert "\n" not in str(caught.value)


def test_every_mistake_is_reported_at_once_in_the_order_of_the_file(loaded):
    text = (
        CLEAN.replace("100ms", "fast").replace("1GB", "big").replace("tdc3-8", "tdc9")
        + "colour: red\n"
    )
    with pytest.raises(ConfigError) as caught:
        loaded(text)
    assert re.findall(r"line (\d+)", str(caught.value)) == ["3", "9", "14", "15"]


BOMB = "a: &a [1,1,1,1,1,1,1,1,1]\n" + "".join(
    f"{new}: &{new} [{','.join([f'*{old}'] * 9)}]\n"
    for old, new in zip("abcdefgh", "bcdefghi", strict=True)
)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "is empty"),
        ("- a\n- b\n", "line 1: .*a block of"),
        ("id: a\nspool: {path: s}\n", "nothing to record"),
        (CLEAN + "---\nid: b\n", "line 15: a second document"),
        (b"id: caf\xe9\n", "line 1: .*save the file as UTF-8"),
        ("id: a\n\0\n", "line 2: .*control character"),
        ("#" * 300_000, "larger than the limit of 256kB"),
        ("id: " + "[" * 5000, "nested more than 12 deep"),
        ("id: &a [*a]", "no such anchor comes before"),
        (BOMB, "limit of 50000 values"),
    ],
    ids=range(10),
)
def test_a_file_that_is_no_configuration_is_refused_plainly(loaded, text, message):
    with pytest.raises(ConfigError, match=message):
        loaded(text)


def test_a_crowded_bus_gets_a_warning(loaded):
    more = "".join(f"      - {{address: {address}, model: tdc1}}\n" for address in range(11, 30))
    (warning,) = loaded(CLEAN + more).warnings
    assert re.search("line 10: devices.lanes.poll: too many detectors .* 20 take 999ms", warning)


EXAMPLES = [(ROOT / "config" / f"{name}.yaml").read_text() for name in ("vehicle", "roadside")]
ODD = [
    "",
    "[]",
    "{}",
    "[[1]]",
    "{a: b}",
    "-1",
    "1e999",
    "~x",
    "'",
    "*a",
    "!!binary x",
    ": :",
    "9" * 400,
    '"\\0"',
]


@given(st.sampled_from(EXAMPLES), st.integers(0, 999), st.sampled_from(ODD))
def test_any_value_in_any_place_is_taken_or_explained(tmp_path_factory, text, choice, odd):
    values = list(re.finditer(r"(?<=: )[^\s,{}#]+", text))
    value = values[choice % len(values)]
    path = tmp_path_factory.getbasetemp() / "any.yaml"
    path.write_text(text[: value.start()] + odd + text[value.end() :])
    try:
        explained = bool(load(path).config.devices)
    except ConfigError as error:
        explained = all(", line " in line for line in str(error).split("\n"))
    assert explained
