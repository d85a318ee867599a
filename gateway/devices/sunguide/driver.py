"""The conversation with barrier PLCs: take their events, poll each station, keep their clocks.

Events are never acknowledged, so one sent while the link is down is gone, and polling is what finds
it. `trips` decides which of the two raises the alarm.
"""

import asyncio
import contextlib
from collections import Counter, deque
from datetime import datetime
from typing import Any

from gateway import tasks
from gateway.devices.base import Context, Driver, Where, device_time
from gateway.devices.sunguide import codec
from gateway.devices.sunguide.codec import Address, Message, Qualifier, SunGuideFramer
from gateway.devices.sunguide.events import BarrierEvent, ClockSync, Normal, Presence, Status
from gateway.devices.sunguide.settings import SunGuideSettings
from gateway.devices.sunguide.trips import SWITCH_LAG, Trips
from gateway.errors import DeviceError, NoAnswerError
from gateway.links import Link
from gateway.records import Event
from gateway.wire import Damaged

__all__ = ["SWITCH_LAG", "SunGuideDriver"]

SILENT_POLLS = 3  # in a row, before a station counts as not answering
SYNC_INTERVAL = 86_400.0
CLOCK_REVIEW = 5.0
ADVICE_AFTER = 3  # frames that fail in the same way

_REPLIES = {
    Qualifier.STATUS_REQUEST: Qualifier.STATUS,
    Qualifier.ENHANCED_STATUS_REQUEST: Qualifier.ENHANCED_STATUS,
}
_SETTERS = (Qualifier.SET_SWITCH, Qualifier.SET_LAMP)


