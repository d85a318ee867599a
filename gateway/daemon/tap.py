"""Shows a port's traffic to whoever is listening, as the lines of a capture."""

import contextlib
from collections.abc import Callable, Iterator

from gateway.links.capture import format_transfer
from gateway.records import Stamp


class Tap:
    def __init__(self, stamp: Callable[[float | None], Stamp]) -> None:
        self._stamp = stamp
        self._listeners: list[Callable[[str], None]] = []
        self._secrets = 0

    @contextlib.contextmanager
    def heard_by(self, listener: Callable[[str], None]) -> Iterator[None]:
        self._listeners.append(listener)
        try:
            yield
        finally:
            self._listeners.remove(listener)

    @contextlib.contextmanager
    def muted(self) -> Iterator[None]:
        """In both directions, since an adapter may echo a secret."""
        self.remark("left out: the traffic of an exchange that holds a secret")
        self._secrets += 1
        try:
            yield
        finally:
            self._secrets -= 1

    def note(self, data: bytes, to_device: bool, at: float) -> None:
        if self._listeners and data and not self._secrets:
            self._tell(format_transfer(data, to_device, self._stamp(at).time))

    def remark(self, text: str) -> None:
        self._tell(f"# {text}")

    def _tell(self, line: str) -> None:
        for listener in self._listeners:
            listener(line)
