"""Options and output that several commands share."""

import contextlib
import textwrap
from collections.abc import Callable
from datetime import UTC, datetime, timedelta, tzinfo
from pathlib import Path
from typing import Any, Literal, TypeVar, get_args, get_origin

import click
from pydantic import SecretStr
from pydantic.fields import FieldInfo

from gateway.errors import InputError
from gateway.settings import Settings
from gateway.settings.values import parse_zone
from gateway.units import format_duration, parse_duration

C = TypeVar("C", bound=Callable[..., Any])
T = TypeVar("T")

PATH = click.Path(path_type=Path, readable=False)


def config_option(required: bool = True) -> Callable[[C], C]:
    return click.option(
        "-c",
        "--config",
        "config_path",
        type=PATH,
        metavar="FILE",
        envvar="GATEWAY_CONFIG",
        show_envvar=True,
        required=required,
        help="The configuration file.",
    )


def time_span(text: str) -> float:
    """The type of an option such as `--duration 30s`."""
    return _parsed(parse_duration, text)


def time_zone(text: str) -> tzinfo:
    """The type of an option such as `--timezone Europe/Oslo`."""
    return _parsed(parse_zone, text)


def _parsed(parse: Callable[[str], T], text: str) -> T:
    try:
        return parse(text)
    except ValueError as error:
        raise click.BadParameter(str(error)) from error


since_option = click.option(
    "--since", metavar="TIME", help="Such as 2027-01-15T06:00, or 2h for two hours ago."
)
until_option = click.option("--until", metavar="TIME", help="Up to but not including this time.")


def parse_time(text: str | None, zone: tzinfo) -> datetime | None:
    if text is None:
        return None
    with contextlib.suppress(ValueError, OverflowError):
        return datetime.now(UTC) - timedelta(seconds=parse_duration(text))
    try:
        time = datetime.fromisoformat(text.strip())
        return (time if time.tzinfo else time.replace(tzinfo=zone)).astimezone(UTC)
    except (ValueError, OverflowError):
        raise InputError(
            f"{text!r} is not a time; write 2027-01-15, 2027-01-15T06:00 or a duration such as 2h"
        ) from None


def describe_fields(model: type[Settings], indent: str = "  ") -> list[str]:
    """Help for the `key=value` words that a model takes."""
    lines = []
    for name, field in model.model_fields.items():
        choices = get_args(field.annotation) if get_origin(field.annotation) is Literal else ()
        about = " ".join((field.description or "").split())
        notes = [about and about.rstrip(".") + ".", _limits(field), _default(field)]
        head = f"{name}={'|'.join(choices) or '...'}"
        if field.annotation is SecretStr:
            head, notes = f"{name}=(asked for)", [notes[0], "Not taken on the command line."]
        lines += textwrap.wrap(
            f"{head:<18} {' '.join(filter(None, notes))}",
            width=96,
            initial_indent=indent,
            subsequent_indent=indent + " " * 19,
        )
    return lines


def _limits(field: FieldInfo) -> str:
    bounds = [
        getattr(each, side)
        for side in ("ge", "le")
        for each in field.metadata
        if hasattr(each, side)
    ]
    return "{} to {}.".format(*bounds) if len(bounds) == 2 else ""


def _default(field: FieldInfo) -> str:
    default = field.default
    if field.is_required():
        return "Required."
    if default in (None, (), 0) and default is not False:
        return ""
    if isinstance(default, float) and not any(hasattr(each, "ge") for each in field.metadata):
        default = format_duration(default)
    elif isinstance(default, tuple):
        default = ",".join(map(str, default))
    elif isinstance(default, bytes):
        default = default.hex().upper()
    return f"Default: {str(default).lower() if isinstance(default, bool) else default}."
