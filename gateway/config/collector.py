"""The `collector` block of the office's file."""

import re
import zlib
from collections.abc import Iterator
from typing import Annotated, NamedTuple

from pydantic import AfterValidator, Field, PlainValidator, SecretStr

from gateway.settings import (
    TEXT,
    Duration,
    Finding,
    Integer,
    Listed,
    Name,
    Settings,
    Size,
    duration_between,
)
from gateway.settings.secrets import Secret, SecretFile, Unexpanded
from gateway.uplinks.servers import either

DATABASE_EXAMPLE = '"postgresql://collector@db.example/fleet"'
STREAMS = ("md30.reading", "gateway.position")

_Age = Annotated[Duration, duration_between(3600, 36_500 * 86_400)]


class Part(NamedTuple):
    """One of several equal parts of the fleet."""

    number: int
    of: int

    def holds(self, gateway: str) -> bool:
        return zlib.crc32(gateway.encode()) % self.of == self.number - 1


def _part(typed: object) -> Part:
    found = re.fullmatch(r"([0-9]{1,3}) ?/ ?([0-9]{1,3})", str(typed))
    if not found or not 1 <= int(found[1]) <= int(found[2]):
        raise ValueError(f"{typed!r:.60} is not a part; write 2/3 for the second of three")
    return Part(int(found[1]), int(found[2]))


def _database(secret: SecretStr) -> SecretStr:
    url = secret.get_secret_value()
    if not isinstance(secret, Unexpanded) and not re.match("postgres(ql)?://", url):
        raise ValueError(f"write a URL such as {DATABASE_EXAMPLE}")
    if re.search(r"^\w+://[^?]*:.*@|[?&]password=", url):  # libpq's errors quote parts of a URL
        raise ValueError("a URL may be shown, so put its password in `password`")
    return secret


def _message_size(size: int) -> int:
    if not 1_000_000 <= size <= 64_000_000:  # a gateway's batch is 500 kB and one record
        raise ValueError("out of range; write a size from 1MB to 64MB")
    return size


class CollectorSettings(Settings):
    database: Annotated[Secret, AfterValidator(_database)] = Field(examples=[DATABASE_EXAMPLE])
    password: Secret | None = None
    password_file: SecretFile | None = None
    name: Name | None = None
    """The broker keeps this collector's messages under it."""
    group: Name | None = None
    """Collectors of one group share a subscription."""
    part: Annotated[Part, PlainValidator(_part), TEXT] | None = None
    """For a broker without shared subscriptions: store only these gateways' records."""
    session_expiry: Annotated[Duration, duration_between(60, 365 * 86_400)] = 7 * 86_400.0
    in_flight: Integer = Field(default=1000, ge=1, le=65_535)
    max_message: Annotated[Size, AfterValidator(_message_size)] = 4_000_000
    keep: _Age | None = None
    """Records that arrived longer ago are deleted. By default none are."""
    keep_streams: _Age | None = None
    """A shorter time for the types in `streams`."""
    streams: Annotated[tuple[str, ...], Listed] = STREAMS

    @property
    def own_password(self) -> str | None:
        return either(self.password, self.password_file)

    @property
    def own_name(self) -> str:
        return self.name or (f"{self.part.number}-of-{self.part.of}" if self.part else "main")

    def mistakes(self) -> Iterator[Finding]:
        if self.password and self.password_file:
            yield Finding(("password_file",), "write this or `password`, not both")
        if self.keep and self.keep_streams and self.keep_streams > self.keep:
            yield Finding(("keep_streams",), "longer than `keep`, which holds for streams too")
        if self.group and self.part:
            yield Finding(("part",), "write this or `group`, not both")
        elif self.group and not self.name:
            yield Finding(("name",), "missing; each collector of a group needs one of its own")
