"""The `spool` block of the configuration."""

from collections.abc import Iterable
from typing import Annotated

from pydantic import Field

from gateway.settings import Duration, FilePath, Finding, Settings, Size, duration_between
from gateway.units import format_size

SMALLEST = 100_000  # below this, SQLite's own files leave no room for records


class SpoolSettings(Settings):
    path: FilePath = Field(examples=["/var/lib/gateway"])
    max_size: Size = 10**9
    keep: Annotated[Duration, duration_between(1, 3650 * 86_400)] | None = None
    """How long records stay once every uplink has them. By default, until the room is needed."""

    def mistakes(self) -> Iterable[Finding]:
        if self.max_size < SMALLEST:
            yield Finding(("max_size",), f"too small; write at least {format_size(SMALLEST)}")
