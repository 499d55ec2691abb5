"""The joint fit of every term, for sixteen right-hand sides at once.

With K the covariance of the terms at the rows and N that of the noise, the solver finds `a` and `beta` with

    (K + N) a + X beta = z,    X' a = 0.

This is the dual form of Henderson's mixed-model equations, or universal kriging: a term's coefficients are `G Z' a`,
their posterior mean. The method is deflated preconditioned conjugate gradients (Saad, Yeung, Erhel and Guyomarc'h
2000): X is projected out of every step, so that `beta` costs no iterations. Lanes are solved independently.
Penalised columns of X add a few rows to the system; see `curves`.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from cfgeo._core.arrays import Array, Floats
from cfgeo._core.crossfit.covariates import Covariates
from cfgeo._core.crossfit.preconditioner import Preconditioner
from cfgeo._core.crossfit.protocol import Term
from cfgeo._core.crossfit.rows import EVERY_LANE, Rows
from cfgeo._core.crossfit.simd import algebra, lanes
from cfgeo._core.crossfit.simd.lanes import LANES, Lanes
from cfgeo._core.glm import inverse

MAX_STEPS = 200  # two to six are usual, and ten to thirty with crossed terms
MAX_NOISE = 1e8  # the variance of a row that holds no information

_CROSSED_TOLERANCE = 0.3  # with crossed terms convergence is slower, so a step's gain says less of what is left
_SHORT_STEP = 0.25  # a shorter one gains little because the preconditioner missed something, and is no sign of the end
_FEW_CROSSED = 2  # terms; each one beyond slows it further
_STEADY_ROWS = 100_000  # with so many, the gains fall like a geometric series, and what is left can be foreseen
_LEAST_TO_COME = 0.3  # of the last gain: the series slows after its first steps
_MAX_REBALANCES = 3  # of the covariates' basis; each gains as many digits as single precision has
_SOLVED = 1e-25  # a product this small belongs to a lane that is empty or already solved


@dataclass
class Workspace:
    """The solver's arrays, kept from one solve to the next. With its direction they are a fit's largest."""

    solution: Lanes
    residual: Lanes
    work: Lanes
    slack: float = 1.0  # multiplies every tolerance: less than 1 where the preconditioner is rough

    @classmethod
    def of(cls, rows: Rows, slack: float = 1.0) -> "Workspace":
        return cls(rows.zeros(), rows.zeros(), rows.zeros(), slack)

    def release(self, *names: str) -> None:
        """Give up those arrays until they are restored."""
        for name in names:
            setattr(self, name, lanes.empty(0))

    def restore(self, rows: Rows) -> None:
        """Replace any released arrays with zeros."""
        for name in ("solution", "residual", "work"):
            if not len(getattr(self, name)):
                setattr(self, name, rows.zeros())


class Solver:
    """The system for the terms' current variances. `mask` leaves folds out of lanes."""

    def __init__(
        self,
        rows: Rows,
        terms: Sequence[Term],
        space: Workspace,
        covariates: Covariates,
        noise: Floats,
        mask: Lanes = EVERY_LANE,
    ) -> None:
        rows.tidy()
        space.restore(rows)
        self.rows = rows
        self.terms = terms
        self.space = space
        self.noise = noise
        self.mask = mask.copy()
        self.curves = covariates.curves
        self.preconditioner = Preconditioner(rows, terms, noise, self.mask, space.work)
        for rebalances in range(_MAX_REBALANCES + 1):
            self.columns = covariates.columns
            self.penalty = self.curves.design(covariates.basis)
            self._preconditioned, gram = self._precondition_columns()
            gram += self.penalty.T @ self.penalty
            if rebalances == _MAX_REBALANCES or not covariates.rebalance(gram):
                break
        self.column_sizes = np.diag(gram)  # about `x' (K + N)^-1 x`
        self._gram_inverse = inverse(gram)
        self.steps = 0
        self.converged = True  # in every solve so far

    def solve(self, tolerance: Array | float, free: Array | float = 1.0, least: int = 1) -> Array:
        """Improve `space.solution`, given its residual, and return the `(p, LANES)` change in `beta`.

        It stops when a step lowers every lane's objective by less than `tolerance`, in units of chi-square. Callers
        pass the residual to `preconditioner.absorb` before they use fitted values. Lanes where `free` is 0 keep
        `beta` as it is.
        """
        space = self.space
        crossed = sum(term.crossed for term in self.terms)
        tolerance = space.slack * tolerance
        if crossed:
            tolerance = _CROSSED_TOLERANCE * min(_FEW_CROSSED / crossed, 1) * tolerance
        beta = self.project(space.residual, free)
        direction = self.rows.zeros()
        last_size = np.full(LANES, np.inf)
        last_gain = np.zeros(LANES)
        is_steady = self.rows.count >= _STEADY_ROWS and not crossed
        for self.steps in range(1, MAX_STEPS + 1):
            self.preconditioner.apply(space.work)
            size = self.products(space.residual, space.work)[0] + (self.curves.rows.residual**2).sum(axis=0)
            curvature, shift = self._image(direction, _ratio(size, last_size), free)
            step = _ratio(size, curvature)
            self._advance(step, shift, direction, space.solution, space.residual)
            beta -= step * shift
            last_size = size
            gain = np.maximum(step, 1.0 if crossed else _SHORT_STEP) * size
            left = gain * _share_to_come(gain, last_gain) if is_steady else gain
            last_gain = gain
            if self.steps >= least and (left <= tolerance).all():
                break
        else:
            self.converged = False
        del direction
        self.rows.tidy()
        return beta

    def forget_folds(self) -> None:
        """Count every row in every lane from now on. The folds' preconditioners are near enough for that."""
        self.mask.fill(1)

    def retire(self) -> None:
        """Give up the preconditioner's memory. What is left still serves for products and energies."""
        del self.preconditioner, self._preconditioned
        self.rows.tidy()

    def add_covariance(self, values: Lanes, out: Lanes, sign: float = 1.0) -> None:
        """`out += sign * K values`."""
        for term in self.terms:
            term.gather(values)
            term.blend(out, sign)

    def project(self, values: Lanes, free: Array | float = 1.0) -> Array:
        """Take the part that X explains out of `values`, copy them to `space.work`, and return its coefficients."""
        space = self.space
        prior = self.curves.rows
        explained = self.products(values, values, self._preconditioned)[1:] + self.penalty.T @ prior.residual
        shift = free * (self._gram_inverse @ explained)
        prior.direction.fill(0)
        prior.work.fill(0)
        self.rows.fill(0, space.work)
        self._advance(-np.ones(LANES), shift, space.work, space.work, values)  # a step of nothing but the shift
        return shift

    def match_columns(self, values: Lanes) -> None:
        """Move enough of `values` to `space.solution` that they are left with `X' values = 0`.

        The solver's steps keep `X' a` as it is, so this is how to ask for another value of it than 0.
        """
        shares = self._gram_inverse @ self.products(values, values, self.columns)[1:]
        moved = np.einsum("jn,jk->nk", self._preconditioned, shares[:, : self.rows.width].astype(np.float32))
        values -= moved
        self.space.solution[:] += moved
        prior = self.curves.rows
        prior.solution[:] += self.penalty @ shares
        prior.residual[:] -= self.penalty @ shares

    def products(self, left: Lanes, right: Lanes, columns: Floats | None = None) -> Array:
        """Row 0: `left . right` in each lane. Then a row for each of the `columns`, dotted with `right`."""
        columns = self.columns[:0] if columns is None else columns
        out = np.empty((self.rows.chunks, len(columns) + 1, LANES), np.float32)
        self.rows.each(lambda span: algebra.products(*span.ends, left, right, columns, out))
        return algebra.add_up(out)

    def _image(self, direction: Lanes, keep: Array, free: Array | float) -> tuple[Array, Array]:
        """Turn to the next direction and put (K + N) times it in `work`. Returns its curvature and its part in X."""
        space = self.space
        factor = _row(keep)
        self.rows.each(lambda span: algebra.redirect(*span.ends, factor, self.noise, direction, space.work))
        self.add_covariance(direction, space.work)
        sums = self.products(direction, space.work, self._preconditioned)
        prior = self.curves.rows
        prior.work[:] = prior.direction[:] = prior.work + keep * prior.direction
        curvature = sums[0] + (prior.work**2).sum(axis=0)
        return curvature, free * (self._gram_inverse @ (sums[1:] + self.penalty.T @ prior.work))

    def _advance(self, step: Array, shift: Array, direction: Lanes, solution: Lanes, residual: Lanes) -> None:
        arguments = (_row(step), self.columns, shift.astype(np.float32), direction, self.space.work)
        self.rows.each(lambda span: algebra.advance(*span.ends, *arguments, solution, residual))
        prior = self.curves.rows
        prior.solution[:] += step * prior.direction
        prior.residual[:] -= step * (prior.work - self.penalty @ shift)
        prior.work[:] = prior.residual

    def _precondition_columns(self) -> tuple[Floats, Array]:
        """The preconditioner times X, on all rows, and the product of that with X."""
        count = len(self.columns)
        work = self.space.work
        mask = self.mask[: self.rows.folds, : self.rows.width]
        whole = np.flatnonzero((mask == mask[:, :1]).all(axis=0))
        preconditioned = np.empty_like(self.columns)
        gram = np.empty((count, count))
        for first in range(0, count, len(whole)):
            batch = slice(first, first + len(whole))
            used = whole[: len(self.columns[batch])]
            self.rows.fill(0, work)
            self.rows.write(work, used, self.columns[batch])
            self.preconditioner.apply(work)
            self.rows.read(work, used, preconditioned[batch])
            gram[:, batch] = self.products(work, work, self.columns)[1:, used]
        return preconditioned, (gram + gram.T) / 2


def _row(values: Array) -> Lanes:
    return values.astype(np.float32)[None]


def _share_to_come(gain: Array, last_gain: Array) -> Array:
    """The sum of all later gains, as a share of this one, and at most 1."""
    return np.maximum(gain / np.maximum(last_gain - gain, gain + _SOLVED), _LEAST_TO_COME)


def _ratio(above: Array, below: Array) -> Array:
    return np.divide(above, below, out=np.zeros(LANES), where=(above > _SOLVED) & (below > _SOLVED))
