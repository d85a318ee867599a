"""A pydantic model whose every complaint says what to write instead.

Each block rewrites the errors about its own keys, since only it knows their names and examples.
Errors from the blocks inside it arrive rewritten already and pass through.
"""

import difflib
from collections.abc import Callable, Hashable, Iterable, Iterator, Mapping
from typing import Any, NamedTuple, Self, TypeVar

from pydantic import BaseModel, ConfigDict, ValidationError, model_validator
from pydantic_core import ErrorDetails, InitErrorDetails, PydanticCustomError

from gateway.errors import InputError

Key = tuple[str | int, ...]
"""The way to a value, such as ("devices", "lanes", "detectors", 0)."""

_EXPLAINED = "explained"
_EXPECTED = {
    "bool": "true or false",
    "float": "a number, with a point for decimals",
    "finite": "a finite number",
    "int": "a whole number",
    "string": "one plain value",
    "list": "a list, such as [first, second]",
    "tuple": "a list, such as [first, second]",
    "dict": "a block of `key: value` lines",
    "model": "a block of `key: value` lines",
}
_BOUNDS = {"ge": "at least", "gt": "more than", "le": "at most", "lt": "less than"}


class Finding(NamedTuple):
    """A mistake or a warning about one key."""

    key: Key
    text: str

    @property
    def dotted_key(self) -> str:
        parts = (f"[{part}]" if isinstance(part, int) else f".{part}" for part in self.key)
        return "".join(parts).removeprefix(".")


class Settings(BaseModel):
    model_config = ConfigDict(
        frozen=True,
        extra="forbid",
        allow_inf_nan=False,
        str_strip_whitespace=True,
        use_attribute_docstrings=True,
        defer_build=True,
    )

    def mistakes(self) -> Iterable[Finding]:
        """Override to refuse values that are valid alone but not together."""
        return ()

    def warnings(self) -> Iterable[Finding]:
        """Override to point out what is allowed but probably unwise."""
        return ()

    @staticmethod
    def repeats(key: str, what: str, values: Iterable[Hashable]) -> Iterator[Finding]:
        """A finding for each item of the list at `key` that repeats an earlier one."""
        seen = set()
        for index, value in enumerate(values):
            if value in seen:
                yield Finding((key, index), f"{what} {value} is listed twice; remove or change one")
            seen.add(value)

    @model_validator(mode="wrap")
    @classmethod
    def _explain(cls, typed: Any, validate: Callable[[Any], Self]) -> Self:
        try:
            settings = validate(typed)
        except ValidationError as error:
            findings = [Finding(each["loc"], cls._remedy(each)) for each in error.errors()]
        else:
            findings = list(settings.mistakes())
            if not findings:
                return settings
        raise as_validation_error(findings)

    @classmethod
    def _remedy(cls, error: ErrorDetails) -> str:
        kind, context, typed = error["type"], error.get("ctx", {}), error["input"]
        key = str(error["loc"][0]) if error["loc"] else ""
        field = cls.model_fields.get(key)
        example = f"`{key}: {field.examples[0]}`" if field and field.examples else ""
        if kind == _EXPLAINED:
            return error["msg"]
        if kind == "value_error":
            return str(context["error"])
        if kind == "extra_forbidden":
            return f"unknown key; {suggest(key, cls.model_fields)}"
        if kind == "missing":
            return f"missing; add {example or 'it'}"
        if kind == "literal_error":
            return f"{typed!r} is not a choice; write {context['expected']}"
        if kind in ("too_short", "string_too_short"):
            return f"empty; write {example or 'a value'}"
        if kind in ("too_long", "string_too_long"):
            return f"too long; the limit is {context['max_length']}"
        for bound, words in _BOUNDS.items():
            if bound in context:
                return f"{typed} is out of range; write {words} {context[bound]:g}"
        expected = _EXPECTED.get(kind.partition("_")[0])
        if expected is None:
            return error["msg"]
        found = "empty" if typed is None else f"{typed!r:.60} does not fit here"
        return f"{found}; write {example or expected}"


S = TypeVar("S", bound=Settings)


def suggest(typed: str, known: Iterable[str]) -> str:
    """What to write in place of an unknown name."""
    names = {name.lower(): name for name in known}
    if close := difflib.get_close_matches(typed.lower(), names, n=1, cutoff=0.7):
        return f"did you mean `{names[close[0]]}`?"
    return f"write one of: {', '.join(names.values())}" if names else "none is taken here"


def as_validation_error(findings: Iterable[Finding]) -> ValidationError:
    """For a validator to raise: pydantic puts the way to the validator before each key."""
    details = [
        InitErrorDetails(
            type=PydanticCustomError(_EXPLAINED, "{text}", {"text": text}), loc=key, input=None
        )
        for key, text in findings
    ]
    return ValidationError.from_exception_data("settings", details)


def findings_of(error: ValidationError) -> list[Finding]:
    return [
        Finding(tuple(part for part in each["loc"] if part != "[key]"), each["msg"])
        for each in error.errors()
    ]


def split_pairs(pairs: Iterable[str]) -> dict[str, str]:
    """A command line's `key=value` words."""
    typed: dict[str, str] = {}
    for number, pair in enumerate(pairs, 1):
        key, equals, value = pair.partition("=")
        if not equals:  # not echoed: it may be a secret that has lost its key
            raise InputError(f"setting {number} has no `=`; write key=value")
        if key in typed:
            raise InputError(f"{key}: given twice; keep one")
        typed[key] = value
    return typed


def validated(model: type[S], typed: Mapping[str, Any]) -> S:
    """Settings that come from no file. Mistakes raise InputError, one to a line."""
    try:
        return model.model_validate(typed)
    except ValidationError as error:
        lines = (f"{each.dotted_key}: {each.text}" for each in findings_of(error))
        raise InputError("\n".join(line.removeprefix(": ") for line in lines)) from None
