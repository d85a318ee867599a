"""Whether a record was meant to go, by the filters that were in force when its turn came.

Filters change. What an earlier one held back, such as a breath test, must not be sent later only
because the office lacks it. So each former filter is kept until its records have been checked.
"""

from collections.abc import Mapping
from typing import Any

from gateway.spool.blocks import Header, Tier
from gateway.uplinks.settings import UplinkSettings
from gateway.uplinks.thinning import Periods, is_first_of_period

KEYS = ("devices", "types", "exclude_types", "breath_tests", "every")
FORMER_LIMIT = 50  # filters; the two oldest then become one, which lets nothing through

_NOTHING = {"exclude_types": ["*"]}


class Intent:
    def __init__(
        self, settings: UplinkSettings, saved: Mapping[str, Any] | None, sent: Mapping[bool, int]
    ) -> None:
        """`sent` is, for the lane of alarms and the other, the seq up to which it has been done."""
        self._settings = settings
        values = {key: getattr(settings, key) for key in KEYS}
        self._present = {k: list(v) if isinstance(v, tuple) else v for k, v in values.items()}
        self._former: list[list[Any]] = list(saved["former"]) if saved else []
        """The last seq of each lane, alarms second, and the filter up to there."""
        if saved and saved["present"] != self._present:
            self._former.append([sent[False], sent[True], saved["present"]])
        if len(self._former) > FORMER_LIMIT:
            self._former[:2] = [[*self._former[1][:2], self._present | _NOTHING]]
        self._filters = [self._as_settings(each[2]) for each in self._former]
        self._periods: Periods = {}

    @property
    def thins(self) -> bool:
        """If so, `was_meant` must see every record, to know the first of each period."""
        return any(each.every for each in (self._settings, *self._filters))

    def saved(self) -> dict[str, Any]:
        return {"present": self._present, "former": list(self._former)}

    def forget_up_to(self, seq: int) -> None:
        while self._former and max(self._former[0][:2]) <= seq:
            del self._former[0], self._filters[0]

    def was_meant(self, header: Header, line: bytes, tier: Tier) -> bool:
        pairs = zip(self._former, self._filters, strict=True)
        then = next((f for ends, f in pairs if header.seq <= ends[header.alarm]), self._settings)
        if not then.takes(header.device, header.type):
            return False
        if then.every and tier is Tier.STREAM:
            return is_first_of_period(header, line, then.every, self._periods)
        return True

    def may_go(self, header: Header) -> bool:
        return self._settings.takes(header.device, header.type)

    def _as_settings(self, keys: Mapping[str, Any]) -> UplinkSettings:
        typed = {key: tuple(v) if isinstance(v, list) else v for key, v in keys.items()}
        return self._settings.model_copy(update=typed)
