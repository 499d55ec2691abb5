"""The joint fit of every scale, for sixteen right-hand sides at once.

With K the covariance of the field at the rows and N that of the noise, the solver finds `a` and `beta` with

    (K + N) a + X beta = z,    X' a = 0.

A knot's value is then its prior variance times the gather of `a`: the posterior mean of the basis-function model.
It uses conjugate gradients, with one sweep of local means per step. Lanes are solved independently.
"""

from dataclasses import dataclass

import numpy as np

from cfgeo._core.crossfit import algebra, lanes
from cfgeo._core.crossfit.covariates import Covariates
from cfgeo._core.crossfit.kernels import Floats
from cfgeo._core.crossfit.lanes import LANES, Lanes
from cfgeo._core.crossfit.levels import EVERY_LANE, Levels, Move, Piece
from cfgeo._core.crossfit.sweep import Sweep
from cfgeo._core.families import Array
from cfgeo._core.glm import inverse

MAX_STEPS = 40
MAX_NOISE = 1e8  # the variance of a row that holds no information


@dataclass(frozen=True)
class Workspace:
    """The solver's arrays, kept from one solve to the next."""

    solution: Lanes
    residual: Lanes
    direction: Lanes
    work: Lanes

    @classmethod
    def of(cls, levels: Levels) -> "Workspace":
        arrays = [lanes.empty(levels.count) for _ in range(4)]
        levels.fill(0, *arrays)
        return cls(*arrays)


class Solver:
    """The system for given variances. `mask` leaves folds out of lanes."""

    def __init__(
        self,
        levels: Levels,
        space: Workspace,
        covariates: Covariates,
        variance: Array,
        noise: Floats,
        mask: Lanes = EVERY_LANE,
    ) -> None:
        self.levels, self.space, self.noise, self.mask = levels, space, noise, mask
        self.variance, self.knot_variance = variance, levels.ladder.knot_variance(variance)
        self.active = np.flatnonzero(variance).tolist()
        self.sweep = Sweep(levels, variance, noise, mask, space.work)
        for remaining in reversed(range(4)):
            self.columns = covariates.columns
            self.swept, gram = self._sweep_columns()
            if not (remaining and covariates.rebalance(gram)):
                break
        self._gram_inverse = inverse(gram)
        self.steps = 0

    def field_move(self, sign: float = 1.0) -> Move:
        """The blend that turns the gather of `a` into `sign * K a`."""
        return Move(self.active, scale=np.repeat(sign * self.knot_variance[:, None], LANES, 1).astype(np.float32))

    def solve(self, tolerance: Array | float, free: Array | float = 1.0, least: int = 1) -> Array:
        """Improve `space.solution`, given its residual, and return the `(p, LANES)` change in `beta`.

        It stops when a step lowers every lane's objective by less than `tolerance`, in units of chi-square. A smooth
        residual costs little by that measure, so callers pass it to `sweep.subtract` before they use fitted values.
        Lanes where `free` is 0 keep `beta` as it is.
        """
        space = self.space
        beta, last = self.project(space.residual, free), np.full(LANES, np.inf)
        for self.steps in range(1, MAX_STEPS + 1):
            self.sweep.apply(space.work)
            size = self.products(space.residual, space.work)[0]
            curvature, shift = self._image(_ratio(size, last), free)
            step, last = _ratio(size, curvature), size
            self._advance(step, shift, space.solution, space.residual)
            beta -= step * shift
            if self.steps >= least and (step * size <= tolerance).all():
                break
        return beta

    def project(self, values: Lanes, free: Array | float = 1.0) -> Array:
        """Take the part that X explains out of `values`, copy them to `space.work`, and return its coefficients."""
        space = self.space
        shift = free * (self._gram_inverse @ self.products(values, values, self.swept)[1:])
        self.levels.fill(0, space.direction, space.work)
        self._advance(-np.ones(LANES), shift, space.direction, values)
        return shift

    def products(self, left: Lanes, right: Lanes, columns: Floats | None = None) -> Array:
        """Row 0: `left . right` in each lane. Then a row for each of the `columns`, dotted with `right`."""
        columns = self.columns[:0] if columns is None else columns
        out = np.empty((self.levels.chunks, len(columns) + 1, LANES), np.float32)
        self.levels.each(lambda piece: algebra.products(*piece.span, left, right, columns, out))
        return algebra.add_up(out)

    def _image(self, keep: Array, free: Array | float) -> tuple[Array, Array]:
        """Turn to the next direction and put (K + N) times it in `work`. Returns its curvature and its part in X."""
        space, factor, gather = self.space, _row(keep), Move(self.active)

        def turn(piece: Piece) -> None:
            algebra.redirect(*piece.span, factor, self.noise, space.direction, space.work)
            piece.transfer(space.direction, gather=gather)

        self.levels.each(turn, self.active)
        self.levels.transfer(space.work, self.field_move())
        sums = self.products(space.direction, space.work, self.swept)
        return sums[0], free * (self._gram_inverse @ sums[1:])

    def _advance(self, step: Array, shift: Array, solution: Lanes, residual: Lanes) -> None:
        arguments = (_row(step), self.columns, shift.astype(np.float32), self.space.direction, self.space.work)
        self.levels.each(lambda piece: algebra.advance(*piece.span, *arguments, solution, residual))

    def _sweep_columns(self) -> tuple[Floats, Array]:
        """The sweep of X, on all rows, and its product with X."""
        count, work = len(self.columns), self.space.work
        whole = np.flatnonzero((self.mask == self.mask[:, :1]).all(axis=0))
        swept, gram = np.empty_like(self.columns), np.empty((count, count))
        for first in range(0, count, len(whole)):
            batch = slice(first, first + len(whole))
            used = whole[: len(self.columns[batch])]
            self.levels.fill(0, work)
            self.levels.write(work, used, self.columns[batch])
            self.sweep.apply(work)
            self.levels.read(work, used, swept[batch])
            gram[:, batch] = self.products(work, work, self.columns)[1:, used]
        return swept, (gram + gram.T) / 2


def _row(values: Array) -> Lanes:
    return values.astype(np.float32)[None]


def _ratio(above: Array, below: Array) -> Array:
    """`above / below`, or 0 in a lane that is empty or already solved."""
    return np.divide(above, below, out=np.zeros(LANES), where=(above > 1e-25) & (below > 1e-25))
