"""What goes into a fit and what comes out, for either method."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, Protocol, Self

import numpy as np
from numpy.typing import NDArray

from cfgeo._core.families import Array, Family

Progress = Callable[[float], None]
"""Called from the fitting thread with the share of the work that is done."""

State = dict[str, Any]
"""Plain data for a model file: arrays, numbers, strings, None, and lists and dicts of them."""


@dataclass(frozen=True)
class Problem:
    """Training rows. Every value is finite, every weight is positive and `design` has full column rank."""

    xy: Array  # (n, 2), metres
    design: Array  # (n, p)
    y: Array  # binomial: the proportion
    offset: Array
    weights: Array  # prior weights, times the trials for a binomial
    family: Family

    def take(self, rows: slice | NDArray[np.int64]) -> "Problem":
        """Some of the rows."""
        arrays = (self.xy, self.design, self.y, self.offset, self.weights)
        xy, design, y, offset, weights = (a[rows] if isinstance(rows, slice) else a.take(rows, axis=0) for a in arrays)
        return Problem(xy, design, y, offset, weights, self.family)


@dataclass(frozen=True)
class Options:
    """The settings of a fit. None leaves `kernel` and `decay` to the method."""

    method: str = "crossfit"
    kernel: str | None = None
    decay: float | None = None
    seed: int = 0
    threads: int | None = None


@dataclass(frozen=True)
class Glm:
    """A GLM without a spatial field."""

    family: Family  # with `alpha` estimated for the negative binomial
    beta: Array
    cov: Array  # times the dispersion
    deviance: float
    dispersion: float  # Pearson's, or 1 where the family fixes it


@dataclass(frozen=True)
class Noise:
    """Scatter of an observation about its site's mean.

    `Var(y | mu) = dispersion * family.variance(mu) / weight + nugget * slope**2`, so `nugget` is a variance on
    the link scale. Together they carry overdispersion, also in families that do not have any of their own.
    """

    dispersion: float = 1.0
    nugget: float = 0.0


@dataclass(frozen=True)
class ScaleTable:
    """One entry per bandwidth tried, coarsest first."""

    bandwidth: Array  # metres
    knots: NDArray[np.int64]
    accepted: NDArray[np.bool_]
    sd: Array  # of the fitted component over the training sites
    loss: Array  # mean validated deviance with the scales down to this one


class Field(Protocol):
    """A fitted spatial process. It keeps its knots and needs no training rows."""

    def evaluate(self, xy: Array, breaks: Sequence[float]) -> tuple[Array, Array]:
        """The components, `(len(breaks) + 1, n)`, coarsest first, and the error variance of their sum, `(n,)`.

        `breaks` are descending bandwidths; a bandwidth on a break counts as the larger. This runs on the calling
        thread, without the GIL, and a row's result does not depend on the other rows.
        """
        ...

    def link_variance(self, variance: Array, design: Array, cov: Array) -> Array:
        """The error variance of the linear predictor, given the field's and the coefficients' covariance."""
        ...

    def to_state(self) -> State: ...

    @classmethod
    def from_state(cls, state: State) -> Self:
        """Rebuild the field. Raises `ValueError` for a state that the kernels could not read safely."""
        ...


@dataclass(frozen=True)
class Estimate:
    """What a method makes of a `Problem`. Arrays per row follow the problem's order."""

    family: Family  # with `alpha` estimated for the negative binomial
    beta: Array
    cov: Array
    noise: Noise
    field: Field
    scales: ScaleTable
    glm_loss: float  # the plain GLM's mean deviance on the rows that `scales.loss` is measured on
    oof_link: Array  # the linear predictor, offset included, from a fit without that row; NaN if there is none
    oof_sd: Array  # its error SD
    working_weight: Array  # precision of each row on the link scale, at convergence
