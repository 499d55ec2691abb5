"""The REML score and the average information, from simulations that ride beside the data.

The data are in the first lane, and data sets simulated from the current variances in the others. A solved
simulation `a` has the covariance P, so its energy `a' K_j a` is a stochastic estimate of `trace(P K_j)` (Hutchinson
1990). All lanes take the same steps, so the comparison of data and simulations holds when the solver stops early.
"""

from collections.abc import Sequence

import numpy as np

from cfgeo._core.arrays import Array, Floats
from cfgeo._core.crossfit.rows import Rows, Span
from cfgeo._core.crossfit.simd import algebra
from cfgeo._core.crossfit.simd.lanes import LANES, Lanes
from cfgeo._core.crossfit.solver import Solver
from cfgeo._core.crossfit.variances import Score

_SHORTFALL = 1.1  # the preconditioner understates the inverse covariance by about this much
_LEEWAY = 1.5  # by which the average information may exceed the bound on its expectation
_LEAST_ENERGY = 1e-30  # so that the energies of a resting variance have a ratio


class StochasticTraces:
    """Random signs for the noise of every row. Like the terms' own, they stay the same in every iteration."""

    def __init__(self, rows: Rows, penalised: int, rng: np.random.Generator) -> None:
        self._signs = algebra.random_signs(rng, rows.count)
        is_simulated = np.isin(np.arange(LANES), range(1, rows.width))
        self._prior_signs = rng.choice([-1.0, 1.0], (penalised, LANES)) * is_simulated

    def load(self, solver: Solver, data: Floats, beta: Array) -> None:
        """Set the residual of the current solution, for the `data`, which lack `X beta`, and the simulations."""
        solver.curves.load(beta, self._prior_signs)
        space = solver.space
        arguments = (data, self._signs, solver.noise, space.solution, space.residual)
        solver.rows.each(lambda span: algebra.simulate_rows(*span.ends, *arguments))
        for term in solver.terms:
            term.gather(space.solution)
            term.simulate(space.residual)


def energies(solver: Solver, noises: Sequence[Floats]) -> Array:
    """`a' K_j a` in each lane, for each of the terms' and curves' variances, and for the `noises`, given by row."""
    rows = solver.rows
    solution = solver.space.solution
    of_noises = np.empty((len(noises), rows.chunks, LANES), np.float32)

    def work(span: Span) -> None:
        edges = rows.edges[span.chunks.start : span.chunks.stop + 1]
        for noise, out in zip(noises, of_noises, strict=True):
            algebra.energy(edges, solution, noise, out[span.chunks])

    rows.each(work)
    for term in solver.terms:
        term.gather(solution)
    of_terms = [term.energies() for term in solver.terms]
    return np.vstack([*of_terms, solver.curves.energies(), of_noises.sum(axis=1, dtype=np.float64)])[:, : rows.width]


def score(solver: Solver, noises: Sequence[Floats], like: Score | None) -> Score:
    """Compare the solved lanes. The solver's residual is spoilt.

    The information only steers the search, so it may be rescaled from the earlier score `like`, to save a sweep.
    """
    energy = energies(solver, noises) + _LEAST_ENERGY
    observed = energy[:, 0]
    expected = energy[:, 1:].mean(axis=1)
    if like is None:
        information = _SHORTFALL / 2 * _average_information(solver, noises)
        ratio = np.sqrt(expected / observed)  # to the scale of the expected information
    else:
        information = like.information
        ratio = expected / like.expected
    # The information is half of trace((P K_j)^2), and no eigenvalue of P K_j is above 1. For crossed terms the
    # preconditioner can give a hundred times more.
    ratio = np.minimum(ratio, np.sqrt(_LEEWAY * expected / 2 / np.maximum(np.diag(information), _LEAST_ENERGY)))
    return Score(observed, expected, information * ratio * ratio[:, None])


def _average_information(solver: Solver, noises: Sequence[Floats]) -> Array:
    """V' P V, where V has a column `K_j a` for each variance, and the preconditioner stands in for P.

    The terms must hold the gather of the solution. The columns are taken a lane each, in batches.
    """
    space = solver.space
    count = sum(len(term.variances.names) for term in solver.terms) + len(solver.curves.variances.names) + len(noises)
    width = solver.rows.width
    batches = [slice(first, first + width) for first in range(0, count, width)]
    gram = np.zeros((width * len(batches), width * len(batches)))
    earlier: list[tuple[Lanes, Array]] = []
    prior = solver.curves.rows
    for batch in batches:
        if earlier:
            for term in solver.terms:
                term.gather(space.solution)
        _load_parts(solver, noises, np.eye(count, LANES, -batch.start) * (np.arange(LANES) < width))
        solver.project(space.residual)
        solver.preconditioner.apply(space.work)
        for other, (columns, below) in zip(batches, earlier, strict=False):
            gram[other, batch] = 2 * _gram(solver, columns, below)
        gram[batch, batch] = _gram(solver, space.residual, prior.residual)
        if batch is not batches[-1]:
            earlier.append((space.residual, prior.residual.copy()))
            space.residual = solver.rows.zeros()
    return ((gram + gram.T) / 2)[:count, :count]


def _load_parts(solver: Solver, noises: Sequence[Floats], lanes: Array) -> None:
    """Put `K_j a` in the residual, in the lane that row j of `lanes` marks, if any."""
    space = solver.space
    solver.rows.fill(0, space.residual)
    first = 0
    for term in solver.terms:
        own = lanes[first : first + len(term.variances.names)]
        if own.any():
            term.blend_parts(space.residual, own)
        first += len(own)
    own = lanes[first : first + len(solver.curves.variances.names)]
    solver.curves.load_parts(own)
    first += len(own)

    def work(span: Span) -> None:
        for part, lane in np.argwhere(lanes[first:]).tolist():
            space.residual[span.rows, lane] = noises[part][span.rows] * space.solution[span.rows, 0]

    solver.rows.each(work)


def _gram(solver: Solver, columns: Lanes, below: Array) -> Array:
    """Every lane of the `columns`, which go on `below` in the penalty's rows, times every lane of the solver's work."""
    rows = solver.rows
    out = np.empty((rows.chunks, LANES, LANES), np.float32)
    rows.each(lambda span: algebra.gram(*span.ends, columns, solver.space.work, out))
    return (algebra.add_up(out) + below.T @ solver.curves.rows.work)[: rows.width, : rows.width]
