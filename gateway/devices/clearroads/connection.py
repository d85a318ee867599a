"""Finding the controller and agreeing on a baud rate (sections K and C)."""

from collections.abc import Awaitable, Callable

from gateway import tasks
from gateway.devices.base import Driver
from gateway.devices.clearroads.codec import RATES, STRINGS, Kind, Line
from gateway.devices.clearroads.settings import ClearRoadsSettings
from gateway.wire import Inbox

CALL_INTERVAL = 30.0  # K.1.4
RATE_TRIAL = 30.0  # C.1.9
REPLY_TIMEOUT = 1.5  # the specification sets none for the link's own messages
SLOW_REPLY = 3.0  # where a late answer would be lost, or taken for that of the next message
ATTEMPTS = 3
WAKING_ROUNDS = 3  # of calls to a controller that is switched off, after a sign that it may be back

_SIGNS_OF_LIFE = (Kind.SPREADER_READY, *STRINGS)


class Connection:
    def __init__(
        self,
        driver: Driver[ClearRoadsSettings, Line],
        before_connecting: Callable[[], Awaitable[None]] | None = None,
    ) -> None:
        self._driver = driver
        self._link = driver.wire.link
        self._base = driver.settings.baud
        self._before_connecting = before_connecting
        self._rounds_owed = WAKING_ROUNDS  # its one call may have come while the port was closed

    @property
    def at_base_rate(self) -> bool:
        """False only at a rate that was agreed, so that the controller has not restarted since."""
        return self._link.baud in (None, self._base)

    async def establish(self) -> None:
        """Call until a controller answers, and authenticate."""
        patient = False
        while not await self._call_round(patient):
            patient = True

    async def listen_for_power(self) -> bool:
        """Say nothing for a while (L.3). True if the controller is back and authenticated (L.4).

        A controller calls only once, so it is called whenever that may have been missed.
        """
        if self._rounds_owed:
            self._rounds_owed -= 1
            noise = self._noise()
            found = await self._call_round(patient=False)
            if not found and self._noise() != noise:
                self._rounds_owed = WAKING_ROUNDS
            return found
        await self._link.set_baud(self._base)
        noise = self._noise()
        with self._driver.expecting(lambda line: line.kind == Kind.SPREADER_READY) as inbox:
            heard = await self._listen(inbox, tasks.now() + CALL_INTERVAL)
        if heard and await self.authenticate():
            return True
        # Noise may be its announcement, damaged, or only a line losing its power.
        if heard or self._noise() != noise:
            self._rounds_owed = WAKING_ROUNDS
        return False

    async def check(self, here: bool) -> None:
        """Call a silent controller at the base rate, and with `here` first at the present one."""
        rate = self._link.baud
        if here and await self._call_twice(SLOW_REPLY):
            return
        if rate and not self.at_base_rate:
            await self._link.set_baud(self._base)
            if not await self._call_twice(SLOW_REPLY):
                await self._link.set_baud(rate)

    async def _call_round(self, patient: bool) -> bool:
        """If the gateway alone has restarted, the controller is still at the rate agreed before, so
        a round tries them all. It ends at the base rate, where one that boots will speak.

        An answer that comes after the next change of rate is lost. So the likeliest rate is given
        time for a slow controller, and in a `patient` round every rate is.
        """
        next_round = tasks.now() + CALL_INTERVAL
        await self._link.set_baud(self._base)
        with self._driver.expecting(lambda line: line.kind in _SIGNS_OF_LIFE) as inbox:
            heard = await self.say(Line(Kind.AVL_READY), _SIGNS_OF_LIFE, REPLY_TIMEOUT)
            for number, rate in enumerate(self._sweep()):
                if not heard:
                    await self._link.set_baud(rate)
                    slow = patient or number == 0
                    heard = await self._call_twice(SLOW_REPLY if slow else REPLY_TIMEOUT)
            heard = heard or await self._listen(inbox, next_round)
        return heard is not None and (await self.authenticate() or heard.kind in STRINGS)

    def _sweep(self) -> list[int]:
        if self._link.baud is None:
            return []
        likeliest = self._driver.context.state.get("baud", self._driver.settings.max_baud)
        others = [rate for rate in reversed(RATES) if rate != self._base]
        return [*sorted(others, key=lambda rate: rate != likeliest), self._base]

    async def _call_twice(self, timeout: float) -> Line | None:
        """A call at a wrong rate leaves noise before the next, so after a change there are two."""
        call = Line(Kind.AVL_READY)
        heard = await self.say(call, _SIGNS_OF_LIFE, REPLY_TIMEOUT / 2)
        return heard or await self.say(call, _SIGNS_OF_LIFE, timeout)

    async def _listen(self, inbox: Inbox[Line], until: float) -> Line | None:
        """Ends early after noise, which may have been a controller."""
        noise = self._noise()
        while (left := until - tasks.now()) > 0 and self._noise() == noise:
            if heard := await inbox.next(min(left, SLOW_REPLY)):
                return heard
        return None

    def _noise(self) -> int:
        """Bytes so far that made no line."""
        framer = self._driver.wire.framer
        return framer.counters.skipped_bytes + len(framer.pending)

    async def authenticate(self, attempts: int = ATTEMPTS) -> bool:
        if self._before_connecting:
            await self._before_connecting()
        connected = bool(await self.insist(Line(Kind.CONNECT), Kind.LINK_ACK, attempts, SLOW_REPLY))
        if connected:
            self._rounds_owed = 0
        return connected

    async def negotiate_rate(self) -> None:
        current = self._link.baud
        if current is None:  # a terminal server's rate cannot be changed from here
            return
        offer = await self.insist(Line(Kind.GET_MAX_RATE), Kind.MAX_RATE, timeout=SLOW_REPLY)
        if offer is None:
            return
        failed = self._driver.context.memory.setdefault("failed_rates", set())
        highest = min(int(offer.text), self._driver.settings.max_baud)
        rate = max((r for r in RATES if r <= highest and r not in failed), default=current)
        if rate == current:
            return
        agreed = await self.say(Line(Kind.SET_RATE, str(rate)), (Kind.LINK_ACK,), SLOW_REPLY)
        await self._link.set_baud(rate)  # even unanswered: perhaps only the answer was lost
        if await self.authenticate(round(RATE_TRIAL / SLOW_REPLY) if agreed else ATTEMPTS):
            return
        self._driver.log.warning("the new baud rate does not work", baud=rate)
        if agreed and rate != self._base:
            failed.add(rate)
        await self._link.set_baud(self._base if agreed else current)
        await self.authenticate()

    async def say(self, line: Line, answers: tuple[Kind, ...], timeout: float) -> Line | None:
        return await self._driver.ask(line.encode(), lambda reply: reply.kind in answers, timeout)

    async def insist(
        self, line: Line, answer: Kind, attempts: int = ATTEMPTS, timeout: float = REPLY_TIMEOUT
    ) -> Line | None:
        for _ in range(attempts):
            if reply := await self.say(line, (answer,), timeout):
                return reply
        return None
