"""The gateway's side of a driver's context."""

import asyncio
import contextlib
import json
from collections.abc import Mapping
from dataclasses import dataclass, field
from datetime import tzinfo
from typing import Any

import structlog

from gateway import tasks
from gateway.daemon.events import Advice
from gateway.daemon.recorder import Recorder
from gateway.daemon.stamper import Stamper
from gateway.daemon.tap import Tap
from gateway.devices.base import Context, Where
from gateway.errors import NotStoredError
from gateway.records import Event, Stamp
from gateway.spool import Entry, Marks, Spool
from gateway.wire import Counters

SHARE = 500  # events of one device in the queue, at which its port is not read until a commit
PACE_LIMIT = 1.0  # seconds of that; longer, and it is the disk that is slow and not the device fast


@dataclass
class Shared:
    """What all contexts stand on."""

    spool: Spool
    recorder: Recorder
    stamper: Stamper
    zone: tzinfo
    latest: dict[str, tuple[Event, float]] = field(default_factory=dict)
    """The newest event of each type, and its monotonic time."""
    taps: dict[str, Tap] = field(default_factory=dict)
    """By device, so that a capture outlasts a reload."""
    zone_given: bool = True


class DeviceContext(Context):
    state: dict[str, Any]
    marks: Marks

    def __init__(self, name: str, shared: Shared) -> None:
        self.name = name
        self.log = structlog.get_logger().bind(device=name)
        self.counters = Counters()
        self.zone, self.zone_given = shared.zone, shared.zone_given
        self.state = shared.spool.state.setdefault(name, {})
        self.memory = {}
        self.marks = Marks(shared.spool.folder, name)
        self.silence_expected = False
        self.advice: str | None = None
        self.tap = shared.taps.setdefault(name, Tap(shared.stamper.stamp))
        self._shared = shared
        self._ticket = self._queued = 0
        self._recent: dict[str, Event] = {}

    @property
    def headline(self) -> str | None:
        """The latest thing that the device said which a person would want to hear."""
        return next(filter(None, (e.headline for e in reversed(self._recent.values()))), None)

    @property
    def accepting(self) -> bool:
        return self._shared.recorder.accepting

    @property
    def has_room(self) -> bool:
        return self.accepting and not self._shared.spool.full

    def emit(
        self,
        *events: Event,
        at: float | None = None,
        where: Where = "here",
        state: Mapping[str, Any] | None = None,
    ) -> bool:
        if not (events or state):
            return True
        at = tasks.now() if at is None else at
        stamp = self.stamp(at)
        if not isinstance(where, str):
            stamp = stamp._replace(position=where)
        recorder, state = self._shared.recorder, state or {}
        changes = {(self.name, key): _as_json(value) for key, value in state.items()}
        ticket = recorder.put([Entry(self.name, event, stamp) for event in events], changes)
        if ticket is None:
            return False
        if recorder.has_reached(self._ticket):
            self._queued = 0
        self._ticket, self._queued = ticket, self._queued + len(events)
        self.state.update(state)
        for event in events:
            self._shared.latest[event.type] = event, at
            self._recent.pop(event.type, None)
            self._recent[event.type] = event
            if event.alarm:
                self.log.warning("alarm", type=event.type)
        return True

    async def pace(self) -> None:
        if self._queued >= SHARE:
            self._queued = 0
            with contextlib.suppress(NotStoredError, TimeoutError):
                async with asyncio.timeout(PACE_LIMIT):
                    await self.stored()

    async def stored(self) -> None:
        await self._shared.recorder.reach(self._ticket)

    def confidential(self) -> contextlib.AbstractContextManager[None]:
        return self.tap.muted()

    def advise(self, text: str) -> None:
        if text != self.advice:
            self.advice = text
            self.log.warning(text)
            self.emit(Advice(text=text))

    def withdraw_advice(self) -> None:
        self.advice = None

    def stamp(self, at: float | None = None) -> Stamp:
        return self._shared.stamper.stamp(at)

    def note_traffic(self, data: bytes, to_device: bool, at: float) -> None:
        self._shared.stamper.look()
        self.tap.note(data, to_device, at)

    def newest(self, event_type: str) -> Event | None:
        """Of this device's own, since it was last configured."""
        return self._recent.get(event_type)

    def latest(self, event_type: str, within: float) -> Event | None:
        event, at = self._shared.latest.get(event_type, (None, 0))
        stamper = self._shared.stamper
        return event if stamper.look() - at + stamper.clock.sleeps.since(at) <= within else None


def _as_json(value: object) -> str:
    """What changes with every message is usually a number, for which json is slow."""
    return str(value) if type(value) is int else json.dumps(value)
