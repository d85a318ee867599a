"""The vehicle configuration of Clear Roads D.1 and E, which the office lays over the local file.

It has keys for what may be changed and for nothing else, so no message can reach a port, a path, a
credential or a permission.
"""

import functools
import hashlib
import json
from collections.abc import Iterator
from typing import Annotated, Any

from pydantic import Field, create_model

from gateway.config.model import Config, chosen_by
from gateway.devices import registry
from gateway.errors import InputError
from gateway.settings import Duration, Finding, Name, Settings, duration_between

Label = Annotated[str, Field(min_length=1, max_length=100)]


@functools.cache
def _block_of(driver: str) -> type[Settings]:
    settings = registry.find(driver).settings
    settings.model_rebuild()
    fields: dict[str, Any] = {
        key: (field.annotation, field)
        for key, field in settings.model_fields.items()
        if key in ("driver", *settings.pushable)
    }
    return create_model(driver, __base__=Settings, **fields)


class VehicleConfiguration(Settings):
    revision: Label = Field(examples=["2027-01-a"])
    library_revision: Label | None = None
    report_every: Annotated[Duration, duration_between(0, 86_400)] | None = None
    """The `interval` of the uplink by which this came."""
    devices: dict[Name, Annotated[Settings, chosen_by("driver", "md30", _block_of)]] = Field(
        default_factory=dict, examples=["{road: {driver: md30, interval: 1s}}"]
    )

    def over(self, local: Config) -> Config:
        """Raises InputError where it does not fit this gateway."""
        devices, uplinks = dict(local.devices), dict(local.uplinks)
        for name, block in self.devices.items():
            changes = {key: getattr(block, key) for key in block.model_fields_set}
            if (driver := local.device(name).driver) != changes["driver"]:
                raise InputError(f"devices.{name}.driver: here it is {driver}")
            devices[name] = devices[name].model_copy(update=changes)
        if local.remote and self.report_every is not None:
            name = local.remote.uplink
            uplinks[name] = uplinks[name].model_copy(update={"interval": self.report_every})
        config = local.model_copy(update={"devices": devices, "uplinks": uplinks})
        if mistakes := [f"{each.dotted_key}: {each.text}" for each in self._misfits(local, config)]:
            raise InputError("\n".join(mistakes))
        return config

    def _misfits(self, local: Config, config: Config) -> Iterator[Finding]:
        for name in self.devices:
            device = config.devices[name]
            known = {each.key for each in local.devices[name].warnings()}
            unwise = [each for each in device.warnings() if each.key not in known]
            for key, text in [*device.mistakes(), *unwise]:  # nobody is there to read a warning
                yield Finding(("devices", name, *key), text)
            own = getattr(device, "library_revision", None)
            if own and self.library_revision not in (None, own):
                yield Finding(("library_revision",), f"the library of {name} has revision {own}")


def digest(typed: object) -> str:
    """Tells one configuration from another, even under the same revision."""
    return hashlib.sha256(json.dumps(typed, sort_keys=True).encode()).hexdigest()[:16]
