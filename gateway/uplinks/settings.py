"""The blocks of the configuration under `uplinks`."""

import base64
import hashlib
import ipaddress
import re
import ssl
from collections.abc import Iterator
from typing import Annotated, Any, ClassVar, Literal, Self
from urllib.parse import SplitResult, urlsplit

from pydantic import (
    BeforeValidator,
    Field,
    SecretStr,
    ValidationInfo,
    WithJsonSchema,
    model_validator,
)

from gateway.settings import (
    TEXT,
    AnyCase,
    Duration,
    Finding,
    Integer,
    Listed,
    Settings,
    duration_between,
)
from gateway.settings.secrets import Expanded, ExpandedPath, Secret, SecretFile, Unexpanded, wanted
from gateway.spool.reader import matches
from gateway.units import parse_size
from gateway.uplinks.redaction import redacted

BREATH_TESTS = "vbs.event"
DEFAULT_BATCH = 500

_OWN_HEADERS = ("content-type", "content-encoding", "content-length", "transfer-encoding")


def _rate(typed: Any) -> Any:
    if not isinstance(typed, str):
        return typed
    size, slash, period = typed.replace(" ", "").rpartition("/")
    if not slash or period.lower() != "s" or size.endswith("b"):  # "kb/s" may mean bits
        raise ValueError(f"{typed!r} is not bytes a second; write a rate such as 20kB/s")
    return parse_size(size)


def _batch(typed: Any) -> Any:
    return {"true": DEFAULT_BATCH, "false": None}.get(str(typed).lower(), typed)


def _block(typed: Any) -> Any:
    if not isinstance(typed, dict):  # the usual message would repeat what may be a secret
        raise ValueError('write a block such as {X-Api-Key: "${API_KEY}"}')
    return typed


Patterns = Annotated[tuple[str, ...], Listed, WithJsonSchema({"type": ["string", "array"]})]
BatchSize = Annotated[Integer, Field(ge=1, le=5000)]


class TlsSettings(Settings):
    ca: ExpandedPath | None = None
    """A private authority's certificate, trusted in place of the system's."""
    cert: ExpandedPath | None = None
    key: ExpandedPath | None = None

    def context(self) -> ssl.SSLContext:
        """Reads the files anew, so that renewed certificates are taken up. May raise ValueError."""
        try:
            context = ssl.create_default_context(cafile=self.ca)
        except OSError as error:
            raise ValueError(f"{self.ca} is no readable PEM certificate: {error}") from error
        try:
            if self.cert:
                context.load_cert_chain(self.cert, self.key, password=lambda: b"")
        except OSError as error:
            raise ValueError(
                f"{self.cert} and {self.key or 'the key in it'} are no readable pair of a PEM "
                f"certificate and its unencrypted key: {error}"
            ) from error
        return context

    @model_validator(mode="after")
    def _readable(self, info: ValidationInfo) -> Self:
        if self.key and not self.cert:
            raise ValueError("a `key` needs its `cert`")
        if wanted(info):
            self.context()
        return self


class UplinkSettings(Settings):
    schemes: ClassVar[tuple[str, str]]
    """Without TLS, and with."""
    transport: ClassVar[str]
    """Where its Transport is; imported only when used, since aiohttp takes 16 MiB."""

    kind: str
    url: Secret = Field(examples=['"mqtts://broker.example"'])
    username: Expanded | None = None
    password: Secret | None = None
    password_file: SecretFile | None = None
    tls: TlsSettings | None = None
    timeout: Annotated[Duration, duration_between(0.1, 600)] = 30.0

    devices: Patterns = ()
    types: Patterns = ()
    exclude_types: Patterns = ()
    breath_tests: bool = False
    every: Annotated[Duration, duration_between(0.001, 86_400)] | None = None
    """Of a stream, send one record in this time."""
    interval: Annotated[Duration, duration_between(0, 86_400)] | None = None
    """Send routine records this often, and not as they come."""
    max_rate: Annotated[int, BeforeValidator(_rate), Field(ge=10), TEXT] | None = None
    start: Annotated[Literal["oldest", "now"], AnyCase] = "oldest"
    """Where a new uplink begins."""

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
    def destination(self) -> str:
        """The same for an uplink that has only been renamed."""
        place = f"{self.kind} {self.url.get_secret_value()} {self.username}"
        return hashlib.sha256(place.encode()).hexdigest()[:16]

    @property
    def encrypted(self) -> bool:
        return self.address.scheme == self.schemes[1]

    @property
    def batch_size(self) -> int | None:
        """How many records go in one message, or None if each is its own."""
        return None

    @property
    def own_password(self) -> str | None:
        return _either(self.password, self.password_file)

    def tls_context(self) -> ssl.SSLContext:
        return self.tls.context() if self.tls else ssl.create_default_context()

    def credentials(self) -> list[str]:
        return [self.own_password] if self.own_password else []

    def redact(self, text: str) -> str:
        return redacted(text, [*self.credentials(), self.address.query, self.address.path])

    def takes(self, device: str, record_type: str) -> bool:
        return (
            (self.breath_tests or record_type != BREATH_TESTS)
            and (not self.devices or matches(device, self.devices))
            and (not self.types or matches(record_type, self.types))
            and not matches(record_type, self.exclude_types)
        )

    def mistakes(self) -> Iterator[Finding]:
        if problem := self._url_problem():
            yield Finding(("url",), problem)
        if self.password and self.password_file:
            yield Finding(("password_file",), "write this or `password`, not both")
        if self.own_password and not self.username:
            yield Finding(("username",), "missing; a password needs one")

    def warnings(self) -> Iterator[Finding]:
        host = self.address.hostname or ""
        private = self.credentials() or self.breath_tests
        if private and not self.encrypted and host and not _is_loopback(host):
            what = "credentials" if self.credentials() else "breath tests"
            yield Finding(("url",), f"{what} travel unencrypted; write {self.schemes[1]}://")

    def _url_problem(self) -> str | None:
        if re.match(r"[^/]*//[^/?#]*@", self.url.get_secret_value()):
            return "a URL may be shown, so put its credentials in `username` and `password`"
        if isinstance(self.url, Unexpanded):
            return None
        try:
            url = self.address
            whole = (
                url.scheme in self.schemes and url.port != 0 and (url.hostname or "").encode("idna")
            )
        except ValueError:
            whole = False
        if not whole:
            return f"write {self.schemes[1]}://HOST, with :PORT if need be, or {self.schemes[0]}://HOST"
        if self.tls and not self.encrypted:
            return f"`tls` would not be used; write {self.schemes[1]}://"
        return None


