"""The distribution of a new observation: the family's law, mixed over a normal linear predictor."""

from collections.abc import Callable, Sequence
from functools import lru_cache

import numpy as np
from numpy.typing import NDArray
from scipy import special

from cfgeo._core.arrays import Array
from cfgeo._core.interpolation import Lattice
from cfgeo._core.moments import bounded_sd, response_moments
from cfgeo._core.observation import ObservationModel

_NODES, _NODE_WEIGHTS = (part[:, None] / 2 for part in np.polynomial.legendre.leggauss(20))
_CRPS_LEVELS = 16  # quantiles at which the loss is integrated
_BLOCK = 16_384  # rows at a time, since each takes an array of nodes
_FAR = 5.5  # SDs: the normal probability beyond is 2e-8
_FARTHEST_SCORE = 4.5  # of a quantile that can be solved for well inside that
_AXIS_END = 150.0  # no quantile lies beyond this on a law's axis, as no mean does on a log scale
_MAX_SECANT_STEPS = 60  # enough to halve the whole axis down to 1e-9
_SCORE_TOLERANCE = 1e-3  # of a quantile, in normal scores

# The lattice of quantiles: steps of the link, and nodes per doubling of the SD and of the weight.
_LINK_STEP = 0.25
_PER_SD = 2
_PER_WEIGHT = 2
_LEAST_SD = 2.0**-14
_SCORE_STEP = 0.25  # of the normal score of a level that differs from row to row
_LATTICE_END = 60  # of the link, and of the weight's doublings


