"""Runs the devices and the position source, each as a task of its own."""

import asyncio

from gateway import tasks
from gateway.config import POSITION, Config
from gateway.daemon.context import DeviceContext, Shared
from gateway.daemon.port import DriverFactory, Opener, Port
from gateway.daemon.tracker import FixCounters
from gateway.devices import registry
from gateway.devices.base import DeviceSettings
from gateway.links import LinkSettings
from gateway.position.events import Fix
from gateway.position.settings import FixedSettings

Blocks = dict[str, LinkSettings | FixedSettings]


class Parts:
    def __init__(self, shared: Shared, opener: Opener) -> None:
        self.ports: dict[str, Port] = {}
        self._shared = shared
        self._opener = opener
        self._tasks: dict[str, asyncio.Task[None]] = {}
        shared.stamper.on_waking = self._reopen_links

    def start(self, config: Config) -> None:
        for name, settings in _blocks(config).items():
            self._start(name, settings)

    async def change(self, old: Config, new: Config) -> list[str]:
        """Stop, start and restart what differs. Returns those parts' names."""
        before, after = _blocks(old), _blocks(new)
        rezoned = (new.timezone, new.timezone_given) != (old.timezone, old.timezone_given)
        changed = [
            name
            for name in before | after
            if before.get(name) != after.get(name) or (rezoned and name != POSITION)
        ]
        await tasks.cancel([self._tasks.pop(name) for name in changed if name in self.ports])
        self._shared.zone, self._shared.zone_given = new.timezone, new.timezone_given
        if POSITION in changed:
            self._shared.stamper.use(new.position)
        for name in changed:
            self.ports.pop(name, None)
            if name in after:
                self._start(name, after[name])
        return changed

    async def stop(self) -> None:
        await tasks.cancel(self._tasks.values())

    def _reopen_links(self) -> None:
        """Anything may have happened to a device while the computer slept."""
        for port in self.ports.values():
            port.reopen_after_sleep()

    def _start(self, name: str, settings: LinkSettings | FixedSettings) -> None:
        context = DeviceContext(name, self._shared)
        if isinstance(settings, FixedSettings):
            context.emit(Fix(lat=settings.lat, lon=settings.lon, reason="first"))
            return
        make: DriverFactory = self._shared.stamper.receiver
        if isinstance(settings, DeviceSettings):
            make = registry.find(settings.driver).driver
        else:
            context.counters = FixCounters()
        self.ports[name] = Port(settings, context, make, self._opener)
        self._tasks[name] = asyncio.create_task(self.ports[name].run(), name=name)


def _blocks(config: Config) -> Blocks:
    return {**({POSITION: config.position} if config.position else {}), **config.devices}
