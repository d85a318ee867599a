"""The `spool` block of the configuration."""

from collections.abc import Iterable

from pydantic import Field

from gateway.settings import FilePath, Finding, Settings, Size
from gateway.units import format_size

SMALLEST = 100_000  # below this, SQLite's own files leave no room for records


class SpoolSettings(Settings):
    path: FilePath = Field(examples=["/var/lib/gateway"])
    max_size: Size = 10**9

    def mistakes(self) -> Iterable[Finding]:
        if self.max_size < SMALLEST:
            yield Finding(("max_size",), f"too small; write at least {format_size(SMALLEST)}")
