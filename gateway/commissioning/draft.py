"""The text of a first configuration, from the results of a scan.

Whatever a device or a port's name holds is written in escaped ASCII, so it stays inside its
comment or its quotes.
"""

import itertools
import os
import re
import socket
import textwrap
from collections.abc import Iterator, Mapping, Sequence
from datetime import UTC
from pathlib import Path
from typing import Any, Self

from gateway.commissioning.machine import Machine, read, real
from gateway.commissioning.results import Result
from gateway.position.settings import SOURCES
from gateway.settings import Name, Settings, Zone, validated
from gateway.settings.values import parse_zone

WIDTH = 100
SERVICE_SPOOL = "/var/lib/gateway"

_NO_POSITION = """\
# No GPS receiver was found, so records have no position. For a site that never moves:
# position: {source: fixed, lat: 26.146, lon: -80.442}"""
_ENDING = """\
# Without uplinks, records stay in the spool for `gateway export`.
# uplinks:
#   office: {kind: mqtt, url: "mqtts://broker.example", username: me, password: "${MQTT_PASSWORD}"}

# The status page:
# web: {listen: "127.0.0.1:8080"}"""


class Site(Settings):
    """What no scan can tell."""

    id: Name
    timezone: Zone
    spool: str

    @classmethod
    def of(cls, machine: Machine, file: Path, **typed: str | None) -> Self:
        """What is not typed comes from the computer, and from where the file goes."""
        host = re.sub(r"[^A-Za-z0-9_-]+", "-", socket.gethostname().partition(".")[0])[:64]
        for_service = Path(os.path.normpath(file.absolute())).is_relative_to(machine.root / "etc")
        usual = {
            "id": host or "gateway",
            "timezone": _local_zone(machine),
            "spool": SERVICE_SPOOL if for_service else "spool",
        }
        return validated(cls, usual | {key: value for key, value in typed.items() if value})


def _local_zone(machine: Machine) -> object:
    linked = str(real(machine.root / "etc/localtime")).partition("zoneinfo/")[2]
    name = linked or read(machine.root / "etc/timezone")
    try:
        return parse_zone(name)
    except ValueError:
        return UTC


def has_something(results: Sequence[Result]) -> bool:
    return any(each.device or each.holder == "gpsd" for each in results)


def draft(results: Sequence[Result], site: Site) -> str:
    sources = [each for each in results if each.device and each.device.kind in SOURCES]
    devices = [each for each in results if each.device and each not in sources]
    unused = [each for each in results if each not in devices + sources[:1]]
    sections = [
        [
            "# Written by `gateway init`. Check your changes with `gateway check`.",
            "# Every key is explained in docs/configuration.md and in the device's own page.",
        ],
        [
            f"id: {_value(site.id)}  # in every record, so give each gateway its own",
            f"timezone: {_value(str(site.timezone))}  # of the devices' clocks and of reports",
        ],
        ["spool:", f"  path: {_value(site.spool)}", "  max_size: 1GB"],
        _position(sources, results),
        *_devices(devices),
        _unused(unused),
        [_ENDING],
    ]
    return "\n\n".join("\n".join(lines) for lines in sections if lines) + "\n"


def _position(sources: Sequence[Result], results: Sequence[Result]) -> list[str]:
    if sources:
        return list(_block("position", sources[0], ""))
    for result in results:
        if result.holder == "gpsd":
            return [*_comment(f"gpsd holds {result.port}."), "position: {source: gpsd}"]
    return [_NO_POSITION]


def _devices(results: Sequence[Result]) -> Iterator[list[str]]:
    taken: set[str] = set()
    for result in results:
        assert result.device
        usual = result.device.name
        names = itertools.chain([usual], (f"{usual}-{number}" for number in itertools.count(2)))
        name = next(each for each in names if each not in taken)
        yield [*([] if taken else ["devices:"]), *_block(name, result, "  ")]
        taken.add(name)


def _unused(results: Sequence[Result]) -> list[str]:
    lines = [line for each in results for line in _comment(f"{each.port}: {each.summary}")]
    return ["# Ports that this file does not use:", *lines] if lines else []


def _block(name: str, result: Result, indent: str) -> Iterator[str]:
    assert result.device
    for text in (result.summary, *result.notes):
        yield from _comment(text, indent)
    yield f"{indent}{_value(name)}:"
    for key, value in result.device.settings.items():
        if isinstance(value, list) and any(isinstance(item, Mapping) for item in value):
            yield f"{indent}  {_value(key)}:"
            yield from (f"{indent}    - {_value(item)}" for item in value)
        else:
            yield f"{indent}  {_value(key)}: {_value(value)}"


def _comment(text: str, indent: str = "") -> list[str]:
    return textwrap.wrap(
        _escaped(text),
        WIDTH,
        initial_indent=f"{indent}# ",
        subsequent_indent=f"{indent}#   ",
        break_long_words=False,
        break_on_hyphens=False,
    )


def _value(value: Any) -> str:
    if isinstance(value, Mapping):
        pairs = (f"{_value(key)}: {_value(each)}" for key, each in value.items())
        return f"{{{', '.join(pairs)}}}"
    if isinstance(value, list | tuple):
        return f"[{', '.join(map(_value, value))}]"
    if isinstance(value, bool):
        return str(value).lower()
    if value is None:
        return "null"
    text = str(value)
    if re.fullmatch(r"[\w/][\w/.+-]*", text, re.ASCII) and text.lower() != "null":
        return text
    return '"{}"'.format(_escaped(text).replace('"', r"\""))


def _escaped(text: str) -> str:
    """Python's escapes, which are also those of YAML's double quotes."""
    return text.encode("unicode_escape").decode()
