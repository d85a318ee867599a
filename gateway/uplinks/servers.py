"""The settings that say how to reach a server, for uplinks and for the office alike."""

import functools
import ipaddress
import re
import ssl
from collections.abc import Iterator
from pathlib import Path
from typing import Annotated, ClassVar, Literal, Self
from urllib.parse import SplitResult, urlsplit

from pydantic import (
    Field,
    SecretStr,
    ValidationInfo,
    WithJsonSchema,
    model_validator,
)

from gateway.settings import (
    AnyCase,
    Duration,
    Finding,
    Integer,
    Listed,
    Settings,
    duration_between,
)
from gateway.settings.secrets import Expanded, ExpandedPath, Secret, SecretFile, Unexpanded, wanted
from gateway.uplinks import certificates, proxies
from gateway.uplinks.redaction import redacted

_PORTS = {"mqtt": 1883, "mqtts": 8883, "ws": 80, "wss": 443, "http": 80, "https": 443}


@functools.lru_cache(maxsize=8)
def _context(
    ca: Path | None,
    cert: Path | None,
    key: Path | None,
    alpn: tuple[str, ...],
    dated: bool,
    _: object,
) -> ssl.SSLContext:
    """Kept, since one takes most of a megabyte, and out of coverage there is a try every 5 s."""
    try:
        context = ssl.create_default_context(cafile=ca)
    except OSError as error:
        raise ValueError(f"{ca} is no readable PEM certificate: {error}") from error
    try:
        if cert:
            context.load_cert_chain(cert, key, password=lambda: b"")
    except OSError as error:
        raise ValueError(
            f"{cert} and {key or 'the key in it'} are no readable pair of a PEM "
            f"certificate and its unencrypted key: {error}"
        ) from error
    if alpn:
        context.set_alpn_protocols(alpn)
    if dated:
        certificates.check_dates_by_gps(context)
    return context


def _version_of(file: Path | str | None) -> object:
    try:
        return file and ((now := Path(file).stat()).st_ino, now.st_size, now.st_ctime_ns)
    except OSError:
        return None


class TlsSettings(Settings):
    ca: ExpandedPath | None = None
    """A private authority's certificate, trusted in place of the system's."""
    cert: ExpandedPath | None = None
    key: ExpandedPath | None = None
    alpn: Annotated[tuple[str, ...], Listed, WithJsonSchema({"type": ["string", "array"]})] = ()
    """Protocols to name in the handshake, by which a server shares port 443."""

    def context(self) -> ssl.SSLContext:
        """Takes up renewed certificates. May raise ValueError."""
        system = ssl.get_default_verify_paths().cafile
        versions = tuple(map(_version_of, (self.ca or system, self.cert, self.key)))
        dated = certificates.clock_is_behind()
        return _context(self.ca, self.cert, self.key, self.alpn, dated, versions)

    @model_validator(mode="after")
    def _readable(self, info: ValidationInfo) -> Self:
        if self.key and not self.cert:
            raise ValueError("a `key` needs its `cert`")
        if not all(re.fullmatch(r"[!-~]{1,255}", name) for name in self.alpn):
            raise ValueError("write each `alpn` name in ASCII without spaces, such as mqtt")
        if wanted(info):
            self.context()
        return self


