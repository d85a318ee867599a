"""The `web` block of the configuration."""

import contextlib
import ipaddress
from collections.abc import Iterator
from typing import Annotated

from pydantic import Field, PlainValidator

from gateway.links import TcpPort
from gateway.links.address import parse_tcp
from gateway.settings import TEXT, Finding, Settings
from gateway.settings.secrets import Secret, SecretFile, Unexpanded
from gateway.uplinks.servers import either

SHORTEST_TOKEN = 16  # characters; nothing slows down guessing


def _address(typed: object) -> TcpPort:
    text = str(typed).strip().lower().removeprefix("http://")
    with contextlib.suppress(ValueError):
        address = parse_tcp(f"tcp://127.0.0.1:{text}" if text.isdecimal() else f"tcp://{text}")
        host = "127.0.0.1" if address.host == "localhost" else address.host
        return TcpPort(str(ipaddress.ip_address(host)), address.number)
    raise ValueError(f'{typed!r:.80} is not an IP address and a port; write "127.0.0.1:8080"')


class WebSettings(Settings):
    listen: Annotated[TcpPort, PlainValidator(_address), TEXT] = TcpPort("127.0.0.1", 8080)
    token: Secret | None = None
    """Needed on any address but loopback."""
    token_file: SecretFile | None = None
    hosts: tuple[str, ...] = Field(default=(), examples=["[plow-17.fleet.example]"])
    """Names by which the page may be reached, besides this computer's own."""
    breath_tests: bool = False
    """Show the interlock's events."""

    @property
    def secret(self) -> str | None:
        return either(self.token, self.token_file)

    def mistakes(self) -> Iterator[Finding]:
        if self.token and self.token_file:
            yield Finding(("token_file",), "write this or `token`, not both")
        elif self.secret is None and not ipaddress.ip_address(self.listen.host).is_loopback:
            text = 'others can reach this address; add `token: "${WEB_TOKEN}"`, or use 127.0.0.1'
            yield Finding(("listen",), text)

    def warnings(self) -> Iterator[Finding]:
        known = self.token and not isinstance(self.token, Unexpanded)
        if known and len(self.secret or "") < SHORTEST_TOKEN:
            yield Finding(("token",), f"easy to guess; use {SHORTEST_TOKEN} characters or more")
