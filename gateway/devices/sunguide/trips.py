"""Gives one alarm for each hit, whether its event or a poll tells of it first. No I/O.

A station is tripped from the first sign of a hit or a test until a poll shows that it has been
reset. What tripped it is saved in the same commit as its record, and decides what the next sign
means:

    event       the PLC's message raised the alarm; only a message with another time is another hit
    poll        a poll raised the alarm; a message that follows soon tells of the same hit
    test        a test has the lamp and the switch; polls can find no hit until the reset
    lamp test   a test has the lamp alone; a tripped switch is a hit
"""

import math
from collections.abc import Mapping
from typing import Any, Literal

from gateway.devices.sunguide.codec import EVENT, FAILED, NORMAL, Address, Message, Qualifier

SWITCH_LAG = 10.0  # for which a lamp or switch that has been tripped may still read normal
SCAN_LAG = 2.0  # a request this soon after an event may be answered from before it
EVENT_LAG = 30.0  # by which a PLC's message may follow the poll that found the hit
TEST_WINDOW = -5.0, 60.0  # seconds around a scheduled test, in which a trip is taken for it

Finding = Literal["hit", "test", "reset", "reset after test"]


class Trips:
    def __init__(self, address: Address, state: Mapping[str, Any]) -> None:
        self.unsaved: dict[str, Any] = {}
        """Driver state to commit with the latest events."""
        self.asked_at = -math.inf
        self._name = f"{address[0]}/{address[1]}"
        self._state = state
        self._found_at: float | None = None
        self._told_at = self._set_at = -math.inf

    @property
    def tripped(self) -> str | None:
        return self._state.get(f"tripped {self._name}")

    def take_event(self, event: Message, at: float, seconds: float) -> bool:
        """Returns whether it tells of a hit that has had its alarm. `seconds` is Unix time."""
        self._told_at = at
        lamp, switch = event.data[:2]
        if event.qualifier == Qualifier.TEST_EVENT:
            if EVENT in (lamp, switch):
                self._test(lamp_only=switch == NORMAL)
            self._save(test=None)
            return False
        if self._found_at is None:  # the poll, if there was one, came before a restart
            lag = abs(seconds - self._state.get(f"found {self._name}", math.inf))
        else:
            lag = at - self._found_at
        found = self.tripped == "poll" and lag < EVENT_LAG
        copy = bool(event.time) and event.text == self._state.get(f"hit {self._name}")
        self._save(tripped="event", hit=event.text)
        return found or copy

    def take_status(self, reply: Message, at: float, seconds: float) -> Finding | None:
        lamp, switch = parts = reply.data[:2]
        tripped = self.tripped
        if EVENT in parts:
            self._told_at = self._set_at = -math.inf
            if tripped and not (tripped == "lamp test" and switch == EVENT):
                return None
            due = self._state.get(f"test {self._name}")
            if due is not None and TEST_WINDOW[0] <= seconds - due <= TEST_WINDOW[1]:
                self._save(tripped="test", test=None)
                return "test"
            self._found_at = at
            self._save(tripped="poll", found=round(seconds))
            return "hit"
        at_rest = {lamp, switch} in ({NORMAL}, {NORMAL, FAILED})
        stale = self.asked_at < self._told_at + SCAN_LAG and at - self._told_at < SWITCH_LAG
        if not (tripped and at_rest) or stale or at - self._set_at < SWITCH_LAG:
            return None
        self._save(tripped=None, hit=None)
        return "reset after test" if "test" in tripped else "reset"

    def set_by_us(self, lamp_only: bool, at: float) -> None:
        self._set_at = at
        self._test(lamp_only)

    def expect_test(self, seconds: float) -> None:
        self._save(test=seconds)

    def _test(self, lamp_only: bool) -> None:
        if self.tripped in (None, "lamp test"):
            self._save(tripped="lamp test" if lamp_only else "test")

    def _save(self, **values: Any) -> None:
        for key, value in values.items():
            if value != self._state.get(f"{key} {self._name}"):
                self.unsaved[f"{key} {self._name}"] = value
