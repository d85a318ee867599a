import asyncio
import contextlib
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import click

from gateway import tasks
from gateway.cli import signals
from gateway.cli.common import PATH, C, describe_fields, time_span
from gateway.devices import registry
from gateway.errors import InputError
from gateway.links import TcpPort
from gateway.links.address import parse_tcp
from gateway.position.simulator import GpsSimulator
from gateway.settings import split_pairs, validated
from gateway.simulation.faults import Faults, FaultyLink
from gateway.simulation.ports import LOOPBACK, TELNET_GREETING, PseudoTerminal, TerminalServer
from gateway.simulation.simulator import Simulator
from gateway.simulation.world import World

_GPS = ("gps", "nmea")


def _share(name: str, what: str) -> Callable[[C], C]:
    return click.option(name, type=click.FloatRange(0, 1), default=0.0, metavar="SHARE", help=what)


@click.command(add_help_option=False)
@click.argument("kind", required=False)
@click.option(
    "-o", "--option", "pairs", multiple=True, metavar="KEY=VALUE", help="See KIND --help."
)
@click.option("--listen", metavar="[HOST:]PORT", help="Stand behind a TCP port.")
@click.option("--telnet", is_flag=True, help="Greet as a terminal server in Telnet mode does.")
@click.option("--link", type=PATH, help="Use a pseudo-terminal, with a symbolic link to it here.")
@_share("--drop", "Lose this share of frames, such as 0.05.")
@_share("--corrupt", "Flip a bit in this share of frames.")
@_share("--tear", "Cut this share of frames short.")
@_share("--noise", "Put random bytes before this share of frames.")
@click.option("--delay", type=time_span, default="0s", help="Send everything this late.")
@click.option("--echo", is_flag=True, help="Echo each request, as a two-wire adapter does.")
@click.option("--restart-every", type=time_span, help="Cut the device's power this often.")
@click.option("--duration", type=time_span, help="Stop after this long.")
@click.option("--seed", type=int, default=0, help="The same seed gives the same run.")
@click.option("-h", "--help", "wants_help", is_flag=True, help="With KIND, list its options too.")
@click.pass_context
def simulate(
    context: click.Context,
    /,
    kind: str | None,
    pairs: tuple[str, ...],
    listen: str | None,
    telnet: bool,
    link: Path | None,
    restart_every: float | None,
    duration: float | None,
    seed: int,
    wants_help: bool,
    **faults: Any,
) -> None:
    """Play one device, and print the port to put in the configuration.

    KIND is adec, clearroads, md30, sunguide, vbs or gps. A sunguide PLC stands behind a TCP port
    and the others behind a pseudo-terminal, unless you say otherwise.
    """
    device = _find(kind) if kind else None
    if wants_help or device is None:
        click.echo(context.get_help())
        if device:
            click.echo(
                "\n".join(
                    [f"\nOptions of {kind}, each after -o:", *describe_fields(device.Options)]
                )
            )
        context.exit(0 if wants_help else 2)
    if link and (listen or telnet):
        raise click.UsageError("give --link or --listen, not both")
    options = validated(device.Options, split_pairs(pairs))
    tcp = _tcp(listen) if listen or telnet or (device.over_tcp and not link) else None

    async def play() -> None:
        stop, greeting = signals.stop_flag(), TELNET_GREETING if telnet else b""
        port = await TerminalServer(greeting).listen(tcp) if tcp else PseudoTerminal(device.baud)
        with contextlib.closing(port), _linked(link, port.address) as address:
            simulator = device(FaultyLink(port, Faults(**faults), seed), World(seed), options)
            click.echo(address)
            click.echo(f"Simulating {kind}. Ctrl-C stops it.", err=True)
            await tasks.race(
                simulator.run(), _restart(simulator, restart_every), tasks.wait(stop, duration)
            )

    tasks.run(play())


def _find(kind: str) -> type[Simulator[Any]]:
    device = GpsSimulator if kind.lower() in _GPS else registry.find(kind, also=_GPS).simulator
    if device is None:
        raise InputError(f"the driver {kind} has no simulator")
    return device


def _tcp(listen: str | None) -> TcpPort:
    if listen is None:
        return LOOPBACK
    address = listen.removeprefix("tcp://")
    try:
        return parse_tcp(f"tcp://{address if ':' in address else f'{LOOPBACK.host}:{address}'}")
    except ValueError:
        raise InputError(f"--listen {listen} is not a port; write 4001 or 127.0.0.1:4001") from None


@contextlib.contextmanager
def _linked(link: Path | None, address: str) -> Iterator[str]:
    if link is None:
        yield address
        return
    try:
        if link.is_symlink() and link.readlink().parent == Path(address).parent:
            link.unlink()  # left by an earlier simulator
        link.symlink_to(address)
    except OSError as error:
        raise InputError(f"cannot make the link {link}: {error.strerror}") from error
    try:
        yield str(link.absolute())
    finally:
        link.unlink(missing_ok=True)


async def _restart(simulator: Simulator[Any], every: float | None) -> None:
    while every:
        await asyncio.sleep(every)
        simulator.restart()
    await tasks.forever()
