"""The failure that the collector waits out."""

from gateway.errors import GatewayError


class OutageError(GatewayError):
    """The broker or the database cannot be used just now. The message holds no secret."""
