"""The protocols by name. Each is imported only when it is used.

Another package adds one with an entry point in the group `gateway.drivers` that names a DeviceKind.
"""

import functools
import pkgutil

from gateway.devices.base import DeviceKind
from gateway.errors import InputError
from gateway.settings import suggest

BUILT_IN = {
    "adec": "gateway.devices.adec:KIND",
    "clearroads": "gateway.devices.clearroads:KIND",
    "md30": "gateway.devices.md30:KIND",
    "sunguide": "gateway.devices.sunguide:KIND",
    "vbs": "gateway.devices.vbs:KIND",
}


def known() -> dict[str, str]:
    from importlib.metadata import entry_points  # slow, and most runs never need it

    plugins = {point.name.lower(): point.value for point in entry_points(group="gateway.drivers")}
    return plugins | BUILT_IN


@functools.cache
def find(name: str, also: tuple[str, ...] = ()) -> DeviceKind:
    """`also` lists other names that the caller takes, for the error message."""
    key = name.strip().lower()
    target = BUILT_IN.get(key) or known().get(key)
    if target is None:
        raise InputError(f"there is no driver {name!r}; {suggest(key, [*known(), *also])}")
    try:
        kind = pkgutil.resolve_name(target)
    except (ImportError, AttributeError) as error:
        raise InputError(f"the driver {key} is installed but does not load: {error}") from error
    if not isinstance(kind, DeviceKind):
        raise InputError(f"the driver {key} does not load: {target} is not a DeviceKind")
    return kind
