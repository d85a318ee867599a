"""What a gateway and the collector say to each other about records. No I/O.

Either side may gain fields in a later release, which the other ignores.
"""

import base64
import itertools
import zlib
from collections.abc import Iterable
from typing import Annotated, Self

from pydantic import BaseModel, ConfigDict, Field, model_validator

CHECK, RECEIPT = "check", "receipt"
"""The last level of their topics, under `gateway/ID/`."""
COLLECTING = "gateway/collecting"
"""The collector says here that it has connected, so that gateways ask again at once."""

SPAN_LIMIT = 20_000  # records that one check may ask about
LOST_SPANS = 20  # in one check; the last of them covers all the rest
SIZE_LIMIT = 65_536  # bytes of either message

Seq = Annotated[int, Field(ge=0, le=2**53)]
Span = tuple[Seq, Seq]
"""The first and the last seq."""


class _Message(BaseModel):
    model_config = ConfigDict(frozen=True, defer_build=True)

    ask: str = Field(pattern=r"^[A-Za-z0-9]{1,32}$")
    """Ties a receipt to its check."""

    def encode(self) -> bytes:
        return self.model_dump_json(exclude_defaults=True).encode()


class Check(_Message):
    """Asks which records from `first` to `last` the office lacks. By default, about none."""

    spool: str = Field(default="", pattern=r"^[A-Za-z0-9]{0,32}$")
    """The tag in their ids. With none, the gateway only tries the topic, and wants no answer."""
    first: Seq = 1
    last: Seq = 0
    confirmed: Seq = 0
    """Up to here, the office has all that the gateway meant it to have and can still send."""
    lost: tuple[Span, ...] = Field(default=(), max_length=LOST_SPANS)
    """Sent, found missing, and still to go again. It replaces the last check's."""
    gone: Span | None = None
    """Some of these left the spool before the office had confirmed them."""

    @model_validator(mode="after")
    def _within_limit(self) -> Self:
        if self.last - self.first >= SPAN_LIMIT:
            raise ValueError(f"it asks about more than {SPAN_LIMIT} records")
        return self


class Receipt(_Message):
    missing: str = ""
    """From the check's `first`, the lengths of the runs that the office has and lacks, in turn.

    They are joined by commas, deflated and in base64, since thinning leaves very many, all alike.
    """

    @classmethod
    def answering(cls, check: Check, missing: Iterable[Span]) -> Self:
        """`missing` are in order, and within the check's span."""
        edges = [check.first, *(edge for first, last in missing for edge in (first, last + 1))]
        text = ",".join(str(b - a) for a, b in itertools.pairwise(edges))
        packed = zlib.compress(text.encode(), wbits=-zlib.MAX_WBITS) if text else b""
        return cls(ask=check.ask, missing=base64.b64encode(packed).decode())

    def spans(self, check: Check) -> list[Span]:
        """What is missing. Raises ValueError if it makes no sense as an answer to that check."""
        if not self.missing:
            return []
        inflater = zlib.decompressobj(-zlib.MAX_WBITS)
        try:
            text = inflater.decompress(
                base64.b64decode(self.missing, validate=True), 4 * SPAN_LIMIT
            )
        except zlib.error as error:
            raise ValueError(str(error)) from None
        lengths = [int(length) for length in text.split(b",")]
        edges = list(itertools.accumulate(lengths, initial=check.first))
        if not inflater.eof or min(lengths) < 0 or edges[-1] > check.last + 1:
            raise ValueError("it does not fit the span that was asked about")
        return [(a, b - 1) for a, b in zip(edges[1::2], edges[2::2], strict=True) if a < b]
