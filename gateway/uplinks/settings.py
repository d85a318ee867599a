"""The blocks of the configuration under `uplinks`."""

import base64
import hashlib
import re
from collections.abc import Iterator
from typing import Annotated, Any, ClassVar, Literal

from pydantic import (
    BeforeValidator,
    Field,
    WithJsonSchema,
)

from gateway.settings import (
    TEXT,
    AnyCase,
    Duration,
    Finding,
    Integer,
    Listed,
    duration_between,
)
from gateway.settings.secrets import Expanded, Secret, SecretFile
from gateway.spool.reader import matches
from gateway.units import parse_size
from gateway.uplinks.servers import BrokerSettings, ServerSettings, either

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


class UplinkSettings(ServerSettings):
    transport: ClassVar[str]
    """Where its Transport is; imported only when used, since aiohttp takes 16 MiB."""

    kind: str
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
    def destination(self) -> str:
        """The same for an uplink that has only been renamed."""
        place = f"{self.kind} {self.url.get_secret_value()} {self.username}"
        return hashlib.sha256(place.encode()).hexdigest()[:16]

    @property
    def batch_size(self) -> int | None:
        """How many records go in one message, or None if each is its own."""
        return None

    @property
    def private(self) -> str | None:
        return super().private or ("breath tests" if self.breath_tests else None)

    def takes(self, device: str, record_type: str) -> bool:
        return (
            (self.breath_tests or record_type != BREATH_TESTS)
            and (not self.devices or matches(device, self.devices))
            and (not self.types or matches(record_type, self.types))
            and not matches(record_type, self.exclude_types)
        )


class MqttSettings(UplinkSettings, BrokerSettings):
    transport = "gateway.uplinks.mqtt:MqttTransport"

    batch: Annotated[
        BatchSize | None, BeforeValidator(_batch, json_schema_input_type=int | bool)
    ] = None
    status_every: Annotated[Duration, duration_between(1, 86_400)] = 60.0
    receipts: bool = True
    """Ask the collector which records it lacks, and send those again."""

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
    accept_html: bool = False
    """Take a web page for a confirmation, although a Wi-Fi portal answers with one too."""

    @property
    def own_token(self) -> str | None:
        return either(self.token, self.token_file)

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
        if self.tls and "h2" in self.tls.alpn:
            yield Finding(("tls", "alpn"), "the gateway speaks HTTP/1.1; leave out h2")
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
