"""Fills in the fields that a string leaves empty, and knows when it may be wrong to. No I/O.

An empty field means "as in the string made before". That is the string received before only if none
was lost and they came in order. After anything that puts this in doubt, a carried value is stale
until a string gives it again; where it is more likely wrong than right, it is forgotten.

Stored strings can be older than live ones that have come already, so a run of them carries its own
values. It joins the live values only if it begins with the live string that has just failed.
"""

from gateway.devices.clearroads.events import Value

Values = dict[str, Value]


class RunningValues:
    def __init__(self) -> None:
        self.live: Values = {}
        self.stale: set[str] = set()
        """Those of the live values that may have changed unseen."""
        self._run: Values | None = None
        """The values of the stored strings, while those are coming."""
        self._joined = False

    @property
    def latest(self) -> Values:
        return self.live if self._run is None else self._run

    def doubt(self) -> None:
        self.stale = set(self.live)

    def forget(self) -> None:
        self.live, self.stale, self._run = {}, set(), None

    def take_live(self, names: list[str], given: Values) -> tuple[Values, list[str]]:
        """Every field's value, and the names of those that are stale."""
        self._run = None
        self.live = _filled(names, given, self.live)
        if not self.stale:
            return self.live, []
        stale = [name for name in _carried(self.live, given) if name in self.stale]
        self.stale = set(stale)
        return self.live, stale

    def take_stored(
        self, names: list[str], given: Values, continues: bool, interrupted: bool
    ) -> tuple[Values, list[str]]:
        """`continues` says that this is the last live string over again. Failing that,
        `interrupted` says that live strings were lost, so that this may be newer than they are.

        Whatever is carried is stale, since live strings may have been made between two stored ones.
        """
        if self._run is None:
            self._run, self._joined = self.live if continues else {}, continues
            if interrupted and not continues:
                self.live = {}
        self._run = _filled(names, given, self._run)
        if self._joined:
            self.live = self._run
        self.doubt()
        return self._run, _carried(self._run, given)


def _filled(names: list[str], given: Values, before: Values) -> Values:
    return given if len(given) == len(names) else {name: before.get(name) for name in names} | given


def _carried(values: Values, given: Values) -> list[str]:
    return [name for name, value in values.items() if name not in given and value is not None]
