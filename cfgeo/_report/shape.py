"""The summary's lines on the shape of the field. A plain field has none."""

from cfgeo._core.crossfit.lattice.field import LatticeField
from cfgeo._core.result import Fit

_POINTS = ("N-S", "NNE-SSW", "NE-SW", "ENE-WSW", "E-W", "ESE-WNW", "SE-NW", "SSE-NNW")


def shape_facts(fit: Fit) -> list[tuple[str, str]]:
    field = fit.estimate.field
    if not isinstance(field, LatticeField):
        return []
    facts = []
    if stretch := field.scales.ladder.stretch:
        point = _POINTS[round(stretch.bearing / 180 * len(_POINTS)) % len(_POINTS)]
        bearing = f"bearing {round(stretch.bearing) % 180:03d} ({point})"
        facts.append(("Direction", f"{bearing}, ratio {stretch.ratio:.2f} of the range along it to that across"))
    return facts
