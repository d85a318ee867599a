"""A connection to the broker that also listens, for either end."""

from paho.mqtt.reasoncodes import ReasonCode

from gateway.uplinks.base import KeptError
from gateway.uplinks.broker import Broker, connected

__all__ = ["connected", "publish"]


async def publish(broker: Broker, topic: str, payload: bytes, retain: bool = False) -> None:
    """Returns once the broker has taken it."""
    reasons: list[ReasonCode] = []
    if retain and not broker.retains:
        raise KeptError("the broker does not retain messages", answered=True)
    await broker.publish(topic, payload, reasons.append, retain=retain)
    try:
        await broker.until(lambda: bool(reasons))
    except KeptError as error:
        if error.answered or not any(each.topic == topic for each in broker.hung_up_at):
            raise
        advice = "its access list" + (", and that it retains messages" if retain else "")
        raise KeptError(f"{error} at {topic}; if that repeats, check {advice}") from None
    if reasons[0].is_failure:
        raise KeptError(f"the broker refused {topic}: {reasons[0]}", answered=True)
