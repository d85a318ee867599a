"""A connection to the broker that also listens, for either end."""

import contextlib
from collections.abc import AsyncIterator

from paho.mqtt.reasoncodes import ReasonCode

from gateway.uplinks.base import KeptError
from gateway.uplinks.broker import Broker, OldBrokerError
from gateway.uplinks.servers import BrokerSettings


@contextlib.asynccontextmanager
async def connected(settings: BrokerSettings, client_id: str) -> AsyncIterator[Broker]:
    """The caller must run the broker's `tend`. Failures raise KeptError."""
    for version_5 in {"auto": (True, False), "5": (True,), "3.1.1": (False,)}[settings.version]:
        with contextlib.closing(Broker(settings, client_id, version_5)) as broker:
            try:
                await broker.connect()
            except OldBrokerError:
                if version_5 and settings.version == "auto":
                    continue
                raise
            yield broker
            return


async def publish(broker: Broker, topic: str, payload: bytes, retain: bool = False) -> None:
    """Returns once the broker has taken it."""
    reasons: list[ReasonCode] = []
    if retain and not broker.retains:
        raise KeptError("the broker does not retain messages", answered=True)
    await broker.publish(topic, payload, reasons.append, retain=retain)
    await broker.until(lambda: bool(reasons))
    if reasons[0].is_failure:
        raise KeptError(f"the broker refused {topic}: {reasons[0]}", answered=True)
