"""Joins a receiver's sentences into fixes. No I/O and no clock.

A receiver works out where it is once an epoch, and says so in several sentences, in any order.
An epoch ends when the time of day changes, or a talker repeats a type.

RMC gives the fix, since it alone has position, speed, course and date together. GGA, GNS or GLL
stands in when it comes twice with no RMC between, and borrows the speed and date that were last
heard. A date is moved by the difference between the two times of day, so that midnight cannot be
joined to the wrong day.
"""

import contextlib
from datetime import datetime, timedelta
from typing import Generic, TypeVar

from gateway.position import sentences
from gateway.position.events import Fix, NoFix
from gateway.position.lateness import seconds_between
from gateway.position.sentences import Sentence

T = TypeVar("T")

MOTION_LIFE = 2.5  # seconds; bridges one lost RMC, and after more a bend makes the course a guess
QUALITY_LIFE = 5.5  # some receivers send GGA only every fifth second
DATE_LIFE = 65.0  # and ZDA only once a minute
PAUSE = 0.06  # seconds of silence before a receiver's burst; adapters hold bytes for up to 0.04
LONGEST_LEAD = 0.9  # seconds for which sentences without a position may lead an epoch
SOURCES = 32  # talkers and types that are told apart


class Recent(Generic[T]):
    """A value that is good for a while."""

    def __init__(self, life: float) -> None:
        self._life = life
        self._value: T | None = None
        self._at = 0.0

    def note(self, value: T | None, now: float) -> None:
        self._value, self._at = value, now

    def get(self, now: float) -> T | None:
        return self._value if abs(now - self._at) <= self._life else None


class FixReader:
    def __init__(self, bytes_per_second: float = 960) -> None:
        self.second: float | None = None
        """The current epoch's time of day."""
        self.began = 0.0
        """When its first sentence arrived."""
        self._byte_time = 1 / bytes_per_second
        self._heard_at = self._burst_at = -LONGEST_LEAD - 1
        self._lead = 0.0
        """Seconds for which sentences without a position led this epoch."""
        self._elapsed = 0.0
        """By the receiver's clock, for a caller that has none."""
        self._epoch = self._fix_epoch = 0
        self._fix_source: str | None = None
        """The talker and type that gave the last fix, unless that has been lost."""
        self._lost = False
        self._in_epoch: set[str] = set()
        self._since_rmc: set[str] | None = None
        self._reckoning_in: int | None = None
        """The epoch of the last GGA or GNS, if it was estimated."""
        self._motion = Recent[dict[str, float | None]](MOTION_LIFE)
        self._quality = Recent[dict[str, float | None]](QUALITY_LIFE)
        self._date = Recent[tuple[datetime, float]](DATE_LIFE)

    def read(self, sentence: str, at: float | None = None) -> Fix | NoFix | None:
        """None for a sentence that says nothing new. Nonsense raises ValueError."""
        if at is not None:
            if at - self._heard_at > (len(sentence) + 2) * self._byte_time + PAUSE:
                self._burst_at = at
            self._heard_at = at
        said, source = sentences.parse(sentence), sentence[1:6]
        if said is None:
            return None
        if said.validity is not None:
            self._follow_epochs(said.second, source, at or 0.0)
        now = self._elapsed if at is None else at
        said = self._with_reckoning(said)
        if said.validity != "void":
            self._remember(said, now)
        if said.validity is None or not self._speaks_for_the_epoch(said, source):
            return None
        if said.validity == "void" or said.point is None:
            return self._void(source, now)
        self._fix_source, self._fix_epoch, self._lost = source, self._epoch, False
        details: dict[str, object] = {
            "lat": said.point[0],
            "lon": said.point[1],
            "estimated": said.validity == "estimated",
            "receiver_time": said.time or self._borrowed_time(said.second, now),
            **(self._motion.get(now) or {}),
            **(self._quality.get(now) or {}),
        }
        return Fix.model_validate(details)

    def _follow_epochs(self, second: float | None, source: str, at: float) -> None:
        repeated = source in self._in_epoch or len(self._in_epoch) >= SOURCES
        if repeated or second != self.second or not self._epoch:
            if second is not None and self.second is not None:
                self._elapsed += seconds_between(self.second, second)
            self._epoch, self.second, self._in_epoch = self._epoch + 1, second, set()
            lead = at - self._burst_at if at - self._burst_at <= LONGEST_LEAD else 0.0
            # A lost sentence looks like a pause too, so a lead counts only if it is usual.
            self.began, self._lead = at - min(lead, self._lead), lead
        self._in_epoch.add(source)
        self._burst_at = -LONGEST_LEAD - 1  # a burst that held this sentence leads no other epoch

    def _with_reckoning(self, said: Sentence) -> Sentence:
        """Lets GGA or GNS say what an RMC or a GLL does not: that the fix is estimated."""
        if said.quality is not None:
            self._reckoning_in = self._epoch if said.validity == "estimated" else None
        elif said.point and self._reckoning_in is not None:
            epochs_ago = self._epoch - self._reckoning_in
            if (not said.has_mode and epochs_ago <= 1) or (said.validity, epochs_ago) == ("fix", 0):
                return said._replace(validity="estimated")
        return said

    def _remember(self, said: Sentence, now: float) -> None:
        if said.motion or said.kind == "VTG":
            self._motion.note(said.motion, now)
        if said.quality:
            self._quality.note(said.quality, now)
        # Without a fix, ZDA gives whatever date the receiver woke up with.
        if said.time and said.second is not None and (said.validity or not self._lost):
            self._date.note((said.time, said.second), now)

    def _speaks_for_the_epoch(self, said: Sentence, source: str) -> bool:
        if said.kind == "RMC":
            self._since_rmc = set()
            return True
        if self._since_rmc is not None and source not in self._since_rmc:
            if len(self._since_rmc) < SOURCES:
                self._since_rmc.add(source)
            return False
        return self._fix_epoch != self._epoch

    def _void(self, source: str, now: float) -> NoFix | None:
        """One constellation's talker may have no fix while another's has."""
        if self._fix_source not in (None, source) and self._epoch - self._fix_epoch <= 1:
            return None
        self._fix_source, self._lost = None, True
        for recent in (self._motion, self._quality, self._date):
            recent.note(None, now)
        return NoFix()

    def _borrowed_time(self, second: float | None, now: float) -> datetime | None:
        if second is not None and (dated := self._date.get(now)):
            since = seconds_between(dated[1], second)
            if abs(since) <= DATE_LIFE:
                with contextlib.suppress(OverflowError):
                    return dated[0] + timedelta(seconds=since)
        return None
