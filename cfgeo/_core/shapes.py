"""A family's shape, such as the Tweedie power, estimated by turns with the field.

The plain GLM's residuals hold the field too, so they would give the wrong shape. Here the shape maximises the
likelihood of each row given the other folds: the family's density, averaged over the error of that prediction.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from scipy import special

from cfgeo._core.arrays import Array
from cfgeo._core.families import Family, Noise
from cfgeo._core.glm import fit_plain
from cfgeo._core.threads import Pool
from cfgeo._core.types import Estimate, Glm, Problem, Progress

Run = Callable[[Problem, Glm, Progress], tuple[Estimate, Glm]]

_MAX_FITS = 8  # two or three are usual
_NEGLIGIBLE_GAIN = 0.125  # of log likelihood: the shape would move by half its standard error
_MAX_ROWS = 10_000  # they give a Tweedie power to about 0.005
_START_SHARE = 0.5  # of the shape that the plain GLM finds, if it looks for one
_PROGRESS_LEFT = 0.5  # after each fit, as a share of what was left before
_DISPERSION_REACH = 7.0  # on the log scale, either way from the fit's own
_NEWTON_STEPS = 8  # towards each row's most likely linear predictor...
_LONGEST_STEP = 1.0  # ...each at most this long
_NODES, _NODE_WEIGHTS = (part[:, None] for part in np.polynomial.hermite_e.hermegauss(9))


def settle(problem: Problem, glm: Glm, run: Run, pool: Pool, progress: Progress) -> tuple[Estimate, Glm]:
    """What `run` gives; if the family has a `shape_range`, at the shape that its own result bears out."""
    family = problem.family
    if family.shape_range is None:
        return run(problem, glm, progress)
    (name,) = family.estimated
    if glm.family != family:
        family = _with_shape(family, max(_START_SHARE * glm.family.parameters[name], family.shape_range[0]))
    for count in range(_MAX_FITS):
        problem = replace(problem, family=family)
        if count:
            glm = fit_plain(problem, pool)

        def report(share: float, left: float = _PROGRESS_LEFT**count) -> None:
            progress(1 - left * (1 - (1 - _PROGRESS_LEFT) * share))

        estimate, solved_glm = run(problem, glm, report)
        family, gain, noise = _best_shape(problem, estimate)
        estimate = replace(estimate, noise=noise)
        if gain < _NEGLIGIBLE_GAIN:
            return estimate, solved_glm
    unfinished = (*estimate.unfinished, f"the family's {name} was still changing after {_MAX_FITS} fits")
    return replace(estimate, unfinished=unfinished), solved_glm


def _with_shape(family: Family, shape: float) -> Family:
    return replace(family, **{family.estimated[0]: float(shape)})  # type: ignore[arg-type]


def _best_shape(problem: Problem, estimate: Estimate) -> tuple[Family, float, Noise]:
    """The family at its most likely shape, the log likelihood that this gains, and the likeliest noise as it is.

    That noise gives the right share of zeros, which the fit's own, from the squared errors, need not.
    """
    from scipy import optimize

    family = problem.family
    assert family.shape_range is not None
    rows = np.sort(np.random.default_rng(0).permutation(len(problem.y))[:_MAX_ROWS])
    y = problem.y[rows]
    weights = problem.weights[rows]
    dispersion = estimate.noise.dispersion / weights if family.has_dispersion else np.ones(len(y))
    worth = np.ones(len(y)) if family.has_dispersion else weights / weights.mean()
    means, log_mass = _quadrature(family, y, dispersion, estimate.oof_link[rows], estimate.oof_sd[rows])
    typical = np.exp(np.log(means).mean(keepdims=True)).ravel()

    def loss(log_shape: float, log_factor: float = 0.0) -> float:
        other = _with_shape(family, np.exp(log_shape))
        factor = np.exp(log_factor) * family.variance(typical) / other.variance(typical)  # the same in any units
        return -float(worth @ special.logsumexp(other.log_density(y, means, factor * dispersion) + log_mass, axis=0))

    now = np.log(family.parameters[family.estimated[0]])
    bounds = np.log(family.shape_range)
    if not family.has_dispersion:
        best = optimize.minimize_scalar(loss, bounds=bounds, options={"xatol": 1e-3})
        return _with_shape(family, np.exp(best.x)), loss(now) - best.fun, estimate.noise
    reach = (-_DISPERSION_REACH, _DISPERSION_REACH)
    held = optimize.minimize_scalar(lambda factor: loss(now, factor), bounds=reach, options={"xatol": 1e-3})
    free = optimize.minimize(
        lambda point: loss(*point) / len(y), [now, held.x], bounds=[bounds, reach], method="SLSQP", tol=1e-7
    )
    noise = Noise(float(estimate.noise.dispersion * np.exp(held.x)))
    return _with_shape(family, np.exp(free.x[0])), held.fun - free.fun * len(y), noise


def _quadrature(family: Family, y: Array, dispersion: Array, link: Array, sd: Array) -> tuple[Array, Array]:
    """Means `(nodes, n)` and the logs of their masses under `N(link, sd**2)`, placed where `y` is likely too."""
    precision = 1 / sd**2
    mode = link
    for _ in range(_NEWTON_STEPS):
        residual, weight = family.working(y, mode)
        weight = weight / dispersion
        curvature = precision + weight * (1 + family.steepening * np.maximum(residual, 0))
        step = (weight * residual + precision * (link - mode)) / curvature
        mode = mode + np.clip(step, -_LONGEST_STEP, _LONGEST_STEP)
    eta = mode + _NODES / np.sqrt(curvature)
    log_mass = np.log(_NODE_WEIGHTS) + (_NODES**2 - precision * (eta - link) ** 2 - np.log(curvature * sd**2)) / 2
    return family.link.inverse(eta), log_mass
