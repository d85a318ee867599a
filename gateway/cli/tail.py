import collections
import contextlib
import json
import sys
import time
from collections.abc import Iterator
from datetime import datetime, tzinfo
from pathlib import Path
from typing import Any

import click

from gateway.cli.common import config_option
from gateway.cli.main import printable
from gateway.cli.running import usable_config
from gateway.config import POSITION, SELF, Config
from gateway.daemon.control import Request, follow
from gateway.devices import decoding, registry
from gateway.devices.base import Decoder
from gateway.errors import InputError
from gateway.links.capture import Transfer, parse_transfer
from gateway.position.nmea import NmeaDecoder
from gateway.position.settings import NmeaSettings
from gateway.spool import Selection
from gateway.spool.follower import Follower
from gateway.units import counted
from gateway.wire import Counters

POLL_INTERVAL = 0.2
LOOK_BACK = 20_000  # records, among which the last few selected ones are looked for
VALUE_WIDTH = 120  # characters; a picture has thousands


@click.command()
@config_option()
@click.argument("device", required=False)
@click.option("--type", "types", multiple=True, metavar="TYPE", help="Such as 'adec.*'.")
@click.option("--alarms", is_flag=True, help="Alarms only.")
@click.option("-n", "last", type=click.IntRange(0, 1000), default=10, help="Earlier ones to show.")
@click.option("--frames", is_flag=True, help="The device's frames, both ways, in place of records.")
@click.option("--json", "as_json", is_flag=True, help="JSON Lines, the default off a terminal.")
def tail(
    config_path: Path,
    device: str | None,
    types: tuple[str, ...],
    alarms: bool,
    last: int,
    frames: bool,
    as_json: bool,
) -> None:
    """Follow records as they are stored, or one port's decoded frames, until Ctrl-C."""
    config = usable_config(config_path)
    if device not in (None, POSITION, SELF):
        config.device(device or "")
    if frames and (device in (None, SELF) or types or alarms):
        raise click.UsageError("--frames takes one DEVICE, and neither --type nor --alarms")
    selection = Selection(devices=(device,) if device else (), types=types, alarms_only=alarms)
    lines = _frames(config, device or "") if frames else _records(config, selection, last)
    readable = sys.stdout.isatty() and not as_json
    with contextlib.suppress(KeyboardInterrupt):
        for line in lines:
            click.echo(_readable(json.loads(line), config.timezone) if readable else line)


def _records(config: Config, selection: Selection, last: int) -> Iterator[bytes]:
    follower, more = Follower(config.spool.path, LOOK_BACK if last else 0), True
    earlier: collections.deque[bytes] = collections.deque(maxlen=last)
    while more:
        lines, more = follower.read(selection)
        earlier += lines
    yield from earlier
    while True:
        time.sleep(0 if more else POLL_INTERVAL)
        lines, more = follower.read(selection)
        yield from lines


def _frames(config: Config, device: str) -> Iterator[bytes]:
    decoder, counters, current = _decoder(config, device), Counters(), Transfer(b"")

    def transfers() -> Iterator[Transfer]:
        nonlocal current
        for line in follow(config.socket, Request(action="capture", device=device)):
            if not (transfer := parse_transfer(line)):
                click.echo(printable(line), err=True)
                continue
            current, skipped = transfer, counters.skipped_bytes
            yield transfer
            if count := counters.skipped_bytes - skipped:
                click.echo(f"# {counted(count, 'byte')} skipped in {line:.{VALUE_WIDTH}}", err=True)

    for event in decoding.decode(decoder, transfers(), counters):
        frame = {"to_device": current.to_device, "type": event.type}
        yield json.dumps(frame | {"data": json.loads(event.model_dump_json())}).encode()


def _decoder(config: Config, device: str) -> Decoder[Any]:
    if device == POSITION:
        if not isinstance(config.position, NmeaSettings):
            raise InputError("only a position from an NMEA port has frames to show")
        return NmeaDecoder(NmeaDecoder.Options(), config.timezone)
    settings = config.device(device)
    make = registry.find(settings.driver).decoder
    shared = {key: value for key, value in settings if key in make.Options.model_fields}
    return make(make.Options.model_construct(**shared), config.timezone)


def _readable(item: dict[str, Any], zone: tzinfo) -> str:
    data = dict(item["data"])
    data = data.pop("values") if isinstance(data.get("values"), dict) else data
    values = (f"{key}={value!s:.{VALUE_WIDTH}}" for key, value in data.items() if _said(value))
    if "to_device" in item:
        at, source = datetime.now(zone), "->" if item["to_device"] else "<-"
    else:
        at, source = datetime.fromisoformat(item["time"]).astimezone(zone), f"{item['device']:<9}"
    alarm = "ALARM " if item.get("priority") == "alarm" else ""
    return printable(f"{at:%H:%M:%S} {source} {alarm}{item['type']}  {' '.join(values)}")


def _said(value: object) -> bool:
    return value not in (None, "", [], {})