class Predictive:
    """New observations whose linear predictors are `N(link, sd**2)`, with the given trials or prior weights.

    Rows with NaN, or with a weight that is not positive, give NaN. A link of minus infinity means a certain zero.

    >>> from cfgeo._core.families import Noise, get_family
    >>> counts = Predictive(ObservationModel(get_family("poisson"), Noise()), np.log([10.0]), np.array([0.3]))
    >>> counts.quantiles([0.025, 0.975]).ravel()
    array([ 3., 21.])
    """

    def __init__(self, model: ObservationModel, link: Array, sd: Array, weights: Array | None = None) -> None:
        function = model.family.link
        weights = np.ones(len(link)) if weights is None else weights
        self.model = model
        self._unexposed = (link == -np.inf) & (function.name != "identity")
        self._known = np.isfinite(link + sd + weights) & (weights > 0)
        self._rows = slice(None) if self._known.all() else self._known
        self._link = link[self._rows]
        self._weights = weights[self._rows]
        self._sd = bounded_sd(function, sd[self._rows])

    def quantiles(self, probabilities: Sequence[float]) -> Array:
        """`(len(probabilities), n)`: the least response with at least that probability at or below it."""
        levels = np.array(probabilities)[:, None]
        if not len(self._link):
            return self._fill(np.empty((len(levels), 0)), 0.0)
        if self.model.family.is_linear:
            return self._fill(self._link + special.ndtri(levels) * self._normal_sd(), 0.0)
        if self.model.support == "binary":
            return self._fill((1 - self._chance() < levels).astype(float), 0.0)
        axis = _lattice(self.model, tuple(probabilities)).interpolate(*self._lattice_position())
        return self._fill(self.model.law(self._link, self._weights).from_axis(axis), 0.0)

    def quantile_by_row(self, levels: Array) -> Array:
        """The same at a level of each row's own, under a curved link and for a response that is not binary."""
        if not len(self._link):
            return self._fill(np.empty(0), 0.0)
        along = np.clip(special.ndtri(levels[self._rows]), -_FARTHEST_SCORE, _FARTHEST_SCORE) / _SCORE_STEP
        cells, fractions = self._lattice_position()
        axis = _level_lattice(self.model).interpolate([*cells, np.floor(along)], [*fractions, along % 1])[0]
        return self._fill(self.model.law(self._link, self._weights).from_axis(axis), 0.0)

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
        if self.model.family.is_linear:
            sd = self._normal_sd()
            z = (y[self._rows] - self._link) / sd
            score = z * special.erf(z / np.sqrt(2)) + (np.sqrt(2) * np.exp(-(z**2) / 2) - 1) / np.sqrt(np.pi)
            return self._fill(sd * score, 0.0)
        if self.model.support == "binary":
            return self._fill((y[self._rows] - self._chance()) ** 2, y[self._unexposed])
        return crps_of_quantiles(self.quantiles, y)

    def _fill(self, values: Array, if_unexposed: Array | float) -> Array:
        if isinstance(self._rows, slice):
            return np.asarray(values, dtype=np.float64)
        out = np.full((*values.shape[:-1], len(self._known)), np.nan)
        out[..., self._known] = values
        out[..., self._unexposed] = if_unexposed
        return out

    def _normal_sd(self) -> Array:
        return np.sqrt(self._sd**2 + self.model.variance(self._link, self._weights))

    def _chance(self) -> Array:
        return response_moments(self.model.family.link, self._link, self._sd)[0]

    def _cdf(self, y: Array) -> Array:
        if self.model.family.is_linear:
            return special.ndtr((y - self._link) / self._normal_sd())
        if self.model.support == "binary":
            return np.where(y < 0, 0.0, np.where(y >= 1, 1.0, 1 - self._chance()))
        with np.errstate(divide="ignore"):
            axis = self.model.law(self._link, self._weights).to_axis(y)
        out = (axis > 0).astype(float)
        inside = np.flatnonzero(np.isfinite(axis))
        for rows in np.array_split(inside, len(inside) // _BLOCK + 1):
            out[rows] = _mixed_cdf(self.model, axis[rows], self._link[rows], self._sd[rows], self._weights[rows])
        return out

    def _jump(self, y: Array) -> tuple[Array, Array]:
        """`P(Y < y)` and `P(Y <= y)`."""
        upto = self._cdf(y)
        below = y - 0.5 if self.model.support == "binary" else self.model.law(self._link, self._weights).just_below(y)
        return upto if below is None else self._cdf(below), upto

    def _lattice_position(self) -> tuple[list[Array], list[Array]]:
        """The node below each row and the way to the next, on the axes of link, SD and weight."""
        along = np.clip(self._link, -_LATTICE_END, _LATTICE_END) / _LINK_STEP
        sd = np.maximum(self._sd, _LEAST_SD)
        weight = np.log2(np.clip(self._weights, 2.0**-_LATTICE_END, 2.0**_LATTICE_END)) * _PER_WEIGHT
        cells = [np.floor(along), np.floor(np.log2(sd) * _PER_SD), np.floor(weight)]
        wider = (sd / np.exp2(cells[1] / _PER_SD) - 1) / (2 ** (1 / _PER_SD) - 1)  # quantiles are near linear in the SD
        return cells, [along - cells[0], wider, weight - cells[2]]


def crps_of_quantiles(quantiles: Callable[[Sequence[float]], Array], y: Array) -> Array:
    """Twice the integral of the quantile loss, on levels that crowd towards the tails."""
    edges = (1 - np.cos(np.linspace(0, np.pi, _CRPS_LEVELS + 1))) / 2
    levels = (edges[1:] + edges[:-1]) / 2
    gap = y - quantiles(levels.tolist())
    return 2 * np.diff(edges) @ (gap * (levels[:, None] - (gap < 0)))


@lru_cache(maxsize=16)
def _level_lattice(model: ObservationModel) -> Lattice:
    """As `_lattice`, with the level's normal score as a fourth axis."""

    def solve(nodes: NDArray[np.int64]) -> Array:
        link, sd, weight, score = nodes.T
        levels = special.ndtr(score * _SCORE_STEP)
        return _solve(model, levels, link * _LINK_STEP, np.exp2(sd / _PER_SD), np.exp2(weight / _PER_WEIGHT))[None]

    return Lattice(solve)


@lru_cache(maxsize=16)
def _lattice(model: ObservationModel, probabilities: tuple[float, ...]) -> Lattice:
    """Solving for a quantile costs as much as a thousand interpolations, so it is done on a lattice."""

    def solve(nodes: NDArray[np.int64]) -> Array:
        link, sd, weight = np.tile(nodes, (len(probabilities), 1)).T
        levels = np.repeat(probabilities, len(nodes))
        axis = _solve(model, levels, link * _LINK_STEP, np.exp2(sd / _PER_SD), np.exp2(weight / _PER_WEIGHT))
        return axis.reshape(len(probabilities), -1)

    return Lattice(solve)


def _mixed_cdf(model: ObservationModel, u: Array, link: Array, sd: Array, weights: Array) -> Array:
    """Integrate the law's CDF over the linear predictor.

    The CDF falls from 1 to 0 as the predictor passes the response, in a step that is very sharp for large counts.
    The nodes go on that step; to its left the integral is a normal probability.
    """
    law = model.law(link, weights)
    function = model.family.link
    sd = np.maximum(sd, 1e-12)
    turn = function.forward(law.turning_mean(u))
    width = np.sqrt(model.variance(turn, weights)) / function.slope(turn)
    width = 5 * width * (1 + width)  # a wide step is also a skewed one
    low, high = (np.clip((turn + side * width - link) / sd, -_FAR, _FAR) for side in (-1, 1))
    z = (low + high) / 2 + (high - low) * _NODES
    eta = link + sd * z
    mass = _NODE_WEIGHTS * np.exp(-(z**2) / 2)
    values = law.cdf(u, function.inverse(eta), model.variance(eta, weights))
    left = special.ndtr(np.where(low > -_FAR, low, -np.inf))
    right = special.ndtr(np.where(high < _FAR, high, np.inf))
    return np.clip(left + (right - left) * sum(mass * values) / sum(mass), 0, 1)


def _solve(model: ObservationModel, levels: Array, link: Array, sd: Array, weights: Array) -> Array:
    """Where on its axis each row's CDF reaches its level: secant steps on normal scores, kept inside a bracket."""
    law = model.law(link, weights)
    function = model.family.link
    target = special.ndtri(levels)
    with np.errstate(all="ignore"):
        spread = np.sqrt(sd**2 + np.minimum(model.variance(link, weights) / function.slope(link) ** 2, 0.25))
        u = np.clip(law.to_axis(np.minimum(function.inverse(link + target * spread), _top(model))), -100, 100)
        u = np.where(np.abs(u) < 100, u, 0.0)
        low = np.full(len(u), -_AXIS_END)
        high = np.full(len(u), _AXIS_END)
        before = u.copy()
        missed = np.full(len(u), np.nan)
        stride = spread.copy()
        rows = np.arange(len(u))
        for _ in range(_MAX_SECANT_STEPS):
            at = u[rows]
            miss = special.ndtri(_mixed_cdf(model, at, link[rows], sd[rows], weights[rows])) - target[rows]
            low[rows] = np.where(miss < 0, at, low[rows])
            high[rows] = np.where(miss < 0, high[rows], at)
            secant = -miss * (at - before[rows]) / (miss - missed[rows])
            blind = -np.clip(miss, -1, 1) * stride[rows]
            after = at + np.where(secant * miss < 0, np.clip(secant, -4 * stride[rows], 4 * stride[rows]), blind)
            after = np.where((after > low[rows]) & (after < high[rows]), after, (low[rows] + high[rows]) / 2)
            before[rows] = at
            missed[rows] = miss
            stride[rows] *= 2
            going = ~(np.abs(miss) < _SCORE_TOLERANCE) & (high[rows] - low[rows] > 1e-9)
            rows = rows[going]
            u[rows] = after[going]
            if not len(rows):
                break
    return u


def _top(model: ObservationModel) -> float:
    """Just below the largest mean."""
    return model.family.mean_range[1] - 1e-9
