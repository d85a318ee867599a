"""The units in which spreaders count."""

from typing import Literal, NamedTuple

KM_PER_MILE = 1.609344
KG_PER_POUND = 0.45359237
LITRES_PER_GALLON = 3.785411784


class Metric(NamedTuple):
    size: float
    unit: Literal["kg", "l"]


_AMOUNTS = {
    name: metric
    for names, metric in [
        ("g gram", Metric(0.001, "kg")),
        ("kg kilogram", Metric(1, "kg")),
        ("t tonne", Metric(1000, "kg")),
        ("lb pound", Metric(KG_PER_POUND, "kg")),
        ("ton", Metric(2000 * KG_PER_POUND, "kg")),
        ("l litre liter", Metric(1, "l")),
        ("gal gallon", Metric(LITRES_PER_GALLON, "l")),
    ]
    for name in names.split()
}
_METRES = {"m": 1, "km": 1000, "mi": 1000 * KM_PER_MILE, "mile": 1000 * KM_PER_MILE}


def in_metric(unit: str | None) -> Metric | None:
    """What one of a spreader's units is, or None if it is not known."""
    return _AMOUNTS.get((unit or "").strip().lower().removesuffix("s"))


def per_metre(unit: str | None) -> Metric | None:
    """Likewise for a rate such as `lb/mi`. One by lane or by area would need the width."""
    above, _, below = (unit or "").lower().partition("/")
    each, metres = in_metric(above), _METRES.get(below.strip())
    return Metric(each.size / metres, each.unit) if each and metres else None
