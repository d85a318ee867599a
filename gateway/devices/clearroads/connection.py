"""Finding the controller and agreeing on a baud rate (sections K and C)."""

from gateway import tasks
from gateway.devices.base import Driver
from gateway.devices.clearroads.codec import RATES, STRINGS, Kind, Line
from gateway.devices.clearroads.settings import ClearRoadsSettings

CALL_INTERVAL = 30.0  # K.1.4
RATE_TRIAL = 30.0  # C.1.9
REPLY_TIMEOUT = 1.5  # the specification sets none for the link's own messages
ATTEMPTS = 3

_SIGNS_OF_LIFE = (Kind.SPREADER_READY, *STRINGS)


class Connection:
    def __init__(self, driver: Driver[ClearRoadsSettings, Line]) -> None:
        self._driver = driver
        self._link = driver.wire.link
        self._base = driver.settings.baud

    async def establish(self) -> None:
        """Call until a controller answers, and authenticate."""
        while not await self._call_round():
            pass

    async def listen_for_power(self) -> bool:
        """Say nothing for a while (L.3). True if the controller is back and authenticated (L.4)."""
        counters = self._driver.context.counters
        await self._link.set_baud(self._base)
        noise = counters.skipped_bytes
        with self._driver.expecting(lambda line: line.kind == Kind.SPREADER_READY) as inbox:
            if await inbox.next(CALL_INTERVAL):
                return await self.authenticate()
        # Noise may be its announcement, damaged, or only a line losing its power.
        return counters.skipped_bytes != noise and await self._call_round()

    async def _call_round(self) -> bool:
        """If the gateway alone has restarted, the controller is still at the rate agreed before, so
        a round tries them all. It ends at the base rate, where one that boots will speak.

        A call at a wrong rate leaves noise before the next, so after a change there are two.
        """
        others = [rate for rate in reversed(RATES) if rate != self._base]
        sweep = [*others, self._base] if self._link.baud else []
        calls = [self._base, *(rate for rate in sweep for _ in range(2))]
        next_round = tasks.now() + CALL_INTERVAL
        for number, rate in enumerate(calls, 1):
            await self._link.set_baud(rate)
            wait = REPLY_TIMEOUT if number == 1 else REPLY_TIMEOUT / 2
            wait = next_round - tasks.now() if number == len(calls) else wait
            if heard := await self.say(Line(Kind.AVL_READY), _SIGNS_OF_LIFE, wait):
                return await self.authenticate() or heard.kind in STRINGS
        return False

    async def authenticate(self, attempts: int = ATTEMPTS) -> bool:
        return bool(await self.insist(Line(Kind.CONNECT), Kind.LINK_ACK, attempts))

    async def negotiate_rate(self) -> None:
        current = self._link.baud
        if current is None:  # a terminal server's rate cannot be changed from here
            return
        offer = await self.insist(Line(Kind.GET_MAX_RATE), Kind.MAX_RATE)
        if offer is None:
            return
        failed = self._driver.context.memory.setdefault("failed_rates", set())
        highest = min(int(offer.text), self._driver.settings.max_baud)
        rate = max((r for r in RATES if r <= highest and r not in failed), default=current)
        if rate == current:
            return
        agreed = await self.say(Line(Kind.SET_RATE, str(rate)), (Kind.LINK_ACK,), REPLY_TIMEOUT)
        await self._link.set_baud(rate)  # even unanswered: perhaps only the answer was lost
        if await self.authenticate(round(RATE_TRIAL / REPLY_TIMEOUT) if agreed else ATTEMPTS):
            return
        self._driver.log.warning("the new baud rate does not work", baud=rate)
        if agreed and rate != self._base:
            failed.add(rate)
        await self._link.set_baud(self._base if agreed else current)
        await self.authenticate()

    async def say(self, line: Line, answers: tuple[Kind, ...], timeout: float) -> Line | None:
        return await self._driver.ask(line.encode(), lambda reply: reply.kind in answers, timeout)

    async def insist(self, line: Line, answer: Kind, attempts: int = ATTEMPTS) -> Line | None:
        for _ in range(attempts):
            if reply := await self.say(line, (answer,), REPLY_TIMEOUT):
                return reply
        return None
