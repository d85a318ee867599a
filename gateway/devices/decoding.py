"""Runs a decoder over recorded traffic."""

from collections.abc import Iterable, Iterator
from typing import Any

from gateway.devices.base import Decoder
from gateway.links.capture import Transfer
from gateway.records import Event
from gateway.wire import Counters, Damaged


def decode(
    decoder: Decoder[Any], transfers: Iterable[Transfer], counters: Counters
) -> Iterator[Event]:
    framers = {to_device: decoder.framer(to_device) for to_device in (False, True)}
    for framer in framers.values():
        framer.counters = counters

    def frames() -> Iterator[Any]:
        for transfer in transfers:
            counters.bytes_in += len(transfer.data)
            yield from framers[transfer.to_device].feed(transfer.data)
        for framer in framers.values():
            yield from framer.flush()

    for frame in frames():
        if not isinstance(frame, Damaged):
            try:
                yield from decoder.events(frame)
            except ValueError:
                counters.bad_frames += 1
    yield from decoder.finish()
