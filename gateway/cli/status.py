import json
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import click

from gateway.cli.common import config_option
from gateway.cli.main import printable
from gateway.cli.running import usable_config
from gateway.daemon.control import Request, call
from gateway.errors import GatewayError
from gateway.units import counted, format_size


@click.command()
@config_option()
@click.option("--json", "as_json", is_flag=True, help="Print everything, for a script.")
@click.option("--check", is_flag=True, help="Exit 1 also if the spool cannot be written.")
def status(config_path: Path, as_json: bool, check: bool) -> None:
    """Show the running daemon's links, fix, spool and backlogs. Exits 1 if it is down."""
    report = call(usable_config(config_path).socket, Request(action="status"), print, timeout=5)
    click.echo(json.dumps(report, indent=2) if as_json else "\n".join(render(report)))
    if check and report["spool"]["fault"]:
        raise GatewayError(report["spool"]["fault"])


def render(report: dict[str, Any]) -> Iterator[str]:
    spool, position = report["spool"], report["position"]
    place = "{lat:.5f}, {lon:.5f}".format(**position) if position else "no position"
    yield f"{report['id']}  {_time(report['time'])} ({report['clock']})  {place}"
    width = max(map(len, ["spool", *report["devices"], *report["uplinks"]]))
    for name, device in report["devices"].items():
        bad = f" ({counted(device['bad_frames'], 'damaged frame')})" if device["bad_frames"] else ""
        bad += f" (wild fixes: {device['wild_fixes']})" if device.get("wild_fixes") else ""
        news = device["reason"] or device["latest"] or device["advice"] or ""
        yield printable(
            f"  {name:<{width}}  {device['state']:<7} {device['records']:>6} records  {news}{bad}"
        )
    space = spool["fault"] or f"{format_size(spool['size'])} of {format_size(spool['max_size'])}"
    state = "FAILING" if spool["fault"] else "FULL" if spool["full"] else "ok"
    yield printable(f"  {'spool':<{width}}  {state:<7} {spool['last_seq']:>6} records  {space}")
    for name, uplink in report["uplinks"].items():
        lines = list(_uplink(uplink))
        yield printable(f"  {name:<{width}}  {uplink['state']:<7} {lines[0]}")
        yield from (printable(" " * (width + 12) + line) for line in lines[1:])


def _uplink(uplink: dict[str, Any]) -> Iterator[str]:
    oldest = f", the oldest from {_time(uplink['oldest'])}" if uplink["oldest"] else ""
    yield f"{uplink['backlog']:>6} to send  {uplink['server']}{oldest}"
    if office := uplink.get("office"):
        yield _office(office)
    yield from uplink.get("notes", ())
    if uplink["last_error"]:
        when = f" at {_time(uplink['last_error_time'])}" if uplink["last_error_time"] else ""
        yield f"last error{when}: {uplink['last_error']}"
    if uplink["last_answer"]:
        yield f"the server said: {uplink['last_answer']}"
    if uplink["set_aside"]:
        seqs = ", ".join(str(each["seq"]) for each in uplink["rejections"])
        yield f"{uplink['set_aside']} set aside (seq {seqs}); see gateway resend --set-aside"


def _office(office: dict[str, Any]) -> str:
    if office["confirmed_seq"] is None:
        text = "no collector has answered, so only the broker has confirmed what was sent"
    else:
        when = f", as of {_time(office['answered_time'])}" if office["answered_time"] else ""
        text = f"the office has everything up to record {office['confirmed_seq']}{when}"
    if office["lost"]:
        text += f"; sending again {counted(office['lost'], 'record')} that the broker lost"
    return f"{text}; it cannot be asked: {office['obstacle']}" if office["obstacle"] else text


def _time(text: str) -> str:
    return f"{text[:19].replace('T', ' ')} UTC"
