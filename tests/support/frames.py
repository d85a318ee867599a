"""Feeding framers and decoders."""

from datetime import UTC

from gateway.devices.decoding import decode
from gateway.links.capture import Transfer
from gateway.settings import validated
from gateway.wire import Counters, Damaged


def good(items):
    return [item for item in items if not isinstance(item, Damaged)]


def framed(make_framer, data):
    """The good frames in `data`, which must be the same whole and byte by byte."""
    whole, piecemeal = make_framer(), make_framer()
    frames = good(whole.feed(data))
    assert good(item for byte in data for item in piecemeal.feed(bytes([byte]))) == frames
    return frames


def decoded(decoder, *transfers, zone=UTC, **options):
    """Each event as (type, data). Plain bytes count as coming from the device."""
    transfers = [Transfer(each) if isinstance(each, bytes) else each for each in transfers]
    events = decode(decoder(validated(decoder.Options, options), zone), transfers, Counters())
    return [(event.type, event.model_dump(mode="json")) for event in events]
