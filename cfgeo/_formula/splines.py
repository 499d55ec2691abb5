"""A cubic spline basis whose coefficients are independent normals under the penalty `integral of f''(x)^2 dx`.

A spline is given by its values at the knots, and its penalty is `|R values|^2`. So the columns of the pseudo-inverse of
R have the penalty `|coefficients|^2` (Wahba 1978). What the penalty cannot see, a constant and a straight line, is
taken out of them over the fitted rows.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self

import numpy as np

from cfgeo._formula.functions import Array

FEWEST_VALUES = 4  # of the covariate; a parabola passes through any three

_KNOTS_BY_ROWS = ((50_000, 22), (1_000, 16), (0, 14))  # more rows can show more bends, and each knot costs time
_BY_RANK = 2 / 3  # of the knots follow the distinct values; the rest are evenly spread, so that a long tail has some
_DIGITS = 9  # of the range: closer values are one, as are 0.3 and 1.3 in a cycle of 1
_LEAST_GAP = 1e-6  # of the range, between knots; keeps R's condition within double precision
_LEAST_SPREAD = 4 * _LEAST_GAP


@dataclass(frozen=True, eq=False)
class Spline:
    """Basis functions of `(x - start) / span`. They repeat if `is_cyclic`, and else go straight on beyond the knots."""

    start: float
    span: float
    centre: float  # the mean of x
    is_cyclic: bool
    knots: Array  # from 0 to 1
    values: Array  # (knots, columns)

    @classmethod
    def learn(cls, x: Array, weights: Array, k: int | None, period: float | None) -> Self:
        """Over the rows, with these `weights`, the columns are orthogonal and their squares add up to 1 on average."""
        start, span = _extent(x, period)
        places, of_row = np.unique(_places(x, period), return_inverse=True)
        mass = np.bincount(of_row, weights)
        is_cyclic = period is not None
        count = k or next(count for rows, count in _KNOTS_BY_ROWS if len(x) > rows)
        knots = _knots(np.append(places, 1.0) if is_cyclic else places, count)
        cardinal = np.eye(len(knots) - is_cyclic)[np.arange(len(knots)) % (len(knots) - is_cyclic)]
        values = cardinal @ _unit_penalty(knots, cardinal, is_cyclic)

        degree = 0 if is_cyclic else 1  # of the polynomials that have no penalty
        root = np.sqrt(mass / len(x))[:, None]
        columns = root * np.column_stack([np.vander(places, degree + 1), _cubic(knots, values, is_cyclic)(places)])
        triangle = np.asarray(np.linalg.qr(columns, mode="r"))
        free = slice(degree + 1)
        rest = slice(degree + 1, None)
        shares = np.linalg.solve(triangle[free, free], triangle[free, rest])
        _, sizes, rotation = np.linalg.svd(triangle[rest, rest])
        values = (values - np.vander(knots, degree + 1) @ shares) @ rotation.T / np.linalg.norm(sizes)
        values *= np.where(np.cos(np.arange(len(knots))) @ values < 0, -1, 1)  # any fixed rule for the signs will do
        return cls(start, span, float(np.average(x, weights=weights)), is_cyclic, knots, values)

    @property
    def width(self) -> int:
        return int(self.values.shape[1])

    def __call__(self, x: Array) -> Array:
        """`(n, width)`. A row does not depend on the others."""
        places = (x - self.start) / self.span
        if self.is_cyclic:
            return np.asarray(self._curve(places % 1))
        inside = np.clip(places, 0, 1)
        basis = np.asarray(self._curve(inside))
        beyond = np.flatnonzero(np.abs(places - inside) > 0)
        basis[beyond] += (places - inside)[beyond, None] * self._curve(inside[beyond], 1)
        return basis

    def to_state(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in ("start", "span", "centre", "knots", "values")}

    @classmethod
    def from_state(cls, state: dict[str, Any], is_cyclic: bool) -> Self:
        """Raises `ValueError` for a state that `to_state` could not have written."""
        start, span, centre = (float(state[name]) for name in ("start", "span", "centre"))
        knots, values = (np.asarray(state[name], np.float64) for name in ("knots", "values"))
        if not (np.isfinite([start, span, centre]).all() and span > 0 and values.shape == (len(knots), len(knots) - 2)):
            raise ValueError("a curve is malformed")
        _cubic(knots, values, is_cyclic)  # scipy checks the rest
        return cls(start, span, centre, is_cyclic, knots, values)

    @cached_property
    def _curve(self) -> Any:
        return _cubic(self.knots, self.values, self.is_cyclic)


def count_values(x: Array, period: float | None) -> int:
    """How many values a spline can tell apart."""
    return len(np.unique(_places(x, period))) if len(x) else 0


def is_squeezed(x: Array, period: float | None) -> bool:
    """Whether the middle half of the values lies in less of their range than it takes to tell knots apart."""
    low, high = np.quantile(np.unique(x), [0.25, 0.75])
    return period is None and bool(high - low < _LEAST_SPREAD * np.ptp(x))


def _extent(x: Array, period: float | None) -> tuple[float, float]:
    return float(x.min()), period or float(np.ptp(x)) or 1.0


def _places(x: Array, period: float | None) -> Array:
    start, span = _extent(x, period)
    places = (x - start) / span
    return np.round(places, _DIGITS) if period is None else np.round(places % 1, _DIGITS) % 1


def _knots(places: Array, count: int) -> Array:
    """Up to `count` of the sorted `places`, with both ends. So the data tell every two splines apart."""
    count = min(count, len(places))
    ranks = np.arange(len(places))
    progress = _BY_RANK * ranks / ranks[-1] + (1 - _BY_RANK) * places
    chosen = np.rint(np.interp(np.linspace(0, 1, count), progress, ranks).round(3)).astype(int)  # ties go one way
    order = np.arange(count)
    chosen = np.minimum(np.maximum.accumulate(chosen - order), len(places) - count) + order  # no place twice
    knots = places[chosen]
    spread = np.maximum.accumulate(knots - _LEAST_GAP * order) + _LEAST_GAP * order
    return np.asarray(spread / spread[-1])


def _unit_penalty(knots: Array, cardinal: Array, is_cyclic: bool) -> Array:
    """The pseudo-inverse of R. The second derivative is linear between knots, so its square integrates exactly."""
    gaps = np.diff(knots)
    overlap = np.diag(np.append(gaps, 0) + np.append(0, gaps)) / 3 + (np.diag(gaps, 1) + np.diag(gaps, -1)) / 6
    root = np.linalg.cholesky(overlap).T @ _cubic(knots, cardinal, is_cyclic)(knots, 2)
    _, sizes, directions = np.linalg.svd(root)
    rank = len(knots) - 2
    return np.asarray(directions[:rank].T / sizes[:rank])


def _cubic(knots: Array, values: Array, is_cyclic: bool) -> Any:
    from scipy.interpolate import CubicSpline

    return CubicSpline(knots, values, bc_type="periodic" if is_cyclic else "natural")
