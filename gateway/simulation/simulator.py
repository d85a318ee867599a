"""The base of every simulated device."""

import asyncio
import random
from typing import Any, ClassVar, TypeVar

from gateway import tasks
from gateway.links import Link
from gateway.settings import Settings
from gateway.simulation.world import World
from gateway.wire import Party

F = TypeVar("F")


class Simulator(Party[F]):
    """The device's side of the wire. Its link is a cable: there whether or not anyone listens."""

    Options: ClassVar[type[Settings]] = Settings
    baud: ClassVar[int]
    """The rate at which the device starts."""
    over_tcp: ClassVar[bool] = False
    """Whether it usually stands behind a terminal server."""
    boot_time: ClassVar[float] = 1.0

    def __init__(self, link: Link, world: World, options: Any) -> None:
        self.world = world
        self.options = options
        self.random = random.Random(f"{world.seed} {type(self).__name__}")
        self._power_cut = asyncio.Event()
        super().__init__(link)

    def restart(self) -> None:
        """Cut the power without warning, and bring it back."""
        self._power_cut.set()

    def power_up(self) -> None:
        """Set what the device forgets without power. Called at the first start too."""

    async def run(self) -> None:
        while True:
            self._power_cut.clear()
            self.power_up()
            await tasks.race(super().run(), self._power_cut.wait())
            await tasks.race(self._hear_nothing(), asyncio.sleep(self.boot_time))
            self.wire.framer.flush()

    async def _hear_nothing(self) -> None:
        while True:
            await self.wire.receive()
