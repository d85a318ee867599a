"""The devices of the world, each written from its specification alone."""

import importlib
import pkgutil

from tests.winter.device import Device


def kinds():
    """Each class in this package that has a name, in a fixed order."""
    for module in pkgutil.iter_modules(__path__):
        importlib.import_module(f"{__name__}.{module.name}")
    named = [kind for kind in Device.__subclasses__() if kind.name]
    return sorted(named, key=lambda kind: kind.name)
