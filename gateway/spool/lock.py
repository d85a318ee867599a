"""Holds the spool's folder against a second daemon.

The lock file has two more uses. That it is not empty says that a database was made, so that an
empty one is known for damage. And it holds some disk space, to be given up when SQLite cannot even
open the database on a disk that others have filled.
"""

import contextlib
import fcntl
import os
from pathlib import Path

from gateway.errors import SpoolError

BALLAST = 131_072  # bytes: SQLite's shared memory, and a little log
SMALLEST_CAP_WITH_BALLAST = 5_000_000  # from here on, the cap's own margin has room for it


class FolderLock:
    def __init__(self, folder: Path) -> None:
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        # A folder with other contents is not ours to close, and one for a group is meant to be so.
        if folder.stat().st_mode & 0o007 and not any(folder.iterdir()):
            with contextlib.suppress(PermissionError):
                folder.chmod(0o700)
        self._file = os.open(folder / "lock", os.O_RDWR | os.O_CREAT, 0o600)
        try:
            fcntl.flock(self._file, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            self.close()
            raise SpoolError(
                f"the spool in {folder} is locked: another gateway is already running on it"
            ) from None

    @property
    def had_spool(self) -> bool:
        return self._size > 0

    def note_spool(self, made: bool = True) -> None:
        if made != self.had_spool:
            os.ftruncate(self._file, made)

    def keep_ballast(self, max_size: int) -> None:
        if max_size < SMALLEST_CAP_WITH_BALLAST:
            self.give_up_ballast()
        else:
            with contextlib.suppress(OSError):
                os.posix_fallocate(self._file, 0, BALLAST)

    def give_up_ballast(self) -> bool:
        if had := self._size > 1:
            os.ftruncate(self._file, 1)
        return had

    def close(self) -> None:
        os.close(self._file)

    @property
    def _size(self) -> int:
        return os.fstat(self._file).st_size