class SunGuideDriver(Driver[SunGuideSettings, Message]):
    def __init__(self, link: Link, settings: SunGuideSettings, context: Context) -> None:
        self._framer = SunGuideFramer(settings)
        super().__init__(link, settings, context)
        context.silence_expected = not settings.stations
        self.stations = {station.address: station for station in settings.stations}
        self._statuses: dict[Address, bytes] = context.memory.setdefault("statuses", {})
        self._absent: set[Address] = context.memory.setdefault("absent", set())
        self._unanswered: Counter[Address] = context.memory.setdefault("unanswered", Counter())
        self._rota: deque[Address] = context.memory.setdefault("rota", deque(self.stations))
        self._unsynced: set[int] = set()
        self._awaited: Address | None = None
        self._trips: dict[Address, Trips] = context.memory.setdefault(
            "trips", {each: Trips(each, context.state) for each in self.stations}
        )
        self._turn = asyncio.Lock()

    @property
    def keeps_clocks(self) -> bool:
        """Without a `timezone`, a PLC on local time would be set to UTC."""
        return self.settings.sync_clock and self.context.zone_given

    def framer(self) -> SunGuideFramer:
        return self._framer

    async def handle(self, frame: Message, at: float) -> None:
        if not frame.is_reply:
            return
        address = frame.address
        if address not in self.stations and _swapped(address) in self.stations:
            other = "little" if self.settings.byte_order == "big" else "big"
            self.context.advise(
                f"station ids come with their bytes swapped; set `byte_order: {other}`"
            )
        if frame.qualifier in _REPLIES.values():
            # The checksum may leave out the ids, so noise can put a status under another station.
            asked = self._awaited in (None, address) or self._unanswered[address]
            if address in self.stations and asked:
                self._take_status(frame, at)
            return
        now = self.context.stamp(at).time
        event = BarrierEvent.of(frame, self.context.zone, now, self._name(address))
        if address in self._trips and self._trips[address].take_event(frame, at, now.timestamp()):
            event = event.model_copy(update={"repeat": True})
        self._record(address, [event], at)

    def _take_status(self, reply: Message, at: float) -> None:
        address, who = reply.address, self._who(reply.address)
        events: list[Event] = []
        if self._unanswered.pop(address, 0) > 1:  # it may have been off, or missed its time
            self._unsynced.add(reply.plc)
        if address in self._absent:
            self._absent.remove(address)
            events.append(Presence(**who, answering=True))
        if self._statuses.get(address) != reply.data[:2]:
            self._statuses[address] = reply.data[:2]
            events.append(status := Status.of(reply, who["name"]))
            if status.failed:
                self.log.warning("repair needed", station=status.station, failed=status.failed)
        found = self._trips[address].take_status(reply, at, self.context.stamp(at).time.timestamp())
        if found in ("hit", "test"):
            event = BarrierEvent.of(reply, self.context.zone, name=who["name"])
            events.append(event.model_copy(update={"test": found == "test"}))
        elif found:
            events.append(Normal(**who, after_test=found == "reset after test"))
        self._record(address, events, at)

    async def handle_damage(self, damage: Damaged, at: float) -> None:
        for checksum, count in self._framer.would_pass.most_common(1):
            if count >= ADVICE_AFTER:
                self.context.advise(
                    f"frames keep failing, and would pass with `checksum: {checksum}`"
                )

    async def converse(self) -> None:
        await tasks.race(self._poll_stations(), self._keep_clocks())

    async def _poll_stations(self) -> None:
        """Stations that answer come first. One timeout puts off the rest of that PLC, and all that
        are in doubt take turns in the time that is left."""
        while True:
            due, doubted, doubtful = tasks.now() + self.settings.poll, set(), set()
            for address in self.stations:
                if self._unanswered[address] or address[0] in doubted:
                    doubtful.add(address)
                elif not await self._poll(address):
                    doubted.add(address[0])
            for address in [address for address in self._rota if address in doubtful]:
                self._rota.remove(address)
                self._rota.append(address)
                if (
                    not await self._poll(address)
                    and tasks.now() + self.settings.reply_timeout > due
                ):
                    break
            await tasks.sleep_until(due)

    async def _poll(self, address: Address) -> bool:
        async with self._turn:
            if await self._request(address, Qualifier.STATUS_REQUEST):
                return True
        self._unanswered[address] += 1
        if self._unanswered[address] >= SILENT_POLLS and address not in self._absent:
            self._absent.add(address)
            gone = Presence(**self._who(address), answering=False)
            self.log.warning("a station does not answer", station=gone.station)
            self.context.emit(gone, where=self._where(address))
        return False

    async def _keep_clocks(self) -> None:
        """Also when daylight saving starts or ends, since the PLCs keep local time."""
        if not self.keeps_clocks:
            await tasks.forever()
        one_each = {plc: (plc, unit) for plc, unit in reversed(self.stations)}
        due, offset = tasks.now(), None
        while True:
            stamp = self.context.stamp()
            current = stamp.time.astimezone(self.context.zone).utcoffset()
            if tasks.now() >= due or current != offset:
                due, offset = tasks.now() + SYNC_INTERVAL, current
                self._unsynced.update(one_each)
            while self._unsynced and self.context.stamp().clock != "unverified":
                with contextlib.suppress(DeviceError):
                    await self.sync_clock(one_each[self._unsynced.pop()])
            await asyncio.sleep(CLOCK_REVIEW)

    async def sync_clock(self, address: Address) -> datetime:
        async with self._turn:
            local = self.context.trusted_local_time()
            self._send(address, Qualifier.CLOCK_SYNC, local.strftime(codec.TIME_FORMAT).encode())
        self.context.emit(ClockSync(plc=address[0], device_time=local))
        return local

    async def status(
        self, address: Address, request: Qualifier = Qualifier.STATUS_REQUEST
    ) -> Status:
        async with self._turn:
            for _ in range(SILENT_POLLS):
                if reply := await self._request(address, request):
                    return Status.of(reply, self._name(address))
        raise NoAnswerError(f"station {address[0]}/{address[1]} does not answer")

    async def tell(self, address: Address, qualifier: Qualifier, data: bytes = b"") -> None:
        """Send one of the requests that have no reply."""
        async with self._turn:
            if address in self._trips:
                self._note_test(Message(*address, qualifier, data))
            self._send(address, qualifier, data)

    def _note_test(self, request: Message) -> None:
        """What a request of ours will trip is no hit."""
        trips, now = self._trips[request.address], tasks.now()
        if request.qualifier in _SETTERS and request.data[0] == codec.EVENT:
            trips.set_by_us(request.qualifier == Qualifier.SET_LAMP, now)
        elif request.qualifier == Qualifier.SCHEDULE_TEST and (
            due := device_time(request.time, self.context.zone, self.context.stamp().time)
        ):
            trips.expect_test(due.timestamp())
        self._record(request.address, [], now)

    async def _request(self, address: Address, request: Qualifier) -> Message | None:
        if address in self._trips:
            self._trips[address].asked_at = tasks.now()
        self._awaited = address
        try:
            return await self.ask(
                self.settings.encode(Message(*address, request)),
                lambda reply: reply.address == address and reply.qualifier == _REPLIES[request],
                self.settings.reply_timeout,
            )
        finally:
            self._awaited = None

    def _send(self, address: Address, qualifier: Qualifier, data: bytes) -> None:
        self.wire.send(self.settings.encode(Message(*address, qualifier, data)))

    def _record(self, address: Address, events: list[Event], at: float) -> None:
        state = None
        if trips := self._trips.get(address):
            state, trips.unsaved = trips.unsaved, {}
        self.context.emit(*events, at=at, where=self._where(address), state=state)

    def _name(self, address: Address) -> str | None:
        return self.stations[address].name if address in self.stations else None

    def _who(self, address: Address) -> dict[str, Any]:
        return {"plc": address[0], "unit": address[1], "name": self._name(address)}

    def _where(self, address: Address) -> Where:
        return self.stations[address].where if address in self.stations else "here"


def _swapped(address: Address) -> Address:
    plc, unit = (int.from_bytes(number.to_bytes(2, "big"), "little") for number in address)
    return plc, unit
