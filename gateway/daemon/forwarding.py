"""Runs the uplinks, and tells the spool how far all of them have got."""

import asyncio
import contextlib
import pkgutil
from collections.abc import Mapping
from datetime import datetime
from typing import Any

from gateway import tasks
from gateway.daemon.context import DeviceContext, Shared
from gateway.errors import InputError, SpoolError
from gateway.settings import suggest
from gateway.spool import Selection, SpoolReader
from gateway.spool.blocks import Header, Tier
from gateway.spool.retention import Sent
from gateway.uplinks.base import StatusSource
from gateway.uplinks.feeder import Feeder
from gateway.uplinks.ledger import Ledger
from gateway.uplinks.progress import Progress, find_progress
from gateway.uplinks.settings import UplinkSettings
from gateway.uplinks.spans import Spans, runs_of


class Forwarding:
    def __init__(self, gateway: str, shared: Shared, own: DeviceContext, status: StatusSource):
        self._gateway = gateway
        self._shared = shared
        self._own = own
        self._status = status
        self._feeders: dict[str, Feeder] = {}
        self._tasks: dict[str, asyncio.Task[None]] = {}
        shared.recorder.sent = self._sent
        shared.recorder.on_commit = self._on_commit

    async def configure(self, uplinks: Mapping[str, UplinkSettings]) -> list[str]:
        """Start, stop and restart what differs from now. Returns those uplinks' names."""
        running = {name: feeder.transport.settings for name, feeder in self._feeders.items()}
        changed = [
            name for name in {**running, **uplinks} if running.get(name) != uplinks.get(name)
        ]
        await tasks.cancel([self._tasks.pop(name) for name in changed if name in running])
        starting = [name for name in changed if name in uplinks]
        spool, feeders = self._shared.spool, self._feeders
        progress, saved = find_progress(starting, uplinks, self._own.state, spool.last_seq)
        self._own.emit(state=saved)
        for name in changed:
            feeders.pop(name, None)
        feeders |= {name: self._feeder(name, uplinks[name], progress[name]) for name in starting}
        places = (feeder.ledger.progress for feeder in feeders.values())
        keys = {each.key: each.former_keys for each in places}
        with contextlib.suppress(SpoolError):  # then it is made up for at the next start or reload
            await self._shared.recorder.call(spool.outbox.serve, keys)
        for name in starting:
            self._tasks[name] = asyncio.create_task(feeders[name].run(), name=name)
        return changed

    async def stop(self) -> None:
        await tasks.cancel(self._tasks.values())

    async def status(self) -> dict[str, Any]:
        feeders = dict(self._feeders)
        return dict(
            zip(feeders, await asyncio.gather(*(f.status() for f in feeders.values())), strict=True)
        )

    async def resend(
        self, uplink: str, since: datetime | None, until: datetime | None, set_aside: bool
    ) -> dict[str, int]:
        """Returns how many records each uplink is owed again. No name means all."""
        if not self._feeders:
            raise InputError("the daemon has no uplink")
        if uplink and uplink not in self._feeders:
            raise InputError(f"there is no uplink {uplink!r}; {suggest(uplink, self._feeders)}")
        spans, count = Spans(), 0
        if since or until:
            spans, count = await tasks.in_thread(lambda: self._find(Selection(since, until)))
        owed = {}
        for name, feeder in list(self._feeders.items()):
            if uplink in ("", name):
                feeder.ledger.owe_again(spans)
                owed[name] = count + (await feeder.ledger.retry_set_aside() if set_aside else 0)
                feeder.hurry()
        await self._own.stored()
        return owed

    def _feeder(self, name: str, settings: UplinkSettings, progress: Progress) -> Feeder:
        async def public_status() -> dict[str, Any]:
            """Without the devices' and servers' latest words, which could be a breath result."""
            status = await self._status()
            for device in status["devices"].values():
                del device["latest"]
            for uplink in status["uplinks"].values():
                del uplink["last_answer"]
            hidden = not settings.takes("position", "gateway.position")
            return status | ({"position": None} if hidden else {})

        transport = pkgutil.resolve_name(settings.transport)(
            name, settings, self._gateway, public_status
        )
        ledger = Ledger(transport, progress, self._shared.spool, self._shared.recorder, self._own)
        return Feeder(transport, ledger, self._own)

    def _find(self, selection: Selection) -> tuple[Spans, int]:
        spans, count = Spans(), 0
        with SpoolReader(self._shared.spool.folder) as reader:
            for first, last in runs_of(Header.of(line).seq for line in reader.lines(selection)):
                spans.add(first, last)
                count += last - first + 1
        return spans, count

    def _sent(self) -> Sent | None:
        sent = None
        for feeder in self._feeders.values():
            done = feeder.done
            sent = {tier: min(sent[tier], done[tier]) for tier in Tier} if sent else done
        return sent

    def _on_commit(self) -> None:
        for feeder in self._feeders.values():
            feeder.on_commit()
