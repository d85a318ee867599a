"""What the office and a gateway say to each other, as JSON under `gateway/ID/`."""

from typing import Annotated, Any, Literal

from pydantic import AwareDatetime, BaseModel, Field
from pydantic_core import from_json

from gateway.errors import InputError
from gateway.settings import Name, Settings

STATUS, COMMANDS, RESULTS = "status", "commands", "results"
DESIRED, REPORTED = "config/desired", "config/reported"

SIZE_LIMIT = 65_536  # bytes of a message to a gateway
LONGEST_LIFE = 3600  # seconds from now to a command's expiry

Outcome = Literal["done", "failed", "refused"]
Short = Annotated[str, Field(min_length=1, max_length=100)]


def topic(gateway: str, leaf: str) -> str:
    return f"gateway/{gateway}/{leaf}"


def parse(payload: bytes) -> dict[str, Any]:
    """Every scalar becomes text, as from YAML, so that a bare 500 is no duration here either."""
    if len(payload) > SIZE_LIMIT:
        raise InputError(f"the message is over the limit of {SIZE_LIMIT} bytes")
    try:
        typed = from_json(payload, allow_inf_nan=False)
    except ValueError as error:
        raise InputError(f"the message is not JSON: {error}") from None
    if not isinstance(typed, dict):
        raise InputError("the message is not a JSON object")
    return {key: _as_text(value) for key, value in typed.items()}


def _as_text(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _as_text(each) for key, each in value.items()}
    if isinstance(value, list):
        return [_as_text(each) for each in value]
    return value if value is None or isinstance(value, str) else str(value).lower()


class Order(Settings):
    """A device command from the office."""

    id: Name
    expires: AwareDatetime = Field(examples=["2027-01-15T06:00:00Z"])
    device: Name
    command: Short
    arguments: dict[str, str] = Field(default_factory=dict)
    by: Short = "office"


# What a gateway sends may gain fields in a later release, which an office must put up with.


class Presence(BaseModel):
    """Of the status, all that matters here."""

    state: str
    accepts_configuration: bool | None = None
    """Newer than the report, which stays retained when `remote` is taken out of the file."""


class Result(BaseModel):
    id: str | None
    outcome: Outcome
    answer: dict[str, Any] | None = None
    error: str | None = None


class Refusal(BaseModel):
    digest: str
    revision: str | None
    reason: str


class Report(BaseModel):
    """The vehicle configuration in force. With no revision, that is the local file alone."""

    accepts: bool
    revision: str | None = None
    digest: str | None = None
    library_revision: str | None = None
    refused: Refusal | None = None
    granted: dict[str, list[dict[str, Any]] | None] = Field(default_factory=dict)
    """For each spreader, what became of its parameters; None until it has answered."""
