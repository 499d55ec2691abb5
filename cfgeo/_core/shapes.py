"""A family's shape, such as the Tweedie power, estimated by turns with the field.

The plain GLM's residuals hold the field too, so they would give the wrong shape. Here the shape maximises the
likelihood of each site given the other folds: the family's density, averaged over the error of that prediction.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from scipy import special

from cfgeo._core.arrays import Array, Ints
from cfgeo._core.families import Family, Noise
from cfgeo._core.glm import fit_plain
from cfgeo._core.sites import Sites
from cfgeo._core.threads import Pool
from cfgeo._core.types import CHANGING, Estimate, Glm, Problem, Progress
from cfgeo.errors import InputError, warn

Run = Callable[[Problem, Glm, Progress], tuple[Estimate, Glm]]

_MAX_FITS = 8  # two or three are usual
_NEGLIGIBLE_GAIN = 0.125  # of log likelihood: the shape would move by half its standard error
_MAX_ROWS = 10_000  # they give a Tweedie power to about 0.005
_MANY_COPIES = 0.25  # per site; a few do no harm
_START_SHARE = 0.5  # of the shape that the plain GLM finds, if it looks for one
_PROGRESS_LEFT = 0.5  # after each fit, as a share of what was left before
_DISPERSION_REACH = 7.0  # on the log scale, either way from the fit's own
_NEWTON_STEPS = 8  # towards each site's most likely error...
_LONGEST_STEP = 1.0  # ...each at most this many SDs long
_NODES, _NODE_WEIGHTS = (part[:, None] for part in np.polynomial.hermite_e.hermegauss(9))


@dataclass(frozen=True)
class _Sample:
    """The rows of some sites, site by site, with their out-of-fold linear predictors."""

    y: Array
    dispersion: Array  # over any weight that is a precision
    copies: Array  # how often each row counts within its site
    link: Array
    sd: Array
    site: Ints  # from 0
    worth: Array  # how much each site counts

    @classmethod
    def of(cls, problem: Problem, estimate: Estimate, site: Ints) -> Self:
        shuffled = np.random.default_rng(0).permutation(site.max() + 1)[site]
        rows = np.argsort(shuffled, kind="stable")[:_MAX_ROWS]
        site = shuffled[rows]
        weights = problem.weights[rows]
        dispersion = np.ones(len(rows))
        copies = np.ones(len(rows))
        worth = np.ones(site[-1] + 1)
        if problem.family.has_dispersion:
            dispersion = estimate.noise.dispersion / weights
        elif estimate.weighting == "frequencies":
            copies = weights
        else:
            typical = np.bincount(site, weights) / np.bincount(site)
            copies = weights / typical[site]
            worth = typical / typical.mean()
        return cls(problem.y[rows], dispersion, copies, estimate.oof_link[rows], estimate.oof_sd[rows], site, worth)

    def by_site(self, values: Array) -> Array:
        """Sums along the last axis."""
        return np.add.reduceat(self.copies * values, np.flatnonzero(np.diff(self.site, prepend=-1)), axis=-1)

    def quadrature(self, family: Family) -> tuple[Array, Array]:
        """Means `(nodes, rows)` and their log masses `(nodes, sites)`, placed where the responses are likely too.

        The rows of a site were held out together, so they share one standard normal error.
        """
        mode = np.zeros(len(self.worth))
        for _ in range(_NEWTON_STEPS):
            residual, weight = family.working(self.y, self.link + self.sd * mode[self.site])
            weight = weight / self.dispersion
            curvature = 1 + self.by_site(self.sd**2 * weight * (1 + family.steepening * np.maximum(residual, 0)))
            step = (self.by_site(self.sd * weight * residual) - mode) / curvature
            mode += np.clip(step, -_LONGEST_STEP, _LONGEST_STEP)
        error = mode + _NODES / np.sqrt(curvature)
        log_mass = np.log(_NODE_WEIGHTS) + (_NODES**2 - error**2 - np.log(curvature)) / 2
        return family.link.inverse(self.link + self.sd * error[:, self.site]), log_mass


def settle(problem: Problem, sites: Sites, glm: Glm, run: Run, pool: Pool, progress: Progress) -> tuple[Estimate, Glm]:
    """What `run` gives; if the family has a `shape_range`, at the shape that its own result bears out."""
    family = problem.family
    if family.shape_range is None:
        return run(problem, glm, progress)
    (name,) = family.estimated
    site = sites.of_row
    if family.has_dispersion:
        _refuse_copies(problem, site, name)
    if CHANGING in problem.terms:  # the rows of a site no longer share one error
        site = np.arange(len(site))
    if glm.family != family:
        family = _with_shape(family, max(_START_SHARE * glm.family.parameters[name], family.shape_range[0]))
    for count in range(_MAX_FITS):
        problem = replace(problem, family=family)
        if count:
            glm = fit_plain(problem, pool)

        def report(share: float, left: float = _PROGRESS_LEFT**count) -> None:
            progress(1 - left * (1 - (1 - _PROGRESS_LEFT) * share))

        estimate, solved_glm = run(problem, glm, report)
        family, gain, noise = _best_shape(problem, estimate, site)
        estimate = replace(estimate, noise=noise)
        if gain < _NEGLIGIBLE_GAIN:
            if problem.family.shape_doubt:
                warn(problem.family.shape_doubt)
            return estimate, solved_glm
    unfinished = (*estimate.unfinished, f"the family's {name} was still changing after {_MAX_FITS} fits")
    return replace(estimate, unfinished=unfinished), solved_glm


def _refuse_copies(problem: Problem, site: Ints, name: str) -> None:
    """Rows that agree exactly within each site have no noise, so the likelihood of a dispersion has no maximum."""
    one_of_each = np.empty(site.max() + 1)
    one_of_each[site] = problem.y
    copies = np.count_nonzero(problem.y) - np.count_nonzero(one_of_each)  # zeros agree by chance
    if copies >= _MANY_COPIES * np.count_nonzero(one_of_each) and (problem.y == one_of_each[site]).all():
        raise InputError(
            f"The {problem.family.name} {name} cannot be estimated: the {len(site):,} rows lie at {len(one_of_each):,} "
            "sites, and the rows of each site have the very same response. They look like copies, as a join can make. "
            "Keep one of each."
        )


def _with_shape(family: Family, shape: float) -> Family:
    return replace(family, **{family.estimated[0]: float(shape)})  # type: ignore[arg-type]


def _best_shape(problem: Problem, estimate: Estimate, site: Ints) -> tuple[Family, float, Noise]:
    """The family at its most likely shape, the log likelihood that this gains, and the likeliest noise as it is.

    That noise gives the right share of zeros, which the fit's own, from the squared errors, need not.
    """
    from scipy import optimize

    family = problem.family
    assert family.shape_range is not None
    sample = _Sample.of(problem, estimate, site)
    means, log_mass = sample.quadrature(family)
    typical = np.exp(np.log(means).mean(keepdims=True)).ravel()

    def loss(log_shape: float, log_factor: float = 0.0) -> float:
        other = _with_shape(family, np.exp(log_shape))
        factor = np.exp(log_factor) * family.variance(typical) / other.variance(typical)  # the same in any units
        given_error = sample.by_site(other.log_density(sample.y, means, factor * sample.dispersion))
        return other.shape_penalty - float(sample.worth @ special.logsumexp(given_error + log_mass, axis=0))

    now = np.log(family.parameters[family.estimated[0]])
    bounds = np.log(family.shape_range)
    if not family.has_dispersion:
        best = optimize.minimize_scalar(loss, bounds=bounds, options={"xatol": 1e-3})
        return _with_shape(family, np.exp(best.x)), loss(now) - best.fun, estimate.noise
    reach = (-_DISPERSION_REACH, _DISPERSION_REACH)
    held = optimize.minimize_scalar(lambda factor: loss(now, factor), bounds=reach, options={"xatol": 1e-3})
    free = optimize.minimize(
        lambda point: loss(*point) / len(sample.y), [now, held.x], bounds=[bounds, reach], method="SLSQP", tol=1e-7
    )
    noise = Noise(float(estimate.noise.dispersion * np.exp(held.x)))
    return _with_shape(family, np.exp(free.x[0])), held.fun - free.fun * len(sample.y), noise
