"""Penalised columns of the design, such as a spline's: their coefficients are independent normals, by term.

A few dense columns are better solved with X than iterated over, which also gives their joint covariance with the other
coefficients. Each such coefficient gets a row of its own below the data, which says that it is 0:

    0 = beta_j / sd_j + e_j,    e_j ~ N(0, 1).

No term acts on those rows, so they are kept apart, in small arrays. Their share of the solution gives the energies.
A fixed normal prior on the other coefficients is more such rows.
"""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from cfgeo._core.arrays import Array
from cfgeo._core.crossfit.simd.lanes import LANES
from cfgeo._core.crossfit.variances import Variances
from cfgeo._core.types import Problem

_START = 0.1  # the variance before any fit, as a share of the residual's or on the link scale


@dataclass(frozen=True)
class PriorRows:
    """The solver's arrays at the rows of the penalty, `(columns, LANES)` each."""

    solution: Array
    residual: Array
    direction: Array
    work: Array


class Curves:
    """The problem's penalised columns, with any `known` variances by name. A priori, `held @ beta` is `N(0, I)`."""

    def __init__(self, problem: Problem, known: Mapping[str, float] | None = None, held: Array | None = None) -> None:
        requests = [request for request in problem.terms if request.kind == "curve"]
        self.variances = Variances({request.name: known[request.name] if known else _START for request in requests})
        self.columns = np.array([column for request in requests for column in request.columns], np.intp)
        self._members = np.repeat(np.eye(len(requests)), [len(request.columns) for request in requests], axis=0)
        self._held = np.empty((0, problem.design.shape[1])) if held is None else held
        self._own = slice(len(self.columns))
        self.rows = PriorRows(*np.zeros((4, len(self.columns) + len(self._held), LANES)))
        self._solved_sd = self.sd

    @property
    def sd(self) -> Array:
        """Of each penalised coefficient."""
        return np.sqrt(self._members @ self.variances.values)

    def design(self, basis: Array) -> Array:
        """The rows of the penalty, for coefficients in that `basis`."""
        return np.vstack([basis[self.columns] / self.sd[:, None], self._held @ basis])

    def load(self, beta: Array, noise: Array | float = 0.0) -> None:
        """Set the residual, where the first lane's data lack `X beta` and the rows have that `noise`."""
        self.rows.solution[self._own] *= (self.sd / self._solved_sd)[:, None]  # which keeps X' a at 0
        self._solved_sd = self.sd
        self.rows.residual[:] = noise - self.rows.solution
        self.rows.residual[:, 0] -= self.design(beta[:, None])[:, 0]

    def clear(self, lanes: slice = slice(None)) -> None:
        self.rows.solution[:, lanes] = 0
        self.rows.residual[:, lanes] = 0

    def energies(self) -> Array:
        return self._members.T @ self.rows.solution[self._own] ** 2

    def load_parts(self, lanes: Array) -> None:
        """Put each curve's part of the first lane's solution in the residual, in the lane that `lanes` marks."""
        self.rows.residual.fill(0)
        self.rows.residual[self._own] = self.rows.solution[self._own, :1] * (self._members @ lanes)
