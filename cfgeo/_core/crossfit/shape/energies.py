"""The REML score of the finer levels' variance, region by region.

As for a whole variance, the score of its log is half of the observed energy less the expected one, here of the knots
nearest to each node of a grid. Noisier rows and outliers raise that energy too. So the local score of the noise is
regressed out, which gives the efficient score (Neyman's C(alpha)):

    score = s_field - (I_both / I_noise) s_noise.

Twice `I_both` and `I_noise` are the energies of the levels and of the noise when pure noise is solved for. That takes a
solve, so a first look makes do with their usual values. The score's variance comes from the simulated lanes.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from cfgeo._core.arrays import Array, Floats, Ints
from cfgeo._core.crossfit.covariates import Covariates
from cfgeo._core.crossfit.curves import Curves
from cfgeo._core.crossfit.lattice.layout import Slots, cells_of
from cfgeo._core.crossfit.lattice.regions import Regions
from cfgeo._core.crossfit.outer import OuterIterations
from cfgeo._core.crossfit.simd.lanes import LANES, Lanes, load, splat, store
from cfgeo._core.crossfit.solver import Solver
from cfgeo._core.crossfit.variances import Score
from cfgeo._core.jit import kernel
from cfgeo._core.sites import without_strays
from cfgeo._core.threads import Pool

_COARSE_EDF = 0.15  # the share of the field's degrees of freedom in the levels that stay as they are
_EDF_PER_NODE = 3.0  # finer cells would have nothing to tell
_NODES = (36, 324)  # at most what dense algebra does in a few milliseconds
_LONGEST_SIDE = 40  # nodes, for sites along a line
_SAMPLE = 4096  # sites: enough for their extent

_USUAL_SIGNAL = 0.45  # of what the levels fit, where rows are many: between Matérn fields of smoothness 1/2 and 3/2
_LEAST_SIGNAL = 0.05  # the difference that gives it is too rough for less
_PROBE_STEPS = 4  # of the solver, for pure noise
_USUAL_NOISE = 1.7  # times the expected energy: chance gives that to one of nine small cells
_PRIOR_ROWS = 5.0  # with the expected energy of noise, so that a row or two do not make a cell look noisy
_TINY = 1e-12


@dataclass(frozen=True)
class RegionalScore:
    """For the log variance at each node."""

    scores: Array  # (nodes, lanes): of the data, then of the simulations
    information: Array
    rows: Array  # how many are nearest to it

    @property
    def score(self) -> Array:
        return self.scores[:, 0]


def flat_regions(outer: OuterIterations, score: Score) -> Regions:
    """A grid over the rows, as fine as the data can bear, with a multiplier of 1."""
    levels = outer.field.levels
    edf = levels.ladder.bands @ score.expected[outer.components.slices[0]]
    first = max(int(np.searchsorted(np.cumsum(edf), _COARSE_EDF * edf.sum())), 1)
    if levels.depth is not None:  # the levels that only towns have are multiplied as one
        first = min(first, int(levels.depth.min()))
    xy = without_strays(outer.problem.xy[:: levels.rows.count // _SAMPLE + 1])
    extent = np.ptp(xy, axis=0)
    nodes = np.clip(edf.sum() / _EDF_PER_NODE, *_NODES)
    spacing = float(max(np.sqrt(extent.prod() / nodes), extent.max() / _LONGEST_SIDE, levels.ladder.spacing[-1]))
    shape = (extent // spacing).astype(int) + 1
    corner = xy.min(axis=0) + (extent - (shape - 1) * spacing) / 2
    return Regions(first, corner, spacing, np.zeros(shape))


def regional_score(outer: OuterIterations, regions: Regions, roughly: bool = False) -> RegionalScore:
    """At the solution that `outer` holds, whose field has these `regions`. The fit is left as it was."""
    xy = outer.problem.xy
    node = _in_blocks(lambda rows: regions.nearest_node(xy[rows]), len(xy), outer.rows.pool)
    field, noise = _both_energies(outer, outer.space.solution, regions, node)
    expected = field[:, 1:].mean(axis=1)
    noise_expected = noise[:, 1:].mean(axis=1)
    if roughly:
        both = (1 - _USUAL_SIGNAL) * expected * noise_expected / (expected + noise_expected + _TINY)
        noise_alone = noise_expected - both
    else:
        both, noise_alone = _both_energies(outer, _solved_noise(outer), regions, node).mean(axis=2)
    regression = _around(both, regions) / (_around(noise_alone, regions) + _TINY)
    efficient = (field - regression[:, None] * noise) / 2

    # The information is I_field - I_both^2 / I_noise in shape, and the simulations set its level.
    lost = (1 + regression) * _around(both, regions) / (_around(expected, regions) + _TINY)
    shape = expected * np.maximum(1 - lost, _LEAST_SIGNAL)
    variance = _around(efficient[:, 1:], regions).var(axis=1, ddof=1).sum()
    information = shape * variance / (_around(shape, regions).sum() + _TINY)
    scores = efficient - efficient[:, 1:].mean(axis=1, keepdims=True)

    # Where the noise is r times what the model says, the score's SD is too. An outlier reaches the knots around it.
    noise_ratio = (noise[:, 0] + _PRIOR_ROWS) / (noise_expected + _PRIOR_ROWS)
    excess = np.maximum(_neighbours(noise_ratio, regions).max(axis=0) / _USUAL_NOISE, 1)
    scores /= excess[:, None]
    scores[:, 0] /= excess
    return RegionalScore(scores, information / excess**2, np.bincount(node, minlength=len(scores)).astype(float))


def _solved_noise(outer: OuterIterations) -> Lanes:
    """The solution for draws of the noise alone. Of the fit's arrays only the solution must last."""
    space = replace(outer.space, solution=outer.rows.zeros())
    curves = Curves(outer.problem, dict(zip(outer.components.names, outer.components.values, strict=True)))
    covariates = Covariates(outer.problem.design, curves, outer.rows.pool)
    solver = Solver(outer.rows, outer.terms, space, covariates, outer.working_noise)
    np.random.default_rng(0).standard_normal(dtype=np.float32, out=space.residual)
    space.residual[:] *= np.sqrt(outer.working_noise)[:, None]
    solver.solve(np.inf, least=_PROBE_STEPS)
    return space.solution


