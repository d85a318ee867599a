"""From a file to a Config, or to a list of mistakes with their lines."""

from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path
from typing import TypeVar

from pydantic import ValidationError

from gateway.config.model import Config
from gateway.errors import InputError
from gateway.settings import Finding, Settings, findings_of
from gateway.settings.document import Document

S = TypeVar("S", bound=Settings)


class ConfigError(InputError):
    """The message has one line for each mistake."""


@dataclass(frozen=True)
class ConfigFile:
    config: Config
    warnings: list[str]


def load(path: Path, secrets: bool = True) -> ConfigFile:
    """Without `secrets`, variables and files that only the daemon may have are not looked for."""
    return ConfigFile(*read(path, Config, "`id`, `spool` and one device", secrets))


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
