"""The summary's lines on the shape of the field. A plain field has none."""

import numpy as np

from cfgeo._core.crossfit.lattice.field import LatticeField
from cfgeo._fit.fitted import Fitted

_POINTS = ("N-S", "NNE-SSW", "NE-SW", "ENE-WSW", "E-W", "ESE-WNW", "SE-NW", "SSE-NNW")
_MOST_ROWS = (0.05, 0.95)


def shape_facts(fitted: Fitted) -> list[tuple[str, str]]:
    field = fitted.fit.estimate.field
    if not isinstance(field, LatticeField):
        return []
    facts = []
    if stretch := field.scales.ladder.stretch:
        point = _POINTS[round(stretch.bearing / 180 * len(_POINTS)) % len(_POINTS)]
        bearing = f"bearing {round(stretch.bearing) % 180:03d} ({point})"
        facts.append(("Direction", f"{bearing}, ratio {stretch.ratio:.2f} of the range along it to that across"))
    if regions := field.scales.regions:
        low, high = np.quantile(regions.multiplier(fitted.problem.xy), _MOST_ROWS)
        bandwidth = field.scales.ladder.bandwidth[regions.first]
        scales = f"scales of {bandwidth:,.{0 if bandwidth >= 10 else 2}f} m and finer"
        facts.append(("Regions", f"{scales} have {low:.2f} to {high:.2f} times their overall SD, at 90 % of the rows"))
    return facts
