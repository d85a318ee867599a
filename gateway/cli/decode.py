import sys
from datetime import tzinfo
from pathlib import Path

import click

from gateway.cli.common import PATH, time_zone
from gateway.devices import decoding, registry
from gateway.errors import GatewayError
from gateway.links.capture import read_capture
from gateway.position.nmea import NmeaDecoder
from gateway.settings import split_pairs, validated
from gateway.units import counted
from gateway.wire import Counters


@click.command()
@click.argument("kind")
@click.argument("file", type=PATH)
@click.option(
    "-o",
    "--option",
    "pairs",
    multiple=True,
    metavar="KEY=VALUE",
    help="A device's setting that affects its frames, such as model=tdc1 or checksum=message.",
)
@click.option(
    "--timezone",
    type=time_zone,
    metavar="ZONE",
    default="UTC",
    show_default=True,
    help="Of the device's clock.",
)
def decode(kind: str, file: Path, pairs: tuple[str, ...], timezone: tzinfo) -> None:
    """Print recorded traffic as one JSON object a line.

    KIND is adec, clearroads, md30, sunguide, vbs or nmea. FILE is a capture, a hex dump or raw
    bytes, or - for standard input.
    """
    make = NmeaDecoder if kind.lower() == "nmea" else registry.find(kind, also=("nmea",)).decoder
    decoder = make(validated(make.Options, split_pairs(pairs)), timezone)
    transfers = read_capture(Path("/dev/stdin") if str(file) == "-" else file)
    counters, printed = Counters(), False
    for event in decoding.decode(decoder, transfers, counters):
        sys.stdout.buffer.write(
            f'{{"type":"{event.type}","data":{event.model_dump_json()}}}\n'.encode()
        )
        printed = True
    sys.stdout.flush()
    damaged = counted(counters.bad_frames, "damaged frame")
    skipped = f"{damaged}, {counted(counters.skipped_bytes, 'byte')} in all"
    if counters.bytes_in and not (printed or counters.frames):
        raise GatewayError(f"{file} holds no {kind} frame (skipped {skipped}); is it another kind?")
    if not counters.bytes_in:
        click.echo(f"{file} holds no bytes.", err=True)
    elif counters.bad_frames or counters.skipped_bytes:
        click.echo(f"Skipped {skipped}.", err=True)
