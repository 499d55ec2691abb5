"""The errors of a fit to zones, by conditional simulation.

How well a place is known depends on the size and the shape of its zone and of the neighbours, which the recursion of
`lattice.errors` does not see. So the terms are drawn from their prior, observed as the zones were, and predicted. The
mean square of the misses is then written into the fitted knots, from which any prediction reads it as usual.
"""

from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from cfgeo._core.arrays import Array
from cfgeo._core.crossfit.areal.iterations import ZoneIterations
from cfgeo._core.crossfit.folds import coefficient_covariance
from cfgeo._core.crossfit.lattice.field import FittedScales
from cfgeo._core.crossfit.lattice.levels import Levels
from cfgeo._core.crossfit.lattice.pieces import Move
from cfgeo._core.crossfit.simd import lanes
from cfgeo._core.crossfit.simd.lanes import LANES, Lanes
from cfgeo._core.crossfit.solver import Solver
from cfgeo._core.crossfit.terms.groups import FittedGroups
from cfgeo._core.glm import MAX_LEVERAGE
from cfgeo._core.types import Progress

# Of sixteen draws each. With 128 draws an SD is out by 6 % at a node, and by about half that among a knot's nodes.
_BATCHES = (8, 16)  # from the largest data to the smallest...
_BATCH_NODES = 400_000  # ...so that they take about as long as this many nodes in one batch
_TOLERANCE = 0.1  # of the effective degrees of freedom, before the slack


@dataclass(frozen=True)
class Misses:
    """Error variances on the link scale."""

    at_nodes: Array  # of the sum of the terms on the nodes, were the coefficients known; as are the next two
    departures: Array  # (terms, nodes): of each term's departure from its mean in the zone
    within: Array  # of the sum's departure, averaged over each zone
    of_zones: Array  # of each zone's linear predictor
    left_out: Array  # the same, from the other zones alone
    cov: Array  # of the coefficients

    @classmethod
    def of(cls, outer: ZoneIterations, rng: np.random.Generator, progress: Progress, batches: int = 0) -> Self:
        """By default the number of `batches` suits the size of the data. The solver's solution is left at 0."""
        averaging = outer.averaging
        space = outer.space
        noise = outer.linearise(1)[1] if outer.family.is_linear else outer.working_noise  # at the last variances
        solver = Solver(outer.rows, outer.terms, space, outer.covariates, noise)
        misses = [lanes.empty(averaging.rows.count) for _ in outer.averaged]
        at_nodes, within = np.zeros((2, averaging.rows.count))
        departures = np.zeros((len(misses), averaging.rows.count))
        of_zones, precision = np.zeros((2, outer.rows.count))
        batches = batches or int(np.clip(_BATCH_NODES // averaging.rows.count, *_BATCHES))
        for batch in range(batches):
            progress(batch / batches)
            drawn_noise = _predict_a_draw(outer, solver, misses, rng)
            of_zones += _mean_square(noise[:, None] * space.solution + space.residual - drawn_noise)
            precision += _mean_square(space.solution)
            at_nodes += _mean_square(sum(misses[1:], misses[0]))
            for miss, total in zip(misses, departures, strict=True):
                miss -= averaging.collect(miss, averaging.parts)[averaging.nodes.row]
                total += _mean_square(miss)
            within += _mean_square(sum(misses[1:], misses[0]))

        # The error variance is N - N^2 P, where P is the variance of the solution. Each estimate of it is the better
        # where it is the smaller part of N, and their ratio has the merits of both.
        share = of_zones / (of_zones + noise**2 * precision)
        solved = np.empty_like(solver.columns)
        cov = coefficient_covariance(solver, solved, 0)
        share += np.minimum(noise * np.einsum("in,ij,jn->n", solved, cov, solved), MAX_LEVERAGE * (1 - share))
        space.solution.fill(0)
        outer.curves.clear()
        basis = outer.unit * outer.covariates.basis
        scale = outer.unit**2 / batches
        return cls(
            at_nodes=scale * at_nodes,
            departures=scale * departures,
            within=scale * averaging.total(averaging.parts * within),
            of_zones=outer.unit**2 * noise * share,
            left_out=outer.unit**2 * noise * share / (1 - share),
            cov=basis @ cov @ basis.T,
        )


def _predict_a_draw(outer: ZoneIterations, solver: Solver, misses: list[Lanes], rng: np.random.Generator) -> Lanes:
    """Leave each averaged term's miss at the nodes in `misses`. Returns the noise that was drawn."""
    averaging = outer.averaging
    space = outer.space
    drawn_noise = np.sqrt(solver.noise)[:, None] * rng.standard_normal(space.residual.shape, np.float32)
    space.residual[:] = drawn_noise
    for term, miss in zip(outer.averaged, misses, strict=True):
        term.draw(space.residual, rng)
        miss[:] = averaging.values
    for own in outer.terms[len(misses) :]:
        own.draw(space.residual, rng)
    space.solution.fill(0)
    outer.curves.clear()
    solver.solve(_TOLERANCE * outer.edf, free=0.0)
    for term, miss in zip(outer.averaged, misses, strict=True):
        term.gather(space.solution)
        term.inner.blend(miss, -1.0)
    return drawn_noise


def _mean_square(values: Lanes) -> Array:
    return np.einsum("ik,ik->i", values, values).astype(float) / LANES


def with_departures(term: Any, departures: Array, inputs: Any) -> Any:
    """Zones that mix a term's groups tell them apart far worse than the same weight at points would."""
    if not isinstance(term, FittedGroups):
        return term
    codes = inputs[term.name]
    extra = np.bincount(codes, departures) / np.bincount(codes) / (term.variance * (term.slope_size or 1) ** 2)
    return replace(term, unexplained=np.minimum(term.unexplained + extra, 1).astype(np.float32))


def with_errors(scales: FittedScales, levels: Levels, xy: Array, target: Array, work: Lanes) -> FittedScales:
    """The same field, with the error variance `target` at the nodes `xy`.

    A level's knots are made less sure only as far as the finer levels could not reach the target by themselves.
    """
    prior = scales.error_share
    unexplained = scales.unexplained.copy()
    scales = replace(scales, unexplained=unexplained)
    variance, unused = np.zeros((2, len(xy)))
    for level in np.flatnonzero(prior).tolist():
        finer = prior[level + 1 :].sum()
        wanted = np.maximum(target - finer, 0)
        # The root of `wanted = share * prior + share^2 * variance`.
        work[:, 0] = 2 * wanted / (prior[level] + np.sqrt(prior[level] ** 2 + 4 * wanted * variance))
        work[:, 1:] = 1
        levels.transfer(work, gather=Move([level]), squared=True)
        knots = levels.level_knots[level]
        knots[:, 0] /= np.maximum(knots[:, 1], np.finfo(np.float32).tiny)
        own = unexplained[slice(*scales.first[level : level + 2])]
        own[:] = np.minimum(np.maximum(levels.distinct(level), own if finer else 0), 1)
        scales.add_level(level, xy, unused, variance)
    return scales
