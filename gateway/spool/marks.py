"""A few bytes a device that outlive the process, for what changes too often to commit.

They are written without syncing, so they cost the flash next to nothing, survive a crash or a kill,
and may be out of date after a power cut.
"""

import contextlib
import os
from pathlib import Path

SIZE = 256


class Marks:
    def __init__(self, folder: Path, device: str) -> None:
        self._path = folder / f"{device}.marks"
        self._file: int | None = None
        try:
            saved = self._path.read_bytes()
        except OSError:
            saved = b""
        self._bytes = bytearray(saved[:SIZE].ljust(SIZE, b"\0"))

    def __getitem__(self, index: int) -> int:
        return self._bytes[index]

    def __setitem__(self, index: int, value: int) -> None:
        self._bytes[index] = value
        with contextlib.suppress(OSError):  # a failing disk is reported by the next commit
            if self._file is None:
                self._file = os.open(self._path, os.O_WRONLY | os.O_CREAT, 0o600)
            os.pwrite(self._file, self._bytes, 0)

    def close(self) -> None:
        if self._file is not None:
            os.close(self._file)
            self._file = None
