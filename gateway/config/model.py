"""The configuration as a whole."""

import os
from collections.abc import Callable, Iterator, Mapping
from datetime import UTC
from pathlib import Path
from typing import Annotated, Any

from pydantic import AfterValidator, Field, PlainValidator, ValidationInfo

from gateway.config.record_types import record_types
from gateway.config.remote import RemoteSettings
from gateway.config.web import WebSettings
from gateway.devices import registry
from gateway.devices.base import DeviceSettings
from gateway.errors import InputError
from gateway.links import LinkSettings, SerialPort, TcpPort
from gateway.position.settings import SOURCES, FixedSettings, GpsdSettings, ReceiverSettings
from gateway.settings import FilePath, Finding, Key, Name, Settings, Zone, suggest
from gateway.settings.base import as_validation_error
from gateway.spool import SpoolSettings
from gateway.spool.reader import matches
from gateway.uplinks.settings import BREATH_TESTS, KINDS, MqttSettings, UplinkSettings

SELF = "gateway"
POSITION = "position"
"""These two stand in the `device` field of the gateway's own records."""


def chosen_by(key: str, example: str, choose: Callable[[str], type[Settings]]) -> PlainValidator:
    """A block whose other keys depend on the value of one."""

    def validate(typed: Any, info: ValidationInfo) -> Settings:
        if isinstance(typed, Settings):
            return typed
        if not isinstance(typed, dict):
            raise ValueError(f"write a block that starts with `{key}: {example}`")
        name = typed.get(key)
        if not isinstance(name, str):
            misspelt = [k for k in typed if k != key and suggest(k, [key]).endswith("?")]
            findings = [Finding((k,), f"unknown key; did you mean `{key}`?") for k in misspelt]
            raise as_validation_error(
                findings or [Finding((key,), f"missing; add `{key}: {example}`")]
            )
        name = name.strip().lower()
        try:
            model = choose(name)
        except InputError as error:
            raise as_validation_error([Finding((key,), str(error))]) from error
        return model.model_validate(typed | {key: name}, context=info.context)

    return PlainValidator(validate)


def _one_of(what: str, models: Mapping[str, type[Settings]]) -> Callable[[str], type[Settings]]:
    def choose(name: str) -> type[Settings]:
        if name not in models:
            raise InputError(f"there is no {what} {name!r}; {suggest(name, models)}")
        return models[name]

    return choose


def _free_name(name: str) -> str:
    if name in (SELF, POSITION):
        raise ValueError(
            f"the gateway's own records use this name; write another, such as {name}-1"
        )
    return name


Device = Annotated[DeviceSettings, chosen_by("driver", "md30", lambda n: registry.find(n).settings)]
Source = Annotated[
    ReceiverSettings | FixedSettings, chosen_by("source", "nmea", _one_of("source", SOURCES))
]
Uplink = Annotated[UplinkSettings, chosen_by("kind", "mqtt", _one_of("kind", KINDS))]


class ControlSettings(Settings):
    socket: FilePath | None = None
    """Where `gateway send` and `gateway status` reach the daemon; by default in the spool."""


