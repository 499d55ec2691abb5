"""The one path from a `Problem` to a `Fit`, for every method."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from numbers import Integral, Real
from types import ModuleType

import numpy as np

from cfgeo._core import degenerate, separation, shapes
from cfgeo._core.arrays import Array
from cfgeo._core.families import Family, Noise
from cfgeo._core.glm import fit_glm, fit_plain
from cfgeo._core.methods import get_method, needs_compiling, only_by_default
from cfgeo._core.result import Fit
from cfgeo._core.sites import Sites, distinct_sites
from cfgeo._core.threads import SITES_PER_BLOCK, Pool
from cfgeo._core.types import Estimate, Glm, Inputs, Options, Problem, Progress
from cfgeo._core.weights import reweigh
from cfgeo.errors import InputError, either, warn

__all__ = ["Fit", "check_family", "check_seed", "check_threads", "fit", "link_draws", "needs_compiling", "resolve"]

KERNELS = ("exponential", "gaussian")
DECAYS = (0.1, 0.99)  # below, a ladder has too few rungs; above, thousands
MAX_THREADS = 1024  # more is a slip

IF_UNFINISHED = (
    "Its estimates and intervals may be off. Look for wild values, try another family, or see whether another seed "
    "gives the same map."
)


def fit(problem: Problem, options: Options, progress: Progress | None = None, names: Sequence[str] = ()) -> Fit:
    """Fit the plain GLM, then the spatial model. The result does not depend on `options.threads`.

    `names` are those of the columns of the design, for messages.
    """
    options = resolve(options)
    report = progress or (lambda share: None)
    method = get_method(options.method)
    if refused := [term.name for term in problem.terms if term.kind not in method.REQUESTS]:
        raise only_by_default(f"The term {refused[0]}")
    check_family(problem.family, options)
    if problem.family.parts:
        cure = either(" Fit it with cfgeo.fit.", "")
        raise InputError(f"The {problem.family.name} family is two models in one." + cure)
    degenerate.check_rows(problem)
    if stand_in := problem.family.stand_in(problem.y):
        of_stand_in = fit(replace(problem, family=stand_in[0], y=stand_in[1]), options, progress, names)
        return as_own(of_stand_in, problem.family, problem.weights)
    with Pool(options.threads) as pool:
        glm, sites = pool.both(lambda: fit_plain(problem, pool), lambda: _checked_sites(problem), len(problem.y))
        null = null_deviance(replace(problem, family=glm.family), pool)
        degenerate.check_glm(problem, glm, null)
        separation.check(problem, glm, null, names)
        first = glm.family

        def run(problem: Problem, glm: Glm, report: Progress) -> tuple[Estimate, Glm]:
            return _estimate(method, problem, sites, glm, options, pool, report)

        estimate, glm = shapes.settle(problem, sites, glm, run, pool, report)
        problem = replace(problem, family=estimate.family)
        glm_deviance = _deviance(problem, glm, None, pool)
        if estimate.family != first:
            null = null_deviance(problem, pool)
        deviance = _deviance(problem, estimate, _terms_by_row(estimate, sites, pool), pool)
        estimate = replace(estimate, terms_by_row=None)
    report(1.0)
    warn_if_unfinished(estimate.unfinished)
    return Fit(options, estimate, glm, deviance, glm_deviance, max(null, 1e-300), problem.support)


def _checked_sites(problem: Problem) -> Sites:
    sites = distinct_sites(problem.xy)
    degenerate.check_sites(sites)
    return sites


def warn_if_unfinished(unfinished: Sequence[str]) -> None:
    if unfinished:
        warn(f"The fit did not converge: {' and '.join(unfinished)}. {IF_UNFINISHED}")


def check_family(family: Family, options: Options) -> None:
    """Refuse a family that the method does not have."""
    if options.method == "holdout" and not family.is_published:
        estimated = "".join(f" with an estimated {name}" for name in family.estimated)
        raise only_by_default(f"The {family.name} family{estimated}")


def as_own(fit: Fit, family: Family, weights: Array) -> Fit:
    """The fit of the family's stand-in, as the family's own."""
    ours = family.given_stand_in(fit.estimate.noise, weights)
    plain = family.given_stand_in(Noise(fit.glm.dispersion), weights)
    return replace(fit, estimate=replace(fit.estimate, family=ours), glm=replace(fit.glm, family=plain))


def _estimate(
    method: ModuleType, problem: Problem, sites: Sites, glm: Glm, options: Options, pool: Pool, progress: Progress
) -> tuple[Estimate, Glm]:
    """Run the method with the weights at their worth and any separation bounded. The GLM gets the same."""
    count = len(problem.y)
    reweighted = reweigh(problem, sites, glm, pool)
    solved = reweighted.problem
    solved_glm = reweighted.glm
    shift = reweighted.shift
    if bounded := separation.bound(solved, solved_glm, pool):
        solved = bounded.problem
        solved_glm = bounded.glm
        shift = shift + bounded.shift
        sites = distinct_sites(solved.xy, pool)
    estimate: Estimate = method.estimate(solved, sites, solved_glm, options, pool, progress)
    if bounded:
        estimate = replace(estimate, cov=bounded.widen(estimate.cov))
    if solved.family != problem.family:
        estimate = replace(estimate, family=glm.family)
        solved_glm = replace(solved_glm, family=glm.family)
    unfinished = estimate.unfinished + ("the plain GLM was still changing at its last step",) * (
        not solved_glm.converged
    )
    own_rows = {"oof_link": estimate.oof_link[:count] - shift}
    own_rows |= {name: getattr(estimate, name)[:count] for name in ("oof_sd", "working_weight")}
    return replace(estimate, **own_rows, weighting=reweighted.meaning, unfinished=unfinished), solved_glm  # type: ignore[arg-type]


def link_draws(
    fit: Fit,
    problem: Problem,
    xy: Array,
    design: Array,
    *,
    inputs: Inputs | None = None,
    seed: int = 0,
    batches: int | None = None,
) -> Iterator[Array]:
    """Joint zero-mean draws of the error of the linear predictor at the sites `xy`, as `(n, k)` batches.

    `problem` holds the rows that were fitted. The method chooses `k`, and the number of batches by default.
    """
    method = get_method(fit.options.method)
    with Pool(fit.options.threads) as pool:
        yield from method.link_draws(fit.estimate, problem, xy, design, inputs or {}, seed, batches, pool)


def resolve(options: Options) -> Options:
    """Check the options, and fill in the method's own kernel and decay."""
    method = get_method(options.method)
    kernel = method.KERNEL if options.kernel is None else options.kernel
    decay = method.DECAY if options.decay is None else options.decay
    if not isinstance(kernel, str) or kernel not in KERNELS:
        raise InputError(f"Unknown kernel {kernel!r}. Choose one of: {', '.join(KERNELS)}.")
    if not isinstance(decay, Real) or not DECAYS[0] <= float(decay) <= DECAYS[1]:
        raise InputError(
            f"decay is the ratio of one bandwidth to the one before: give a number from {DECAYS[0]} to {DECAYS[1]}, "
            f"not {decay!r}."
        )
    switches = {name: getattr(options, name) for name in ("anisotropy", "regional")}
    for name, value in switches.items():
        if not isinstance(value, bool | np.bool_):
            raise InputError(f"{name} must be True, to let the data choose, or False, not {value!r}.")
    seed = check_seed(options.seed)
    threads = check_threads(options.threads)
    return Options(options.method, kernel, float(decay), seed, threads, *map(bool, switches.values()))


