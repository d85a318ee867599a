"""What traffic detectors report."""

from typing import Literal

from gateway.records import Alarm, Event, Timestamp

Trigger = Literal["wrong_way", "queue", "command"]


class AtDetector(Event):
    address: int
    name: str | None = None

    @property
    def detector(self) -> str:
        return self.name or f"detector {self.address}"


class Vehicle(AtDetector):
    type = "adec.vehicle"

    counter: int
    speed_kmh: int
    class_code: int
    class_name: str | None
    occupancy_s: float
    gap_s: float
    length_m: float | None
    lane_position: str | int | None
    stamp_s: float | None
    passed_at: Timestamp | None = None
    """When it left the detector's view; the record's own time is when the gateway heard of it."""
    timing: Literal["stamp", "gap", "poll"] | None = None
    """What `passed_at` rests on."""

    @property
    def headline(self) -> str:
        kind = (self.class_name or f"class {self.class_code}").replace("_", " ")
        return f"{kind} at {self.speed_kmh} km/h, {self.detector}"


class Missed(AtDetector):
    """Vehicles that the detector counted, and whose data never reached the gateway."""

    type = "adec.missed"

    count: int
    uncertain: bool = False
    """The count holds only if the detector is the same one, and that could not be made sure."""


class Restart(AtDetector):
    """The lifetime counter went back, or further ahead than any traffic could take it.

    The detector has restarted or is another one. What passed unseen before cannot be known.
    """

    type = "adec.restart"

    previous_counter: int
    counter: int


class Unknown(AtDetector):
    """A reply with a good checksum and a size that fits no number of vehicles."""

    type = "adec.raw"

    hex: str


class Status(AtDetector):
    type = "adec.status"

    code: int
    flags: list[str]


class WrongWay(AtDetector, Alarm):
    type = "adec.wrong_way"

    incident: str | None = None
    """Also in the record of its picture."""
    late: bool | None = None
    """It was found after a time without polls, and may have happened at any moment of that."""

    @property
    def headline(self) -> str:
        return f"WRONG-WAY DRIVER at {self.detector}"


class Queue(AtDetector):
    type = "adec.queue"

    state: Literal["start", "end"]
    duration_s: float | None = None
    incident: str | None = None
    late: bool | None = None
    """As for a wrong-way driver."""


class Presence(AtDetector):
    type = "adec.detector"

    answering: bool


class Summary(AtDetector):
    type = "adec.summary"

    start: Timestamp
    duration_s: float
    count: int
    missed: int
    flow_per_h: int
    """Counting the missed ones. What may have passed outside the interval is in none of these."""
    mean_speed_kmh: float | None
    occupancy_pct: float
    classes: dict[str, int]
    incomplete: bool


class Picture(AtDetector):
    type = "adec.picture"
    current = True

    trigger: Trigger
    incident: str
    delay_s: float
    """From the trigger until the gateway turned to the camera."""
    size: int
    sha256: str
    jpeg_base64: str


class PictureFailed(AtDetector):
    type = "adec.picture_failed"

    trigger: Trigger
    incident: str
    reason: str
