"""Values that may be secret: taken from the environment or a file, and never repeated in an error.

With `secrets` false in the validation context they are not looked for, since a person who only
reads the spool or asks for status seldom has the daemon's environment.
"""

import os
import re
from pathlib import Path
from typing import Annotated

from pydantic import BeforeValidator, PlainValidator, SecretStr, ValidationInfo

from gateway.errors import InputError
from gateway.settings.values import TEXT, resolve_path
from gateway.textfile import read_text

FILE_LIMIT = 16_000  # bytes
_VARIABLE = re.compile(r"\$\{([A-Za-z_][A-Za-z0-9_]*)\}")


class Unexpanded(SecretStr):
    """Still holds a `${NAME}`, because secrets are not being looked for."""


def wanted(info: ValidationInfo) -> bool:
    return bool((info.context or {}).get("secrets", True))


def expand(typed: object, info: ValidationInfo) -> str:
    """Text with each `${NAME}` replaced from the environment."""

    def value(variable: re.Match[str]) -> str:
        if not os.environ.get(variable[1]):
            raise ValueError(
                f"the environment variable {variable[1]} is not set; "
                "set it, or check the file with --no-secrets"
            )
        return os.environ[variable[1]]

    if not isinstance(typed, str) or not typed:
        raise ValueError('write one value in quotes, such as "${NAME}"')
    if "${" in _VARIABLE.sub(" ", typed):
        raise ValueError(
            "write a variable as ${NAME}, in letters, digits and _, without a default; "
            "a value that itself holds ${ must come from a variable or a file"
        )
    return _one_line(_VARIABLE.sub(value, typed)) if wanted(info) else typed


def _secret(typed: object, info: ValidationInfo) -> SecretStr:
    text = expand(typed, info)
    return Unexpanded(text) if not wanted(info) and _VARIABLE.search(text) else SecretStr(text)


def _one_line(text: str) -> str:
    if not text.isprintable():
        raise ValueError("the value has a line break or another control character; remove it")
    return text


def _from_file(typed: object, info: ValidationInfo) -> SecretStr:
    path = _path(typed, info)
    try:
        text = read_text(path, FILE_LIMIT).strip() if wanted(info) else "unread"
    except InputError as error:
        raise ValueError(str(error)) from None
    if not text:
        raise ValueError(f"{path} is empty")
    return SecretStr(_one_line(text))


def _path(typed: object, info: ValidationInfo) -> Path:
    return resolve_path(expand(typed, info), info)


Expanded = Annotated[str, BeforeValidator(expand)]
ExpandedPath = Annotated[Path, BeforeValidator(_path)]
Secret = Annotated[SecretStr, PlainValidator(_secret), TEXT]
SecretFile = Annotated[SecretStr, PlainValidator(_from_file), TEXT]
