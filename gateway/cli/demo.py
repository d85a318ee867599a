import asyncio
import shlex
import shutil
import sys
from pathlib import Path

import click
from ruamel.yaml import YAML

from gateway import tasks
from gateway.cli import logs, signals
from gateway.cli.common import PATH, time_span
from gateway.cli.export import DEMO_SPOOL
from gateway.cli.status import render
from gateway.config import Config
from gateway.daemon.daemon import Daemon
from gateway.daemon.demo import Stage, stage

PAGE_PATIENCE = 20  # seconds, on a slow computer
OPENING_TIME = 0.2  # for the ports to open, so that the devices' first words are heard


@click.command()
@click.option("--duration", type=time_span, default="30s", show_default=True)
@click.option("--spool", type=PATH, default=DEMO_SPOOL, show_default=True, metavar="DIR")
@click.option("--gps", type=PATH, metavar="FILE", help="An NMEA log to drive along.")
@click.option(
    "--port",
    type=click.IntRange(0, 65535),
    default=0,
    help="Of the status page; else any free one.",
)
def demo(duration: float, spool: Path, gps: Path | None, port: int) -> None:
    """Run the real daemon against simulators of all five devices and a GPS receiver."""
    logs.configure("error")
    tasks.run(_demo(duration, spool, gps, port))
    export = f"{_program()} export --spool {shlex.quote(str(spool))}"
    click.echo(
        f"\nLook at the records:\n  {export} | head\n  {export} --alarms\n"
        f"  {export} --type md30.reading --format csv > road.csv\n"
        f"  {export.replace(' export ', ' report ', 1)}"
    )


async def _demo(duration: float, spool: Path, gps: Path | None, port: int) -> None:
    stop = signals.stop_flag()
    async with stage(gps, port) as scene:
        daemon = Daemon(Config.model_validate(scene.config, context={"folder": spool}))
        YAML().dump(scene.config, spool / "demo.yaml")
        config = shlex.quote(str(spool / "demo.yaml"))
        click.echo(f"A simulated snowplough and roadside cabinet, for {duration:g} s.")
        click.echo(f"In another terminal, try: {_program()} send -c {config} road status")
        screen = _Screen(daemon)
        await daemon.run(
            until=tasks.race(tasks.wait(stop, duration), _play(scene), screen.follow())
        )
        await screen.draw()


async def _play(scene: Stage) -> None:
    await asyncio.sleep(OPENING_TIME)
    await tasks.race(*(simulator.run() for simulator in scene.simulators))


class _Screen:
    """Redraws in place on a terminal, and prints now and then anywhere else."""

    def __init__(self, daemon: Daemon) -> None:
        self._daemon = daemon
        self._live = sys.stdout.isatty()
        self._height = 0

    async def follow(self) -> None:
        for _ in range(PAGE_PATIENCE * 10):
            if url := self._daemon.page_url:
                click.echo(f"The status page is at {url} (for more time: --duration 1h)")
                break
            await asyncio.sleep(0.1)
        click.echo()
        while True:
            await asyncio.sleep(0.5 if self._live else 5.1)
            await self.draw()

    async def draw(self) -> None:
        lines = list(render(await self._daemon.status()))
        if self._live:
            width = shutil.get_terminal_size().columns - 1
            up = f"\x1b[{self._height}F" if self._height else ""
            click.echo(up + "\n".join(f"{line[:width]}\x1b[K" for line in lines))
        else:
            click.echo("\n" * bool(self._height) + "\n".join(lines))
        self._height = len(lines)


def _program() -> str:
    """How to run this very installation from the user's shell."""
    own = Path(sys.executable).with_name("gateway")
    if shutil.which("gateway") == str(own) or not own.exists():
        return "gateway"
    return shlex.quote(str(own.relative_to(Path.cwd()) if own.is_relative_to(Path.cwd()) else own))
