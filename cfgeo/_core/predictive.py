"""The distribution of a new observation: the family's scatter, mixed over a normal linear predictor."""

from collections.abc import Sequence
from functools import lru_cache

import numpy as np
from numpy.typing import NDArray
from scipy import special

from cfgeo._core.families import Array
from cfgeo._core.interpolation import Lattice
from cfgeo._core.moments import bounded_sd, response_moments
from cfgeo._core.scatter import Scatter

_NODES, _NODE_WEIGHTS = (part[:, None] / 2 for part in np.polynomial.legendre.leggauss(20))
_CRPS_LEVELS = 16
_BLOCK = 16_384

# The lattice of quantiles: steps of the link, and nodes per doubling of the SD and of the weight.
_LINK_STEP, _PER_SD, _PER_WEIGHT = 0.25, 2, 2
_LEAST_SD = 2.0**-14


class Predictive:
    """New observations whose linear predictors are `N(link, sd**2)`, with the given trials or prior weights.

    Rows with NaN, or with a weight that is not positive, give NaN. A link of minus infinity means a certain zero.

    >>> from cfgeo._core.families import get_family
    >>> from cfgeo._core.types import Noise
    >>> counts = Predictive(Scatter(get_family("poisson"), Noise()), np.log([10.0]), np.array([0.3]))
    >>> counts.quantiles([0.025, 0.975]).ravel()
    array([ 3., 21.])
    """

    def __init__(self, scatter: Scatter, link: Array, sd: Array, weights: Array | None = None) -> None:
        function = scatter.family.link
        weights = np.ones(len(link)) if weights is None else weights
        self.scatter = scatter
        self._unexposed = (link == -np.inf) & (function.name != "identity")
        self._known = np.isfinite(link + sd + weights) & (weights > 0)
        self._rows = slice(None) if self._known.all() else self._known
        self._link, self._weights = link[self._rows], weights[self._rows]
        self._sd = bounded_sd(function, sd[self._rows])

    def quantiles(self, probabilities: Sequence[float]) -> Array:
        """`(len(probabilities), n)`: the least response with at least that probability at or below it."""
        levels = np.array(probabilities)[:, None]
        if not len(self._link):
            return self._fill(np.empty((len(levels), 0)), 0.0)
        if self.scatter.family.link_name == "identity":
            return self._fill(self._link + special.ndtri(levels) * self._normal_sd(), 0.0)
        if self.scatter.support == "binary":
            return self._fill((1 - self._chance() < levels).astype(float), 0.0)
        axis = _lattice(self.scatter, tuple(probabilities)).interpolate(*self._lattice_position())
        return self._fill(self.scatter.law(self._link, self._weights).from_axis(axis), 0.0)

    def cdf(self, y: Array) -> Array:
        """`P(Y <= y)`."""
        return self._fill(self._cdf(y[self._rows]), (y >= 0)[self._unexposed])

    def zero_probability(self) -> Array:
        """`P(Y = 0)`."""
        below, upto = self._jump(np.zeros(len(self._link)))
        return self._fill(upto - below, 1.0)

    def randomised_pit(self, y: Array, rng: np.random.Generator) -> Array:
        """A uniform draw between `P(Y < y)` and `P(Y <= y)`; uniform on (0, 1) if `y` has this distribution."""
        chance = rng.random(len(y))
        below, upto = self._jump(y[self._rows])
        return self._fill(below + chance[self._rows] * (upto - below), chance[self._unexposed])

    def crps(self, y: Array) -> Array:
        """The continuous ranked probability score, in the units of the response."""
        if self.scatter.family.link_name == "identity":
            sd = self._normal_sd()
            z = (y[self._rows] - self._link) / sd
            score = z * special.erf(z / np.sqrt(2)) + (np.sqrt(2) * np.exp(-(z**2) / 2) - 1) / np.sqrt(np.pi)
            return self._fill(sd * score, 0.0)
        if self.scatter.support == "binary":
            return self._fill((y[self._rows] - self._chance()) ** 2, y[self._unexposed])
        # Twice the integral of the quantile loss, on levels that crowd towards the tails.
        edges = (1 - np.cos(np.linspace(0, np.pi, _CRPS_LEVELS + 1))) / 2
        levels = (edges[1:] + edges[:-1]) / 2
        gap = y - self.quantiles(levels.tolist())
        return 2 * np.diff(edges) @ (gap * (levels[:, None] - (gap < 0)))

    def _fill(self, values: Array, if_unexposed: Array | float) -> Array:
        if isinstance(self._rows, slice):
            return np.asarray(values, dtype=np.float64)
        out = np.full((*values.shape[:-1], len(self._known)), np.nan)
        out[..., self._known], out[..., self._unexposed] = values, if_unexposed
        return out

    def _normal_sd(self) -> Array:
        return np.sqrt(self._sd**2 + self.scatter.variance(self._link, self._weights))

    def _chance(self) -> Array:
        return response_moments(self.scatter.family.link, self._link, self._sd)[0]

    def _cdf(self, y: Array) -> Array:
        if self.scatter.family.link_name == "identity":
            return special.ndtr((y - self._link) / self._normal_sd())
        if self.scatter.support == "binary":
            return np.where(y < 0, 0.0, np.where(y >= 1, 1.0, 1 - self._chance()))
        with np.errstate(divide="ignore"):
            axis = self.scatter.law(self._link, self._weights).to_axis(y)
        out = (axis > 0).astype(float)
        inside = np.flatnonzero(np.isfinite(axis))
        for rows in np.array_split(inside, len(inside) // _BLOCK + 1):
            out[rows] = _mixed_cdf(self.scatter, axis[rows], self._link[rows], self._sd[rows], self._weights[rows])
        return out

    def _jump(self, y: Array) -> tuple[Array, Array]:
        """`P(Y < y)` and `P(Y <= y)`."""
        family, upto = self.scatter.family, self._cdf(y)
        if family.name == "gaussian":
            return upto, upto
        if self.scatter.support != "real":
            step = 1.0 if self.scatter.support == "binary" else self.scatter.law(self._link, self._weights).step
            return self._cdf(y - step / 2), upto
        if family.is_proportion:
            return self._cdf(np.nextafter(y, -np.inf)), upto
        return np.where(y > 0, upto, 0.0), upto

    def _lattice_position(self) -> tuple[list[Array], list[Array]]:
        """The node below each row and the way to the next, on the axes of link, SD and weight."""
        along = np.clip(self._link, -60, 60) / _LINK_STEP
        sd = np.maximum(self._sd, _LEAST_SD)
        weight = np.log2(np.clip(self._weights, 2.0**-60, 2.0**60)) * _PER_WEIGHT
        cells = [np.floor(along), np.floor(np.log2(sd) * _PER_SD), np.floor(weight)]
        wider = (sd / np.exp2(cells[1] / _PER_SD) - 1) / (2 ** (1 / _PER_SD) - 1)  # quantiles are near linear in the SD
        return cells, [along - cells[0], wider, weight - cells[2]]


@lru_cache(maxsize=16)
def _lattice(scatter: Scatter, probabilities: tuple[float, ...]) -> Lattice:
    """Solving for a quantile costs as much as a thousand interpolations, so it is done on a lattice."""

    def solve(nodes: NDArray[np.int64]) -> Array:
        link, sd, weight = np.tile(nodes, (len(probabilities), 1)).T
        levels = np.repeat(probabilities, len(nodes))
        axis = _solve(scatter, levels, link * _LINK_STEP, np.exp2(sd / _PER_SD), np.exp2(weight / _PER_WEIGHT))
        return axis.reshape(len(probabilities), -1)

    return Lattice(solve)


def _mixed_cdf(scatter: Scatter, u: Array, link: Array, sd: Array, weights: Array) -> Array:
    """Integrate the law's CDF over the linear predictor.

    The CDF falls from 1 to 0 as the predictor passes the response, in a step that is very sharp for large counts.
    The nodes go on that step; to its left the integral is a normal probability.
    """
    law, function, sd = scatter.law(link, weights), scatter.family.link, np.maximum(sd, 1e-12)
    turn = function.forward(law.turning_mean(u))
    width = np.sqrt(scatter.variance(turn, weights)) / function.slope(turn)
    width = 5 * width * (1 + width)  # a wide step is also a skewed one
    low, high = (np.clip((turn + side * width - link) / sd, -5.5, 5.5) for side in (-1, 1))
    z = (low + high) / 2 + (high - low) * _NODES
    eta, mass = link + sd * z, _NODE_WEIGHTS * np.exp(-(z**2) / 2)
    values = law.cdf(u, function.inverse(eta), scatter.variance(eta, weights))
    left, right = special.ndtr(np.where(low > -5.5, low, -np.inf)), special.ndtr(np.where(high < 5.5, high, np.inf))
    return np.clip(left + (right - left) * sum(mass * values) / sum(mass), 0, 1)


def _solve(scatter: Scatter, levels: Array, link: Array, sd: Array, weights: Array) -> Array:
    """Where on its axis each row's CDF reaches its level: secant steps on normal scores, kept inside a bracket."""
    law, function, target = scatter.law(link, weights), scatter.family.link, special.ndtri(levels)
    with np.errstate(all="ignore"):
        spread = np.sqrt(sd**2 + np.minimum(scatter.variance(link, weights) / function.slope(link) ** 2, 0.25))
        u = np.clip(law.to_axis(np.minimum(function.inverse(link + target * spread), _top(scatter))), -100, 100)
        u = np.where(np.abs(u) < 100, u, 0.0)
        low, high = np.full(len(u), -150.0), np.full(len(u), 150.0)
        before, missed, stride = u.copy(), np.full(len(u), np.nan), spread.copy()
        rows = np.arange(len(u))
        for _ in range(60):
            at = u[rows]
            miss = special.ndtri(_mixed_cdf(scatter, at, link[rows], sd[rows], weights[rows])) - target[rows]
            low[rows], high[rows] = np.where(miss < 0, at, low[rows]), np.where(miss < 0, high[rows], at)
            secant = -miss * (at - before[rows]) / (miss - missed[rows])
            blind = -np.clip(miss, -1, 1) * stride[rows]
            after = at + np.where(secant * miss < 0, np.clip(secant, -4 * stride[rows], 4 * stride[rows]), blind)
            after = np.where((after > low[rows]) & (after < high[rows]), after, (low[rows] + high[rows]) / 2)
            before[rows], missed[rows] = at, miss
            stride[rows] *= 2
            going = ~(np.abs(miss) < 1e-3) & (high[rows] - low[rows] > 1e-9)
            rows = rows[going]
            u[rows] = after[going]
            if not len(rows):
                break
    return u


def _top(scatter: Scatter) -> float:
    return 1 - 1e-9 if scatter.family.is_proportion else np.inf
