"""Runs one seed, checks it, and tells its story."""

import contextlib
import hashlib
import json
import logging
import random
import tempfile
from datetime import UTC, datetime
from pathlib import Path
from typing import NamedTuple
from unittest import mock

import structlog

from gateway.uplinks.settings import MqttSettings
from tests.winter import devices
from tests.winter.device import Finding
from tests.winter.world import World

MEMORY = Path("/dev/shm")  # where a commit costs no real time
STORY_LINES = 8


class Outcome(NamedTuple):
    seed: int
    findings: list[Finding]
    story: str
    records: int
    digest: str
    """Of every record. A replay gives the same."""


def trial(seed, shifts=3, only=(), keep=None, verbose=False):
    """With `keep`, the configuration and the spool stay in that folder."""
    with contextlib.ExitStack() as stack:
        parent = MEMORY if MEMORY.is_dir() else None
        folder = keep or Path(stack.enter_context(tempfile.TemporaryDirectory(dir=parent)))
        world = World(seed, folder, devices.kinds(), only)
        stack.enter_context(_deterministic(world, verbose))
        world.live(shifts)
        findings = sorted(_check(world), key=lambda finding: finding.at)
    text = json.dumps([record.whole for record in world.records]).encode()
    story = _story(world, findings, verbose)
    return Outcome(seed, findings, story, len(world.records), hashlib.sha256(text).hexdigest()[:12])


@contextlib.contextmanager
def _deterministic(world, verbose):
    """Takes from the product its threads, its socket, its clocks and its sources of chance."""
    rng = world.random("product")

    async def at_once(work):
        return work()

    async def no_socket(server):
        pass

    def tell(logger, level, entry):
        entry.pop("spool", None)  # its folder is another each time
        world.tell(entry.pop("device", "daemon"), f"logs: {entry.pop('event')} {entry or ''}")
        raise structlog.DropEvent

    structlog.configure(
        processors=[structlog.processors.format_exc_info, tell],
        wrapper_class=structlog.make_filtering_bound_logger(
            logging.INFO if verbose else logging.CRITICAL
        ),
    )
    random.seed(world.seed)
    with (
        world.computer.clocks(),
        mock.patch("secrets.token_hex", lambda size: rng.randbytes(size).hex()),
        mock.patch("gateway.tasks.in_thread", at_once),
        mock.patch("gateway.daemon.control.ControlServer.listen", no_socket),
        mock.patch("tests.support.office.OFFICES", {"office": world.office.desk}),
        mock.patch.object(MqttSettings, "transport", "tests.support.office:Post"),
    ):
        yield


def _check(world):
    yield from world.findings
    yield from world.office.check(world.records)
    yield from world.supervisor.check()
    for record in world.records:
        if record.type == "gateway.link" and "driver failed" in (record.data["reason"] or ""):
            yield Finding(6, "a driver failed", record.data["reason"], record.at, record.device)
    for device in world.devices:
        yield from device.check([each for each in world.records if each.device == device.name])


def _story(world, findings, whole):
    """What led up to the first finding, or with `whole`, everything."""
    if not (findings or whole):
        return ""
    shown = findings if whole else findings[:1]
    concerned = [part for part in world.parts if whole or _concerns(findings[0], part.name)]
    lines = [f"seed {world.seed}: a {world.site}, timezone {world.zone}"]
    for part in concerned:
        lines.append(f"  {part.name}: " + "; ".join(f"{k} {v}" for k, v in part.firmware.items()))
    story = world.story
    if not whole:
        story = [each for each in story if _concerns(shown[0], each[1]) and each[0] <= shown[0].at]
        story = story[-STORY_LINES:]
    failures = [(f.at, f.part, f"FAILS rule {f.rule}, {f.kind}: {f.detail}") for f in shown]
    for time, part, text in sorted([*story, *failures], key=lambda line: line[0]):
        lines.append(f"  {clock(time)} {part or 'gateway'}: {text}")
    if len(findings) > len(shown):
        lines.append(f"  and {len(findings) - 1} more")
    return "\n".join(lines)


def _concerns(finding, part):
    return not finding.part or part in (finding.part, "computer", "world")


def clock(time):
    return datetime.fromtimestamp(time, UTC).strftime("%b %d %H:%M:%S.%f")[:-5]
