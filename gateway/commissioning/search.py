"""What to look for, and in which order to try the lines. No I/O."""

import pkgutil
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, Self

from gateway.devices import registry
from gateway.devices.probe import Probe
from gateway.errors import InputError
from gateway.links.address import Parity
from gateway.position.probe import PROBES as SOURCES
from gateway.settings import Settings, suggest, validated

LISTEN = 1.5  # seconds at each rate; what speaks unasked does so at least once a second


class Line(NamedTuple):
    baud: int
    parity: Parity = "none"

    def __str__(self) -> str:
        return f"{self.baud} 8{self.parity[0].upper()}1"


class Call(NamedTuple):
    kind: str
    line: Line


class Round(NamedTuple):
    about: str
    calls: list[Call]
    last: bool = False


@dataclass(frozen=True)
class Search:
    probes: Mapping[str, type[Probe[Any]]]
    """By the name of the driver or the position source. All of them listen."""
    options: Mapping[str, Settings]
    wanted: Sequence[str]
    """Those that may ask, in the order in which they do."""
    rates: Sequence[int] = ()
    """In place of each probe's own."""
    listen: float = LISTEN
    patience: float = 1.0

    @classmethod
    def of(
        cls,
        probes: Mapping[str, type[Probe[Any]]],
        only: Iterable[str] = (),
        typed: Mapping[str, str] | None = None,
        **more: Any,
    ) -> Self:
        """`typed` holds the probes' options, under keys such as `adec.addresses`."""
        named = {_known(kind, probes) for kind in only}
        wanted = [kind for kind in probes if kind in named or not named]
        wanted.sort(key=lambda kind: (probes[kind].sweeps, not probes[kind].easily_misled))
        return cls(probes, _options(probes, typed or {}), wanted, **more)

    def lines(self, kind: str) -> list[Line]:
        """Where one kind may be, the usual line first."""
        probe = self.probes[kind]
        return [Line(baud, probe.parity) for baud in probe.rates and (self.rates or probe.rates)]

    def lines_to_listen_on(self) -> list[Line]:
        """Each kind's usual line, then the others. A kind that is never asked comes first."""
        kinds = sorted(self.wanted, key=self._asks)
        ranked = [pair for kind in kinds for pair in enumerate(self.lines(kind))]
        ranked.sort(key=lambda pair: pair[0])
        return list(dict.fromkeys(line for _, line in ranked))

    def rounds(self, serial: bool) -> list[Round]:
        """The likeliest calls come first, but no sweep before the other calls at its rate."""
        lines = {kind: self.lines(kind) for kind in self.wanted if self._asks(kind)}
        usual = [Call(kind, each[0] if each else Line(0)) for kind, each in lines.items()]
        usual = [call for call in usual if call.line.baud or not serial]
        other = [Call(kind, line) for kind, each in lines.items() for line in each[1:] if serial]
        swept = {call.line.baud for call in usual if self._sweeps(call)}
        early = [call for call in other if call.line.baud in swept and not self._sweeps(call)]
        rounds = [
            Round("asking", sorted(usual + early, key=self._sweeps)),
            Round("asking at other rates", [call for call in other if call not in early]),
            Round("asking once more", usual, last=True),
        ]
        return [each for each in rounds if each.calls]

    def _asks(self, kind: str) -> bool:
        return self.probes[kind].call is not Probe.call

    def _sweeps(self, call: Call) -> bool:
        return self.probes[call.kind].sweeps


def installed_probes(warn: Callable[[str], None]) -> dict[str, type[Probe[Any]]]:
    """A plug-in that does not load is passed over, with a warning."""
    probes = dict(SOURCES)
    for driver in sorted(registry.known()):
        try:
            if target := registry.find(driver).probe:
                probe = pkgutil.resolve_name(target)
                if not issubclass(probe, Probe):
                    raise TypeError(f"{target} is not a Probe")
                probes[driver] = probe
        except Exception as error:
            warn(f"not looking for {driver}: {error}")
    return probes


def _known(typed: str, probes: Mapping[str, object]) -> str:
    kind = typed.strip().lower()
    kind = "nmea" if kind == "gps" else kind
    if kind not in probes:
        raise InputError(f"there is no {typed!r} to look for; {suggest(kind, ['gps', *probes])}")
    return kind


def _options(
    probes: Mapping[str, type[Probe[Any]]], typed: Mapping[str, str]
) -> dict[str, Settings]:
    keys = {
        f"{kind}.{name}": (kind, name)
        for kind, probe in probes.items()
        for name in probe.Options.model_fields
    }
    given: dict[str, dict[str, str]] = {kind: {} for kind in probes}
    for key, value in typed.items():
        if key not in keys:
            raise InputError(f"{key}: unknown option; {suggest(key, keys)}")
        kind, name = keys[key]
        given[kind][name] = value
    options = {}
    for kind, probe in probes.items():
        try:
            options[kind] = validated(probe.Options, given[kind])
        except InputError as error:
            lines = (f"{kind}.{line}" for line in str(error).split("\n"))
            raise InputError("\n".join(lines)) from None
    return options
