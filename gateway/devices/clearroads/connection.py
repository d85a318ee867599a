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
        """Call until a controller answers, and authenticate.

        If the gateway alone has restarted, the controller is still at the rate agreed before, so
        each round tries them all. It ends at the base rate, where one that boots will speak.
        """
        others = [rate for rate in reversed(RATES) if rate != self._base]
        rates = [self._base, *others, self._base] if self._link.baud else [self._base]
        while True:
            next_round = tasks.now() + CALL_INTERVAL
            for attempt, rate in enumerate(rates, 1):
                await self._link.set_baud(rate)
                wait = next_round - tasks.now() if attempt == len(rates) else REPLY_TIMEOUT
                heard = await self.say(Line(Kind.AVL_READY), _SIGNS_OF_LIFE, wait)
                if heard:
                    if await self.authenticate() or heard.kind in STRINGS:
                        return
                    break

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