def check_seed(seed: int) -> int:
    """Refuse a seed that is not a whole number."""
    if not isinstance(seed, Integral) or seed < 0:
        raise InputError(f"seed must be a whole number, 0 or more, not {seed!r}.")
    return int(seed)


def check_threads(threads: int | None) -> int | None:
    """Refuse a number of threads that is not None or a positive whole number."""
    if threads is not None and (not isinstance(threads, Integral) or not 1 <= threads <= MAX_THREADS):
        raise InputError(
            f"threads must be a whole number from 1 to {MAX_THREADS}, or None for every core, not {threads!r}."
        )
    return None if threads is None else int(threads)


def _terms_by_row(estimate: Estimate, sites: Sites, pool: Pool) -> Array:
    """A method that does not give them has a field alone."""
    if estimate.terms_by_row is not None:
        return estimate.terms_by_row[: len(sites.of_row)]
    parts = pool.blocks(lambda part: estimate.field.evaluate(sites.xy[part], ())[0][0], len(sites.xy), SITES_PER_BLOCK)
    return np.concatenate(parts)[sites.of_row]


def _deviance(problem: Problem, model: Estimate | Glm, terms: Array | None, pool: Pool) -> float:
    def link(rows: slice) -> Array:
        return np.einsum("ij,j->i", problem.design[rows], model.beta) + (0.0 if terms is None else terms[rows])

    return sum(pool.blocks(lambda rows: _block_deviance(problem, rows, link(rows), model.family), len(problem.y)))


def null_deviance(problem: Problem, pool: Pool) -> float:
    """The deviance with an intercept and the offset alone."""
    count = len(problem.y)
    intercept = problem.family.null_intercept(problem.y, problem.weights, problem.offset)
    if intercept is None:
        return fit_glm(replace(problem, design=np.ones((count, 1)), terms=()), pool=pool).deviance
    return sum(pool.blocks(lambda rows: _block_deviance(problem, rows, intercept, problem.family), count))


def _block_deviance(problem: Problem, rows: slice, link: Array, fitted_with: Family) -> float:
    mu = fitted_with.link.inverse(link + problem.offset[rows])
    return float((problem.weights[rows] * problem.family.deviance(problem.y[rows], mu)).sum())
