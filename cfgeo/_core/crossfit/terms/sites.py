"""Site effects: what belongs to one site alone, as in the model of Besag, York and Mollié (1991).

Where sites have several rows, the effect is a random intercept in the joint solve. A lone count cannot tell its site's
effect from its own overdispersion, so there the solve takes the effect for noise, as the nugget. That fits the mean
whatever the effects' distribution. Either way, a site's effect then follows from its own rows, given the rest of the
fit. If the share u of its variance is left, the error variance of the sum is `variance * u + u^2 * V`, with V that
of the rest.
"""

from dataclasses import dataclass, replace
from typing import ClassVar, Self

import numpy as np

from cfgeo._core.arrays import Array, Floats, Ints
from cfgeo._core.crossfit.places import Places
from cfgeo._core.crossfit.rows import Rows
from cfgeo._core.crossfit.terms.groups import GroupTerm
from cfgeo._core.crossfit.variances import Prior, Variances
from cfgeo._core.crossfit.working import LONGEST_STEP, QuasiLikelihood
from cfgeo._core.sites import Sites, distinct_sites
from cfgeo._core.state import array_in, number_in
from cfgeo._core.threads import BLOCK, Pool
from cfgeo._core.types import SITE, Effect, Inputs, Problem, State

_START = 0.05  # the variance before any fit, as a share of the residual's or on the link scale

# The rows beyond one at each site tell a site's effect from noise. They must be many, or a good share of all.
_ENOUGH_REPEATS = 30  # which give the noise's variance to within a quarter...
_NOTABLE_REPEATS = 0.02  # ...and this many per site, or they change nothing
_MANY_REPEATS = 0.5  # per site

_MAX_STEPS = 30  # of Newton's method; a count a thousand times its expectation takes about ten
_SETTLED = 0.05  # a step, in posterior SDs; the next would be far smaller


@dataclass(frozen=True)
class FittedSites:
    """The effect of each training site. Anywhere else it is 0, with its prior variance.

    The input `SITE`, if there is one, holds the place whose effect each row takes.
    """

    kind: ClassVar[str] = "sites"
    name: ClassVar[str] = SITE

    variance: float
    places: Places
    values: Array
    error: Array  # the variance of each value
    unexplained: Array
    left_out: bool = False  # of predictions, which are then those of the smooth surface

    def resume(self, xy: Array, inputs: Inputs, rows: Rows, unit: float) -> GroupTerm:
        codes = self.places.find(xy)
        new = codes == len(self.places)
        if new.any():
            codes[new] += distinct_sites(xy[new]).of_row
        in_training = (rows.fold == 0).astype(np.float32) if self.left_out else None
        variances = Variances({SITE: self.variance / unit**2})
        return GroupTerm(variances, codes, rows, np.random.default_rng(0), crossed=False, slope=in_training)

    layer_names: ClassVar[tuple[str, ...]] = ()

    def layers(self, xy: Array, beta: Array, cov: Array) -> dict[str, Array]:
        return {}

    def evaluate(self, xy: Array, inputs: Inputs) -> Effect:
        if self.left_out:
            return Effect(np.zeros(len(xy)), np.zeros(len(xy)), np.ones(len(xy)))
        codes = self.places.find(inputs.get(SITE, xy))
        seen = codes < len(self.places)
        value, error, share = (
            np.where(seen, known.take(codes, mode="clip"), elsewhere)
            for known, elsewhere in ((self.values, 0), (self.error, self.variance), (self.unexplained, 1))
        )
        return Effect(value, error, share**2)

    def leave_out(self) -> Self:
        return replace(self, left_out=True)

    def to_state(self) -> State:
        own = {name: getattr(self, name) for name in ("variance", "values", "error", "unexplained")}
        return own | self.places.to_state()

    @classmethod
    def from_state(cls, state: State) -> Self:
        places = Places.from_state(state)
        return cls(
            variance=number_in(state, "variance", positive=True),
            places=places,
            values=array_in(state, "values", (len(places),)),
            error=array_in(state, "error", (len(places),), positive=True),
            unexplained=array_in(state, "unexplained", (len(places),), positive=True),
        )


class _SiteVariance(Variances):
    def __init__(self, finest: str) -> None:
        super().__init__({SITE: _START})
        self._finest = finest

    def priors(self) -> list[Prior]:
        return [Prior.like(SITE, self._finest)]


def are_repeated(problem: Problem, sites: Sites) -> bool:
    """Whether enough sites have several rows to tell their effects from noise.

    A few copies of a measurement say nothing of its noise, so they do not count.
    """
    count = len(sites.xy)
    repeats = len(problem.y) - count
    if repeats >= _MANY_REPEATS * count:
        return True
    if repeats and problem.support == "real":
        one_of_each = np.empty(count)
        one_of_each[sites.of_row[::-1]] = problem.y[::-1]
        repeats = int((problem.y != one_of_each[sites.of_row]).sum())
    return repeats >= max(_ENOUGH_REPEATS, _NOTABLE_REPEATS * count)


def site_term(site: Ints, finest: str, rows: Rows, rng: np.random.Generator) -> GroupTerm:
    """The random intercept of each row's `site`. `finest` names the variance of the field's finest band."""
    return GroupTerm(_SiteVariance(finest), site, rows, rng, crossed=False)


def effects_given_the_rest(
    problem: Problem,
    likelihood: QuasiLikelihood,
    sites: Sites,
    site: Ints,
    link: Array,
    variance: float,
    unseen: Floats | float,
    pool: Pool,
) -> tuple[FittedSites, Array]:
    """The sites' effects, and each row's precision given its site's.

    `link` is the rest of each row's linear predictor. It lacks scales of the field with the variance `unseen`, which
    the effect takes too. The rows of a site must follow each other.
    """
    edges = np.append(np.flatnonzero(np.diff(site, prepend=-1)), len(site))
    count = len(edges) - 1
    lacking = np.broadcast_to(unseen, len(site))
    effects, errors, shares = np.empty((3, count))
    weights = np.empty(len(site))

    def block(part: slice) -> None:
        first = edges[part]
        rows = slice(first[0], edges[part.stop])
        own = np.repeat(np.arange(len(first)), np.diff(first, append=rows.stop))
        prior = variance + lacking[first].astype(float)
        given = (problem.y[rows], problem.weights[rows], link[rows])
        effect, error, weights[rows] = _most_likely(likelihood, *given, own, prior)
        share = error / prior
        effects[site[first]] = effect
        shares[site[first]] = share
        errors[site[first]] = error - share**2 * lacking[first]  # the field's own error holds that

    pool.blocks(block, count, max(BLOCK * count // len(site), 1))
    return FittedSites(variance, Places.of(sites), effects, errors, shares), weights


def _most_likely(
    likelihood: QuasiLikelihood, y: Array, weights: Array, link: Array, site: Ints, prior: Array
) -> tuple[Array, Array, Array]:
    """By Newton's method: each site's effect, its error variance, and each row's working weight."""
    is_linear = likelihood.family.is_linear
    longest = np.inf if is_linear else LONGEST_STEP
    effect, error = np.zeros((2, len(prior)))
    for _ in range(_MAX_STEPS):
        score, weight = likelihood.score(y, weights, link + effect[site], error[site])
        error = 1 / (1 / prior + np.bincount(site, weight))
        step = (np.bincount(site, score) - effect / prior) * error
        effect += np.clip(step, -longest, longest)
        if is_linear or (step**2 < _SETTLED**2 * error).all():
            break
    return effect, error, weight
