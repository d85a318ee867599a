import getpass
import json
import re
import secrets
import sys
from collections import Counter
from collections.abc import Iterable
from datetime import UTC, datetime, timedelta
from pathlib import Path

import click

from gateway import tasks
from gateway.cli.common import PATH, time_span
from gateway.cli.main import printable
from gateway.config.load import read
from gateway.config.office import load_office
from gateway.config.vehicle import VehicleConfiguration
from gateway.devices import registry
from gateway.errors import GatewayError, InputError
from gateway.fleet.messages import LONGEST_LIFE, Order
from gateway.fleet.office import Fleet, Member, fleet_at
from gateway.settings import split_pairs, validated
from gateway.settings.document import Document
from gateway.spool.reader import matches

_UNLISTED = "RabbitMQ and AWS IoT list none: there, name each by its id."

office_option = click.option(
    "-c", "--config", "office", type=PATH, metavar="FILE", required=True, help="The office's file."
)
json_option = click.option("--json", "as_json", is_flag=True, help="One JSON object a gateway.")


@click.group()
def fleet() -> None:
    """Configure and command gateways from the office, through the broker."""


@fleet.command()
@office_option
@json_option
@click.argument("gateways", nargs=-1)
def status(office: Path, as_json: bool, gateways: tuple[str, ...]) -> None:
    """Show who is online, who is behind and whose configuration differs.

    GATEWAYS are ids, or patterns such as 'plow-*'.
    """

    async def survey() -> list[Member]:
        async with fleet_at(load_office(office).broker) as them:
            await them.survey(_named(gateways))
            return _members(them, _chosen(them, gateways) if gateways else them.members)

    _show(tasks.run(survey()), as_json)


@fleet.command()
@office_option
@json_option
@click.option("--wait", type=time_span, default="10s", show_default=True, help="For their answers.")
@click.argument("file", type=PATH)
@click.argument("gateways", nargs=-1, required=True)
def push(office: Path, as_json: bool, wait: float, file: Path, gateways: tuple[str, ...]) -> None:
    """Publish the configuration in FILE. Exits 1 if it is refused or differs anywhere.

    GATEWAYS are ids, or patterns such as 'plow-*' or '*' for those that the broker knows.
    """
    read(file, VehicleConfiguration, "`revision`")

    async def publish() -> list[Member]:
        async with fleet_at(load_office(office).broker) as them:
            await them.survey(_named(gateways))
            chosen = _chosen(them, gateways)
            await them.push(chosen, Document(file).data, wait)
            return _members(them, chosen)

    _show(members := tasks.run(publish()), as_json)
    if any(member.standing()[0] == "refused" for member in members):
        raise GatewayError("Where it was refused, the configuration in force stays.")
    if any(member.standing()[0] == "differs" for member in members):
        raise GatewayError("Where it differs, not all that was asked for is being recorded.")


@fleet.command()
@office_option
@click.option("--expires", type=time_span, default="1min", show_default=True, metavar="TIME")
@click.argument("gateway")
@click.argument("device")
@click.argument("command")
@click.argument("pairs", nargs=-1, metavar="[KEY=VALUE]...")
def send(
    office: Path, expires: float, gateway: str, device: str, command: str, pairs: tuple[str, ...]
) -> None:
    """Run a device command on one gateway, and print the answer as JSON."""
    if not 0 < expires <= LONGEST_LIFE / 2:  # the rest is for the difference between the clocks
        raise click.BadParameter("write up to 30min", param_hint="--expires")
    for driver in registry.known():
        if any(
            each.secrets() and each.command == command.lower()
            for each in registry.find(driver).commands
        ):
            raise InputError(f"{command} holds a secret, which no broker should see")
    typed = {
        "id": secrets.token_hex(8),
        "expires": datetime.now(UTC) + timedelta(seconds=expires),
        "device": device,
        "command": command,
        "arguments": split_pairs(pairs),
        "by": getpass.getuser(),
    }
    order = validated(Order, typed)

    async def run() -> None:
        async with fleet_at(load_office(office).broker) as them:
            if sys.stderr.isatty():
                click.echo(f"Waiting for {printable(gateway)} to answer.", err=True)
            result = await them.send(_id(gateway), order, expires)
        if result.outcome != "done":
            raise GatewayError(f"{result.outcome}: {result.error}")
        click.echo(json.dumps(result.answer))

    tasks.run(run())


def _id(typed: str) -> str:
    if not re.fullmatch(r"[\w-]{1,64}", typed, re.ASCII):
        raise InputError(f"{typed!r} is not a gateway's id; those are letters, digits, - and _")
    return typed


def _named(typed: Iterable[str]) -> list[str]:
    return [_id(each) for each in typed if "*" not in each]


def _chosen(them: Fleet, typed: Iterable[str]) -> list[str]:
    chosen = set()
    for each in typed:
        found = (
            [name for name in them.members if matches(name, (each,))]
            if "*" in each
            else [_id(each)]
        )
        if not found:
            raise InputError(f"the broker knows no gateway like {each}\n{_UNLISTED}")
        chosen.update(found)
    return sorted(chosen)


def _members(them: Fleet, ids: Iterable[str]) -> list[Member]:
    return [them.members.get(each) or Member(each) for each in sorted(ids)]


def _show(members: list[Member], as_json: bool) -> None:
    tally, width = Counter[str](), max((len(member.id) for member in members), default=0)
    for member in members:
        link = {True: "online", False: "offline", None: "unknown"}[member.online]
        (standing, why), report = member.standing(), member.report
        tally.update([link, standing])
        if as_json:
            row = {"id": member.id, "link": link, "configuration": standing, "reason": why}
            click.echo(
                json.dumps(
                    row | {"desired": member.desired, "reported": report and report.model_dump()}
                )
            )
        else:
            revision = (report and report.revision) or "-"
            line = f"{member.id:<{width}}  {link:<7}  {standing:<7}  {revision:<12}  {why}"
            click.echo(printable(line.replace("\n", "; ").rstrip()))
    counts = ", ".join(f"{count} {word}" for word, count in tally.most_common())
    nobody = f"The broker knows no gateway.\n{_UNLISTED}"
    click.echo(f"Of {len(members)}: {counts}." if members else nobody, err=True)
