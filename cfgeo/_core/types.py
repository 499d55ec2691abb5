"""What goes into a fit and what comes out, for either method."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, ClassVar, NamedTuple, Protocol, Self

import numpy as np
from numpy.typing import NDArray
from scipy import special

from cfgeo._core.arrays import Array, Positions
from cfgeo._core.families import Family, Noise

Progress = Callable[[float], None]
"""Called from the fitting thread with the share of the work that is done."""

State = dict[str, Any]
"""Plain data for a model file: arrays, numbers, strings, None, and lists and dicts of them."""

SITE = "site"
"""The name of the site effects among the terms."""

TIME = "time"
"""The name of the input that holds each row's time, as a float in any one unit."""

Inputs = Mapping[str, NDArray[Any]]
"""What the penalised terms need to know of each row besides its site, by name."""


@dataclass(frozen=True)
class Request:
    """A penalised term that the formula asks for.

    | `kind` | Its input, under `name` | `columns` of the design |
    |---|---|---|
    | "groups" | Each row's group, from 0; any slope is under `slope_input(name)` | None |
    | "slope" | The covariate | That of its mean slope |
    | "curve" | None | Those whose coefficients are independent normals of one variance |
    | "trend", "changing" | None; they read `TIME` | None |
    """

    name: str
    kind: str
    columns: tuple[int, ...] = ()
    label: str = ""  # of a varying slope's layers, after "coef_"


TREND = Request("trend", "trend")
CHANGING = Request("changing field", "changing")
"""The two terms of a fit in time, which are asked for together."""


def slope_input(name: str) -> str:
    return f"{name}, slope"


@dataclass(frozen=True)
class Problem:
    """Training rows. Every value is finite, every weight is positive and the `fixed` columns have full rank."""

    xy: Array  # (n, 2), metres
    design: Array  # (n, p)
    y: Array  # binomial: the proportion
    offset: Array
    weights: Array  # prior weights, times the trials for a binomial
    family: Family
    terms: tuple[Request, ...] = ()
    inputs: Inputs = field(default_factory=dict)

    @property
    def fixed(self) -> NDArray[np.bool_]:
        """Which columns of the design have no penalty."""
        fixed = np.ones(self.design.shape[1], bool)
        fixed[[column for term in self.terms if term.kind == "curve" for column in term.columns]] = False
        return fixed

    @property
    def support(self) -> str:
        """What kind of values the responses are; one of `SUPPORTS`."""
        return self.family.support(self.y, self.weights)

    def take(self, rows: slice | Positions) -> "Problem":
        """Some of the rows."""
        arrays = {name: getattr(self, name) for name in ("xy", "design", "y", "offset", "weights")}
        return replace(self, **take_rows(arrays, rows), inputs=take_rows(self.inputs, rows))


def take_rows(arrays: Inputs, rows: slice | Positions) -> dict[str, Any]:
    """The same rows of each array."""
    return {name: _take(array, rows) for name, array in arrays.items()}


def _take(array: NDArray[Any], rows: slice | Positions) -> NDArray[Any]:
    if isinstance(rows, slice):
        return array[rows]
    if array.strides == (0,) and len(array):  # it is `compact`, and stays so
        return np.broadcast_to(array[0], len(rows))
    return array.take(rows, axis=0)


@dataclass(frozen=True)
class Options:
    """The settings of a fit. None leaves `kernel` and `decay` to the method."""

    method: str = "crossfit"
    kernel: str | None = None
    decay: float | None = None
    seed: int = 0
    threads: int | None = None
    anisotropy: bool = True  # whether the default method may stretch the field...
    regional: bool = True  # ...and make it rougher in some regions


@dataclass(frozen=True)
class Glm:
    """A GLM without a spatial field."""

    family: Family  # with `alpha` estimated for the negative binomial
    beta: Array
    cov: Array  # times the dispersion
    deviance: float
    dispersion: float  # Pearson's, or 1 where the family fixes it
    converged: bool = True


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

    @property
    def total_variance(self) -> float:
        """The error variance far from any data."""
        ...

    def prior_variance(self, xy: Array) -> Array | float:
        """The variance at each site before any data: `total_variance`, unless that differs by region."""
        ...

    def component_variances(self, xy: Array, variance: Array, breaks: Sequence[float]) -> Array:
        """The error variance of each component, at sites where their sum has that error `variance`."""
        ...

    def evaluate(self, xy: Array, breaks: Sequence[float]) -> tuple[Array, Array]:
        """The components, `(len(breaks) + 1, n)`, coarsest first, and the error variance of their sum, `(n,)`.

        `breaks` are descending bandwidths; a bandwidth on a break counts as the larger. This runs on the calling
        thread, without the GIL, and a row's result does not depend on the other rows.
        """
        ...

    def link_variance(
        self,
        variance: Array,
        design: Array,
        cov: Array,
        carried: Array | float = 1.0,
        prior: Array | float | None = None,
    ) -> Array:
        """The error variance of `X beta` plus the field, given the field's and the coefficients' covariance.

        `carried` is the share of the local error that other terms do not make up for, and `prior` is the sites'
        `prior_variance`.
        """
        ...

    def to_state(self) -> State: ...

    @classmethod
    def from_state(cls, state: State) -> Self:
        """Rebuild the field. Raises `ValueError` for a state that the kernels could not read safely."""
        ...


class Effect(NamedTuple):
    """A term at some rows."""

    value: Array
    variance: Array  # of its own error
    carried: Array  # the share of the broader terms' error variance that it does not make up for


class FittedTerm(Protocol):
    """A fitted penalised term other than the field. Like the field, it needs no training rows."""

    kind: ClassVar[str]

    @property
    def name(self) -> str: ...

    @property
    def variance(self) -> float:
        """Before any data; for a slope, per unit of its covariate."""
        ...

    @property
    def layer_names(self) -> tuple[str, ...]:
        """Of the maps that the term gives by itself. They need no covariates, and start with "coef_"."""
        ...

    def layers(self, xy: Array, beta: Array, cov: Array) -> dict[str, Array]: ...

    def evaluate(self, xy: Array, inputs: Inputs) -> Effect:
        """A row's result does not depend on the other rows."""
        ...

    def to_state(self) -> State: ...

    @classmethod
    def from_state(cls, state: State) -> Self:
        """Rebuild the term. Raises `ValueError` for a state that `to_state` could not have written."""
        ...


@dataclass(frozen=True)
class TermSize:
    """How much a penalised term varies, and how much of the data it takes to fit."""

    name: str
    sd: float  # a priori, on the link scale; for a slope, per unit of its covariate
    edf: float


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
    terms: tuple[FittedTerm, ...] = ()  # from the broadest to the most local
    df: Array | None = None  # of each coefficient's variance; None where the variances count as known
    plug_in: bool = True  # whether the mean response is `link.inverse(link)`, and not its mean over the error
    sizes: tuple[TermSize, ...] = ()  # of the field and every other penalised term; none in format 1 or by "holdout"
    weighting: str = ""  # what the prior weights were taken for, where that matters; a key of `weights.MEANINGS`
    unfinished: tuple[str, ...] = ()  # the iterations that stopped at their cap
    terms_by_row: Array | None = None  # the field plus the terms, if the method has that at hand; the engine takes it

    @property
    def se(self) -> Array:
        """The coefficients' standard errors, widened so that 1.96 of them reach a t distribution's 95 % limit."""
        se = np.sqrt(np.diag(self.cov))
        return se if self.df is None else se * special.stdtrit(self.df, 0.975) / special.ndtri(0.975)