class ServerSettings(Settings):
    """How to reach a server."""

    schemes: ClassVar[tuple[str, str]]
    """Without TLS, and with."""
    websocket_schemes: ClassVar[tuple[str, ...]] = ()

    url: Secret = Field(examples=['"mqtts://broker.example"'])
    username: Expanded | None = None
    password: Secret | None = None
    password_file: SecretFile | None = None
    tls: TlsSettings | None = None
    proxy: Secret | None = Field(default=None, examples=['"http://proxy.example:3128"'])
    """An HTTP proxy, with USER:PASSWORD@ before its host if it asks for them."""
    timeout: Annotated[Duration, duration_between(0.1, 600)] = 30.0

    @property
    def address(self) -> SplitResult:
        url = self.url.get_secret_value()
        if isinstance(self.url, Unexpanded):  # `[${HOST}]` would be refused as no IPv6 address
            url = url.replace("[", "").replace("]", "")
        return urlsplit(url)

    @property
    def server(self) -> str:
        """The URL as far as it may be shown: a path or a query can hold a key."""
        return f"{self.address.scheme}://{self.address.netloc.rpartition('@')[2]}"

    @property
    def encrypted(self) -> bool:
        return self.address.scheme == self._secure_scheme

    @property
    def websocket(self) -> bool:
        return self.address.scheme in self.websocket_schemes

    @property
    def port(self) -> int:
        return self.address.port or _PORTS[self.address.scheme]

    @property
    def own_proxy(self) -> proxies.Proxy | None:
        if self.proxy is None or isinstance(self.proxy, Unexpanded):
            return None
        return proxies.Proxy.at(self.proxy.get_secret_value())

    @property
    def _secure_scheme(self) -> str:
        return (self.websocket_schemes if self.websocket else self.schemes)[1]

    @property
    def own_password(self) -> str | None:
        return either(self.password, self.password_file)

    def tls_context(self) -> ssl.SSLContext:
        return (self.tls or TlsSettings()).context()

    def credentials(self) -> list[str]:
        return [self.own_password] if self.own_password else []

    def redact(self, text: str) -> str:
        of_proxy = proxy.secrets if (proxy := self.own_proxy) else ()
        url = self.address
        return redacted(text, [*self.credentials(), *of_proxy, url.query, url.path])

    @property
    def private(self) -> str | None:
        """What would travel that others should not see."""
        return "credentials" if self.credentials() else None

    def mistakes(self) -> Iterator[Finding]:
        if problem := self._url_problem():
            yield Finding(("url",), problem)
        try:
            _ = self.own_proxy
        except ValueError as error:
            yield Finding(("proxy",), str(error))
        if self.password and self.password_file:
            yield Finding(("password_file",), "write this or `password`, not both")
        if self.own_password and not self.username:
            yield Finding(("username",), "missing; a password needs one")

    def warnings(self) -> Iterator[Finding]:
        host = self.address.hostname or ""
        if not host or _is_loopback(host):
            return
        if self.private and not self.encrypted:
            text = f"{self.private} travel unencrypted; write {self._secure_scheme}://"
            yield Finding(("url",), text)
        if self.proxy or isinstance(self.url, Unexpanded):
            return
        if name := proxies.variable_for(host, self.port):
            remedy = f'add `proxy: "${{{name}}}"`, or name {host} in no_proxy'
            yield Finding(("url",), f"{name} is set and not used; {remedy}")

    def _url_problem(self) -> str | None:
        if re.match(r"[^/]*//[^/?#]*@", self.url.get_secret_value()):
            return "a URL may be shown, so put its credentials in `username` and `password`"
        if isinstance(self.url, Unexpanded):
            return None
        try:
            url = self.address
            known = url.scheme in self.schemes + self.websocket_schemes
            whole = known and url.port != 0 and (url.hostname or "").encode("idna")
        except ValueError:
            whole = False
        if not whole:
            plain, secure = self.schemes
            text = f"write {secure}://HOST, with :PORT if need be, or {plain}://HOST"
            return text + ("; for a WebSocket, wss://HOST/PATH" if self.websocket_schemes else "")
        if self.tls and not self.encrypted:
            return f"`tls` would not be used; write {self._secure_scheme}://"
        return None


class BrokerSettings(ServerSettings):
    schemes = "mqtt", "mqtts"
    websocket_schemes = "ws", "wss"

    version: Annotated[
        Literal["auto", "5", "3.1.1"], AnyCase, WithJsonSchema({"enum": ["auto", 5, "5", "3.1.1"]})
    ] = "auto"
    client_id: Expanded | None = None
    window: Integer = Field(default=32, ge=1, le=1000)
    """The most messages that may be unconfirmed at once."""
    keepalive: Annotated[Duration, duration_between(2, 3600)] = 60.0


def either(one: SecretStr | None, other: SecretStr | None) -> str | None:
    secret = one or other
    return secret.get_secret_value() if secret else None


def _is_loopback(host: str) -> bool:
    try:
        return ipaddress.ip_address(host).is_loopback
    except ValueError:
        return host == "localhost"
