"""The types of record that a configuration can give rise to, against which filters are checked."""

import contextlib
from collections.abc import Iterable, Iterator

from gateway.devices import registry
from gateway.devices.base import Traffic
from gateway.errors import InputError
from gateway.records import Event

# Most are defined in the daemon, which cannot be imported from here. A test keeps this complete.
OWN_TYPES = (
    "gateway.advice",
    "gateway.clock",
    "gateway.command",
    "gateway.configured",
    "gateway.dropped",
    "gateway.link",
    "gateway.no_fix",
    "gateway.position",
    "gateway.reloaded",
    "gateway.set_aside",
    "gateway.spool_damaged",
    "gateway.started",
    "gateway.stopped",
    "gateway.unreadable",
    "gateway.uplink",
    "gateway.wild_fixes",
)


def record_types(drivers: Iterable[str]) -> list[str]:
    """The gateway's own, and those of the events in each driver's package."""
    modules = (registry.find(driver).driver.__module__ for driver in drivers)
    packages = tuple(module.rpartition(".")[0] or module for module in modules)
    theirs = {event.type for event in events() if event.__module__.startswith(packages)}
    return [*sorted(theirs), *OWN_TYPES]


def event_of(record_type: str) -> type[Event] | None:
    """The class of a device's record, if its driver is installed. A type starts with its name."""
    prefix = record_type.partition(".")[0]
    if prefix == "gateway":
        return None
    for name in [prefix] if prefix in registry.BUILT_IN else registry.known():
        with contextlib.suppress(InputError):
            registry.find(name)
    return next((event for event in events() if event.type == record_type), None)


def events(base: type[Event] = Event) -> Iterator[type[Event]]:
    """All that have been imported and can become records."""
    for event in base.__subclasses__():
        if event is not Traffic:
            if hasattr(event, "type"):
                yield event
            yield from events(event)
