"""The `remote` block: what the office may do to this gateway."""

from collections.abc import Iterator, Mapping
from typing import Annotated

from pydantic import Field, WithJsonSchema

from gateway.devices import registry
from gateway.devices.base import DeviceSettings
from gateway.errors import InputError
from gateway.settings import Finding, Listed, Settings, suggest

Commands = Annotated[tuple[str, ...], Listed, WithJsonSchema({"type": ["string", "array"]})]


class RemoteSettings(Settings):
    uplink: str = Field(examples=["office"])
    """The MQTT uplink whose broker and credentials are used."""
    configuration: bool = False
    """Take up the vehicle configuration that the office publishes."""
    commands: dict[str, Commands] = Field(default_factory=dict, examples=["{barrier: [reset]}"])
    """For each device, the commands that the office may run."""

    def allows(self, device: str, command: str) -> bool:
        def plain(name: str) -> str:
            return name.lower().replace("_", "-")

        return plain(command) in map(plain, self.commands.get(device, ()))

    def misfits(
        self, devices: Mapping[str, DeviceSettings], brokers: list[str]
    ) -> Iterator[Finding]:
        if self.uplink not in brokers:
            advice = suggest(self.uplink, brokers) if brokers else "add one under `uplinks`"
            yield Finding(("uplink",), f"there is no MQTT uplink {self.uplink}; {advice}")
        for name, commands in self.commands.items():
            key = "commands", name
            if name not in devices:
                yield Finding(key, f"there is no such device; {suggest(name, devices)}")
                continue
            for command in commands:
                try:
                    if registry.find(devices[name].driver).command(command).secrets():
                        yield Finding(key, f"{command} holds a secret, which no broker should see")
                except InputError as error:
                    yield Finding(key, f"{command}: {error}")