class MqttSettings(UplinkSettings):
    schemes = "mqtt", "mqtts"
    transport = "gateway.uplinks.mqtt:MqttTransport"

    version: Annotated[
        Literal["auto", "5", "3.1.1"], AnyCase, WithJsonSchema({"enum": ["auto", 5, "5", "3.1.1"]})
    ] = "auto"
    client_id: Expanded | None = None
    batch: Annotated[
        BatchSize | None, BeforeValidator(_batch, json_schema_input_type=int | bool)
    ] = None
    window: Integer = Field(default=32, ge=1, le=1000)
    """The most messages that may be unconfirmed at once."""
    keepalive: Annotated[Duration, duration_between(2, 3600)] = 60.0
    status_every: Annotated[Duration, duration_between(1, 86_400)] = 60.0

    @property
    def batch_size(self) -> int | None:
        return self.batch

    @property
    def broker(self) -> str:
        """The same for two URLs that most likely lead to one broker."""
        place = self.address.netloc.lower() or self.url.get_secret_value()
        return re.sub(r":(1883|8883)$", "", place)

    def client(self, gateway: str, name: str) -> str:
        return self.client_id or f"{gateway}-{name}"

    def warnings(self) -> Iterator[Finding]:
        yield from super().warnings()
        if self.version == "3.1.1":
            yield Finding(
                ("version",), "with 3.1.1 a broker may confirm what its access list discards"
            )


class RequestSettings(UplinkSettings):
    schemes = "http", "https"

    url: Secret = Field(examples=['"https://ingest.example/records"'])
    token: Secret | None = None
    token_file: SecretFile | None = None
    headers: Annotated[dict[str, Secret], BeforeValidator(_block)] = Field(default_factory=dict)

    @property
    def own_token(self) -> str | None:
        return _either(self.token, self.token_file)

    @property
    def basic_credentials(self) -> str | None:
        pair = f"{self.username}:{self.own_password or ''}"
        return base64.b64encode(pair.encode()).decode() if self.username else None

    def credentials(self) -> list[str]:
        values = (value.get_secret_value() for value in self.headers.values())
        own = filter(None, [self.own_token, self.basic_credentials])
        return [*super().credentials(), *own, *values]

    def mistakes(self) -> Iterator[Finding]:
        yield from super().mistakes()
        by_header = any(name.lower() == "authorization" for name in self.headers)
        if sum(map(bool, (self.token, self.token_file, self.username, by_header))) > 1:
            text = "write one of `token`, `token_file`, `username` and an Authorization header"
            yield Finding(("token",), text)
        for name in self.headers:
            if not re.fullmatch(r"[\w-]+", name, re.ASCII) or name.lower() in _OWN_HEADERS:
                yield Finding(
                    ("headers",), "a name is no header that may be set; write one like X-Api-Key"
                )


class HttpSettings(RequestSettings):
    transport = "gateway.uplinks.http:HttpTransport"

    format: Annotated[Literal["jsonl", "cloudevents"], AnyCase] = "jsonl"
    batch: BatchSize = DEFAULT_BATCH

    @property
    def batch_size(self) -> int:
        return self.batch


class TraccarSettings(RequestSettings):
    transport = "gateway.uplinks.traccar:TraccarTransport"

    url: Secret = Field(examples=['"http://traccar.example:5055"'])
    device_id: Expanded | None = None
    """The identifier in Traccar; by default the gateway's id."""


KINDS: dict[str, type[UplinkSettings]] = {
    "mqtt": MqttSettings,
    "http": HttpSettings,
    "traccar": TraccarSettings,
}


def _either(one: SecretStr | None, other: SecretStr | None) -> str | None:
    secret = one or other
    return secret.get_secret_value() if secret else None


def _is_loopback(host: str) -> bool:
    try:
        return ipaddress.ip_address(host).is_loopback
    except ValueError:
        return host == "localhost"
