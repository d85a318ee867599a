"""How far the truck drove in a range, and between which bounds that lies."""

import math

from gateway.position.settings import TrackSettings
from gateway.reports.shift.span import Span
from gateway.timeline import Row
from gateway.work.track import FASTEST, JUMP, Leg, Track, is_fix, point_of

__all__ = ["FASTEST", "JUMP", "Leg", "Odometer", "point_of"]

TOP_SPEED = 35.0  # m/s; no truck is faster while nobody watches


class Odometer:
    def __init__(self, track: TrackSettings, span: Span | None = None) -> None:
        self.fixes = 0
        self.metres = self.moving_s = self.unseen_metres = 0.0
        self.least = 0.0
        """Of the metres, those that surely lie within the range."""
        self._tracked_s = self._wandered = 0.0
        self._span = span or Span()
        self._track = Track(track)

    @property
    def untracked_s(self) -> float | None:
        """The time in the range that no leg covers, if its length is known."""
        span = self._span
        if span.blurred or (span.last and span.last.dated == "after"):
            return None
        return max(0.0, span.ends - span.begins - self._tracked_s)

    @property
    def most(self) -> float | None:
        untracked = self.untracked_s
        return None if untracked is None else self.metres + self._wandered + TOP_SPEED * untracked

    def travel(self, leg: Leg) -> float:
        """Returns the share of its length that lies within the range."""
        span, start, end = self._span, leg.start.when, leg.end.when
        if leg.broken:
            share = span.share(end, end)
            self.unseen_metres += share * leg.metres
            return share
        share = span.share(end - leg.moving_s, end)
        self.metres += share * leg.metres
        self.moving_s += share * leg.moving_s
        unbounded = (span.since, span.until) == (-math.inf, math.inf)
        self.least += share * leg.metres * (leg.end.trusted or unbounded)
        self._wandered += span.share(start, end) * leg.wandered
        self._tracked_s += span.share(start, end) * (end - start)
        return share

    def take(self, row: Row) -> Leg | None:
        """For a caller that feeds it row by row, as in release 0.2.0."""
        self.fixes += is_fix(row)
        leg = next(iter([*self._track.take(row), *self._track.finish()]), None)
        if leg:
            self.travel(leg)
        return leg