class Config(Settings):
    id: Name = Field(examples=["plow-17"])
    timezone: Zone = UTC
    """Of the devices' clocks."""
    spool: SpoolSettings = Field(examples=["{path: /var/lib/gateway}"])
    position: Source | None = None
    devices: dict[Annotated[Name, AfterValidator(_free_name)], Device] = Field(
        default_factory=dict, examples=["{road: {driver: md30, port: /dev/ttyS2}}"]
    )
    uplinks: dict[Name, Uplink] = Field(
        default_factory=dict, examples=["{office: {kind: mqtt, url: 'mqtts://broker.example'}}"]
    )
    web: WebSettings | None = Field(default=None, examples=['{listen: "127.0.0.1:8080"}'])
    remote: RemoteSettings | None = None
    control: ControlSettings = Field(default_factory=ControlSettings)

    @property
    def timezone_given(self) -> bool:
        """The default is only a guess, by which no device's clock is set."""
        return "timezone" in self.model_fields_set

    @property
    def socket(self) -> Path:
        return self.control.socket or self.spool.path / "control.sock"

    def device(self, name: str) -> DeviceSettings:
        if name not in self.devices:
            raise InputError(f"there is no device {name!r:.80}; {suggest(name, self.devices)}")
        return self.devices[name]

    def links(self) -> Iterator[tuple[Key, LinkSettings]]:
        if isinstance(self.position, ReceiverSettings):
            yield ("position",), self.position
        for name, device in self.devices.items():
            yield ("devices", name), device

    def mistakes(self) -> Iterator[Finding]:
        if not self.devices and not self.position:
            yield Finding(("devices",), "nothing to record; add a device or a `position` block")
        brokers = [name for name, each in self.uplinks.items() if isinstance(each, MqttSettings)]
        for finding in self.remote.misfits(self.devices, brokers) if self.remote else ():
            yield Finding(("remote", *finding.key), finding.text)
        users: dict[object, Key] = {}
        for key, link in self.links():
            if isinstance(link.port, SerialPort):
                port: object = os.path.realpath(link.port.path)
            elif isinstance(link.port, TcpPort) and not isinstance(link, GpsdSettings):
                port = link.port
            else:
                continue
            if (user := users.setdefault(port, key)) != key:
                text = f"{link.port} is also the port of {user[-1]}; give each its own"
                yield Finding((*key, "port"), text)

    def warnings(self) -> Iterator[Finding]:
        uplinks = [(("uplinks", name), uplink) for name, uplink in self.uplinks.items()]
        web = [(("web",), self.web)] if self.web else []
        for key, block in [*self.links(), *uplinks, *web]:
            for finding in block.warnings():
                yield Finding((*key, *finding.key), finding.text)
        for name, device in self.devices.items():
            if device.sets_clock and not self.timezone_given:
                text = "its clock is left alone and read as UTC; add the `timezone` that it keeps"
                yield Finding(("devices", name), text)
        yield from self._idle_filters()
        yield from self._shared_client_ids()
        for name, device in self.devices.items() if self.uplinks else ():
            taken = (uplink.takes(name, BREATH_TESTS) for uplink in self.uplinks.values())
            if device.driver == "vbs" and not any(taken):
                text = (
                    "no uplink takes its breath tests, alarms included, so they stay in the spool"
                )
                yield Finding(
                    ("devices", name), f"{text}; add `breath_tests: true` to one that may"
                )
        if self.spool.keep and not self.uplinks:
            yield Finding(("spool", "keep"), "applies to sent records, and there is no uplink")

    def _idle_filters(self) -> Iterator[Finding]:
        devices = [*self.devices, SELF, POSITION]
        types = record_types(device.driver for device in self.devices.values())
        for name, uplink in self.uplinks.items():
            for key, patterns, what, known in (
                ("devices", uplink.devices, "device", devices),
                ("types", uplink.types, "record's type", types),
                ("exclude_types", uplink.exclude_types, "record's type", types),
            ):
                for pattern in patterns:
                    if not any(matches(each, (pattern,)) for each in known):
                        family = any(matches(each, (f"{pattern}.*",)) for each in known)
                        advice = f"write `{pattern}.*`" if family else suggest(pattern, known)
                        yield Finding(("uplinks", name, key), f"no {what} is {pattern}; {advice}")

    def _shared_client_ids(self) -> Iterator[Finding]:
        users: dict[tuple[str, str], str] = {}
        for name, uplink in self.uplinks.items():
            if isinstance(uplink, MqttSettings):
                user = users.setdefault((uplink.broker, uplink.client(self.id, name)), name)
                if user != name:
                    text = f"{user} has the same at this broker, so each would disconnect the other"
                    yield Finding(("uplinks", name, "client_id"), f"{text}; give each its own")
