"""The block of the configuration for one bus of detectors."""

import math
from collections.abc import Iterator
from typing import Annotated, Literal

from pydantic import Field

from gateway.devices.adec.traffic import Model
from gateway.devices.base import DeviceSettings, Roadside
from gateway.links.address import Parity, TcpPort
from gateway.settings import AnyCase, Duration, Finding, Integer, Listed, Size, duration_between
from gateway.units import format_duration

FRAME_GAP_BITS = 33
_POLL_BYTES = 5 + 24  # a request, and a reply with one vehicle of the longest kind
_TURNAROUND = 0.0133  # the latest that a detector may answer (4.1)
_BUFFER_TIME = 2.5  # seconds in which close traffic can fill a detector's four places
_LEEWAY = 1.5  # seconds by which a commit or a retry may hold up a poll
_REQUESTS_TO_WAKE = 9  # a status request, six polls, a reset and one more poll

Address = Annotated[Integer, Field(ge=0, le=255)]
Triggers = Annotated[tuple[Annotated[Literal["wrong_way", "queue"], AnyCase], ...], Listed]


class DetectorSettings(Roadside):
    address: Address = Field(examples=[1])
    model: Annotated[Model, AnyCase] = Field(examples=["tdc3-8"])
    pictures: Triggers | None = None
    """What makes a TDC4 take a picture; by default both."""

    @property
    def has_camera(self) -> bool:
        return self.model.startswith("tdc4")

    def takes_picture_on(self, trigger: str) -> bool:
        return self.has_camera and (self.pictures is None or trigger in self.pictures)

    def mistakes(self) -> Iterator[Finding]:
        if self.pictures and not self.has_camera:
            yield Finding(("pictures",), f"a {self.model} has no camera; remove this key")


class AdecSettings(DeviceSettings):
    pushable = "poll", "summary"

    parity: Parity = "even"
    detectors: tuple[DetectorSettings, ...] = Field(examples=["[{address: 1, model: tdc3-8}]"])
    poll: Annotated[Duration, duration_between(0.01, 60)] = 0.5
    reply_timeout: Annotated[Duration, duration_between(0.02, 10)] = 0.25
    """The specification allows 13 ms; adapters and terminal servers add far more."""
    summary: Annotated[Duration, duration_between(1, 86_400)] | None = 60.0
    clear_wrong_way: bool = True
    """Clear the flag once the alarm is stored, so that the next driver raises it anew."""
    max_picture: Size = 500_000

    @property
    def frame_gap(self) -> float:
        return FRAME_GAP_BITS / self.baud

    @property
    def usual_silence(self) -> float:
        return max(15.0, 3 * self.poll, self._waking_time)

    @property
    def longest_wait(self) -> float:
        """Between two polls of a detector that is being watched, if some replies are lost."""
        return self.poll + _LEEWAY + self.reply_timeout * (len(self.detectors) + 2)

    @property
    def _waking_time(self) -> float:
        """Until a bus on which every detector needs a reset first answers."""
        return 3 * self.poll + _REQUESTS_TO_WAKE * self.reply_timeout * len(self.detectors)

    def mistakes(self) -> Iterator[Finding]:
        if not self.detectors:
            yield Finding(("detectors",), "empty; write `detectors: [{address: 1, model: tdc3-8}]`")
        yield from self.repeats("detectors", "address", (each.address for each in self.detectors))
        if not 1000 <= self.max_picture <= 4_000_000:  # 65,536 packets of 64 bytes
            yield Finding(("max_picture",), "out of range; write a size from 1kB to 4MB")

    def warnings(self) -> Iterator[Finding]:
        yield from super().warnings()
        if isinstance(self.port, TcpPort) and (self.silence or math.inf) < self._waking_time:
            yield Finding(
                ("silence",),
                "the connection would be given up before silent detectors are reset; "
                f"write at least {math.ceil(self._waking_time)}s",
            )
        each = _POLL_BYTES / self.bytes_per_second + _TURNAROUND + self.frame_gap
        cycle = each * len(self.detectors)
        if cycle > self.poll:
            yield Finding(
                ("poll",),
                f"too many detectors for a poll every {format_duration(self.poll)}: in heavy "
                f"traffic {len(self.detectors)} take {cycle * 1000:.0f}ms; "
                "write a longer interval or split the bus",
            )
        if max(cycle, self.poll) > _BUFFER_TIME:
            text = (
                f"a detector holds four vehicles, which can pass in {_BUFFER_TIME:g}s; poll faster"
            )
            yield Finding(("poll",), text)
