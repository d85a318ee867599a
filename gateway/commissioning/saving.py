"""Puts a configuration in place: only if it is valid, and over another only on request."""

import contextlib
import os
import shutil
import tempfile
from collections.abc import Iterator
from pathlib import Path

from gateway.commissioning.machine import real
from gateway.config import load
from gateway.errors import GatewayError, InputError


def require_room(path: Path, replace: bool) -> None:
    """Raise now what `save` would raise after a scan."""
    with _writing(path):
        if os.path.lexists(path) and not replace:
            raise FileExistsError
        if path.exists() and not path.is_file():
            raise InputError(f"{path} is not a file; name one, such as gateway.yaml")
        tempfile.TemporaryFile(dir=real(path).parent).close()


def check(text: str, name: str) -> list[str]:
    """Load the text as the daemon would, and return its warnings."""
    with tempfile.TemporaryDirectory() as folder:
        trial = Path(folder) / "gateway.yaml"
        trial.write_text(text)
        try:
            return [each.replace(str(trial), name) for each in load(trial).warnings]
        except InputError as error:
            mistakes = str(error).replace(f"{trial}, ", "")
            raise GatewayError(f"nothing was written, as it is not valid:\n{mistakes}") from None


def save(text: str, path: Path, replace: bool) -> None:
    with _writing(path):
        if replace and path.exists():
            _replace(real(path), text)
        else:
            _create(real(path) if replace else path, text)


def _create(path: Path, text: str) -> None:
    with path.open("x") as file:
        try:
            file.write(text)
            file.flush()
            os.fsync(file.fileno())  # the ignition may go off next
        except OSError:
            path.unlink()
            raise


def _replace(path: Path, text: str) -> None:
    """The new file gets the old one's owner and mode, so that the service can still read it."""
    with tempfile.TemporaryDirectory(dir=path.parent, prefix=".init-") as folder:
        new, old = Path(folder) / path.name, path.stat()
        _create(new, text)
        shutil.copymode(path, new)
        with contextlib.suppress(PermissionError):
            os.chown(new, old.st_uid, old.st_gid)
        new.replace(path)


@contextlib.contextmanager
def _writing(path: Path) -> Iterator[None]:
    try:
        yield
    except FileExistsError:
        raise InputError(
            f"{path} exists; add --force to replace it, or name another file with -c"
        ) from None
    except OSError as error:
        raise InputError(f"cannot write {path}: {error.strerror}") from error
