"""From a file to a Config, or to a list of mistakes with their lines."""

import contextlib
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any, TypeVar

from pydantic import ValidationError

from gateway.config.model import Config
from gateway.errors import InputError
from gateway.settings import Finding, Key, Settings, findings_of
from gateway.settings.document import Document

S = TypeVar("S", bound=Settings)

MOST_MISTAKES = 50
_DISPENSABLE = ("devices", "position", "uplinks", "web", "remote")


class ConfigError(InputError):
    """The message has one line for each mistake."""


@dataclass(frozen=True)
class ConfigFile:
    config: Config
    warnings: list[str]


def load(path: Path, secrets: bool = True) -> ConfigFile:
    """Without `secrets`, variables and files that only the daemon may have are not looked for."""
    return ConfigFile(*read(path, Config, "`id`, `spool` and one device", secrets))


def load_despite_mistakes(path: Path) -> ConfigFile:
    """For a command that only reaches the daemon or its spool, while the file is being edited.

    Wrong keys of devices and the like are left out, and their mistakes are the only warnings.
    """
    try:
        return ConfigFile(load(path, secrets=False).config, [])
    except ConfigError as error:
        with contextlib.suppress(InputError):
            if config := _remains(Document(path)):
                return ConfigFile(config, str(error).split("\n"))
        raise


class _Remains(Config):
    def mistakes(self) -> Iterator[Finding]:
        return iter(())


def _remains(document: Document) -> Config | None:
    context = {"folder": document.path.parent, "secrets": False}
    for _ in range(MOST_MISTAKES):
        try:
            return _Remains.model_validate(document.data, context=context)
        except ValidationError as error:
            key = findings_of(error)[0].key
        if not (key and key[0] in _DISPENSABLE and _remove(document.data, key)):
            break
    return None


def _remove(data: Any, key: Key) -> bool:
    """Take out a value, or if it is not there, the nearest block around it."""
    first, rest = key[0], key[1:]
    try:
        value = data[first]
    except (LookupError, TypeError):
        return False
    if not (rest and isinstance(value, dict | list) and _remove(value, rest)):
        del data[first]
    return True


def read(path: Path, model: type[S], needs: str, secrets: bool = True) -> tuple[S, list[str]]:
    """Any file of settings, and its warnings."""
    try:
        document = Document(path)
    except InputError as error:
        raise ConfigError(str(error)) from error
    if document.data is None:
        raise ConfigError(f"{path} is empty; it needs at least {needs}")
    try:
        context = {"folder": path.parent, "secrets": secrets}
        settings = model.model_validate(document.data, context=context)
    except ValidationError as error:
        raise ConfigError("\n".join(_explain(document, findings_of(error)))) from None
    return settings, _explain(document, settings.warnings())


def _explain(document: Document, findings: Iterable[Finding]) -> list[str]:
    return [
        f"{document.path}, line {document.line_of(each.key)}: "
        + (f"{each.dotted_key}: {each.text}" if each.key else each.text)
        for each in sorted(findings, key=lambda each: document.line_of(each.key))
    ]