def _around(values: Array, regions: Regions) -> Array:
    return _neighbours(values, regions).sum(axis=0)


def _neighbours(values: Array, regions: Regions) -> Array:
    """The values at each node and at the eight around it, along a new first axis; 0 beyond the grid."""
    columns, rows = regions.log_variance.shape
    padded = np.zeros((columns + 2, rows + 2, *values.shape[1:]))
    padded[1:-1, 1:-1] = values.reshape(columns, rows, *values.shape[1:])
    shifted = [padded[east : east + columns, north : north + rows] for east, north in np.ndindex(3, 3)]
    return np.reshape(shifted, (len(shifted), *values.shape))


def _both_energies(outer: OuterIterations, solution: Lanes, regions: Regions, row_node: Slots) -> Array:
    """(2, nodes, lanes): of the multiplied levels, and of the noise."""
    field = outer.field
    levels = field.levels
    ladder = levels.ladder
    variance = ladder.knot_variance(field.level_variance)

    def of_knots(index: int, part: slice) -> Array:
        level = levels.levels[index]
        node = regions.nearest_node(ladder.on_map(ladder.origin + cells_of(level.keys[part]) * ladder.spacing[index]))
        weight = np.full(len(node), variance[index], np.float32)
        return _squares(levels.level_knots[index], level.own[part], node.astype(np.int32), weight, regions)

    def of_rows(part: slice) -> Array:
        taken = np.arange(part.start, part.stop, dtype=np.int32)
        return _squares(solution, taken, row_node[part], outer.working_noise[part], regions)

    pool = outer.rows.pool
    sums = np.zeros((2, regions.log_variance.size, LANES))
    field.gather(solution)
    for index in field.active:
        if index >= regions.first:
            sums[0] += sum(pool.blocks(partial(of_knots, index), len(levels.levels[index].keys)))
    sums[1] = sum(pool.blocks(of_rows, len(row_node)))
    return sums[..., : outer.rows.width]


def _squares(values: Lanes, taken: Slots, node: Slots, weight: Floats, regions: Regions) -> Array:
    """The weighted sum of squares at each node, of the `taken` rows of `values`."""
    sums = np.zeros((regions.log_variance.size, LANES), np.float32)
    _add_squares(values, taken, node, weight, sums)
    return sums.astype(float)


def _in_blocks(nodes: Callable[[slice], Ints], count: int, pool: Pool) -> Slots:
    """The solver's arrays fill the memory now, so the coordinates are worked through a block at a time."""
    out = np.empty(count, np.int32)
    pool.blocks(lambda part: np.copyto(out[part], nodes(part)), count)
    return out


@kernel
def _add_squares(values: Lanes, taken: Slots, node: Slots, weight: Floats, sums: Lanes) -> None:
    for i in range(len(node)):
        value = load(values, taken[i])
        store(sums, node[i], load(sums, node[i]) + splat(weight[i]) * value * value)
