"""Decides whether a command from the office may run, and runs it at most once."""

import contextlib
from collections.abc import Mapping
from typing import Literal

from gateway.config import Config
from gateway.daemon.commands import execute
from gateway.daemon.context import DeviceContext
from gateway.daemon.events import CommandRun
from gateway.daemon.port import Port
from gateway.devices import registry
from gateway.errors import GatewayError, InputError
from gateway.fleet.messages import LONGEST_LIFE, Order, Result, parse
from gateway.settings import validated

REMEMBERED = 500  # ids; with more unexpired ones than this, the next is refused
_KEY = "remote commands"


def allow_for_lost_ids(context: DeviceContext) -> None:
    """After a rebuild of the spool: refuse whatever could have been sent before it."""
    if _KEY not in context.state:
        horizon = context.stamp().time.timestamp() + LONGEST_LIFE
        context.emit(state={_KEY: {"ids": {}, "horizon": horizon}})


class Orders:
    def __init__(self, context: DeviceContext, ports: Mapping[str, Port]) -> None:
        self._context = context
        self._ports = ports

    async def carry_out(self, payload: bytes, retained: bool, config: Config) -> Result:
        order = None
        try:
            order = validated(Order, parse(payload))
            await self._use_up(order)
            if retained:
                raise InputError("it was retained; publish a command without that flag")
            if not (config.remote and config.remote.allows(order.device, order.command)):
                raise InputError("`remote.commands` in the gateway's file does not allow it")
            model = registry.find(config.device(order.device).driver).command(order.command)
            command = validated(model, order.arguments)
            self._context.emit(_record(order, "started"))  # for when the power fails meanwhile
            await self._context.stored()
            self._check_time(order)  # again, since the commits may have been slow
            if not (port := self._ports.get(order.device)):
                raise InputError("the device is being restarted")
        except GatewayError as error:
            return self._refuse(order, str(error))
        try:
            answer = await execute(command, port, f"remote {order.by}", lambda _: None, order.id)
        except GatewayError as error:
            return Result(id=order.id, outcome="failed", error=str(error))
        return Result(id=order.id, outcome="done", answer=answer)

    def turn_away(self, payload: bytes, reason: str) -> Result:
        """Refuse one without a look at what it asks."""
        with contextlib.suppress(InputError):
            return self._refuse(validated(Order, parse(payload)), reason)
        return self._refuse(None, reason)

    def _refuse(self, order: Order | None, reason: str) -> Result:
        refusal = _record(order, "refused", reason[:500])
        self._context.log.warning("a remote command is refused", reason=refusal.error)
        self._context.emit(refusal)
        return Result(id=refusal.remote_id, outcome="refused", error=refusal.error)

    def _check_time(self, order: Order) -> float:
        stamp = self._context.stamp()
        if stamp.clock == "unverified":
            raise InputError("the gateway's time is unverified, so it cannot tell what is stale")
        if (life := (order.expires - stamp.time).total_seconds()) <= 0:
            raise InputError(f"it expired {-life:.0f} s ago")
        if life > LONGEST_LIFE:
            raise InputError("it expires more than an hour from now")
        return stamp.time.timestamp()

    async def _use_up(self, order: Order) -> None:
        """Its id is on disk before it runs. Ids are forgotten on expiry, and `horizon` is the
        latest of those expiries, so that a clock that steps back revives none."""
        now, expires = self._check_time(order), order.expires.timestamp()
        state = self._context.state.get(_KEY, {"ids": {}, "horizon": 0})
        if order.id in state["ids"]:
            raise InputError("its id has been seen before")
        if expires <= state["horizon"]:
            raise InputError("it may have run before the clock went back or the spool was rebuilt")
        live = {each: until for each, until in state["ids"].items() if until > now}
        horizon = max([state["horizon"], *(t for t in state["ids"].values() if t <= now)])
        if len(live) >= REMEMBERED:
            raise InputError(f"{REMEMBERED} other commands have not yet expired")
        self._context.emit(state={_KEY: {"ids": live | {order.id: expires}, "horizon": horizon}})
        await self._context.stored()


def _record(
    order: Order | None, outcome: Literal["started", "refused"], error: str | None = None
) -> CommandRun:
    """Without the arguments, since nothing says that those of a refused one hold no secret."""
    return CommandRun(
        command=order.command if order else "",
        arguments={},
        by=f"remote {order.by}" if order else "remote",
        outcome=outcome,
        answer=None,
        error=error,
        remote_id=order.id if order else None,
    )
