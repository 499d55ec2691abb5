"""What the solver asks of a term.

The linear predictor is `X beta + offset + sum over terms of Z u`, where a term's coefficients `u` are `N(0, G)`. Its
covariance at the rows is `Z G Z'`, and `G = G_1 + G_2 + ...`, with each part in proportion to one of its variances.
The solver never sees Z or G. Arrays of rows have sixteen lanes, and so does the term's own buffer of coefficients.
"""

from dataclasses import dataclass, replace
from typing import Any, Generic, Protocol, Self, TypeVar, runtime_checkable

import numpy as np

from cfgeo._core.arrays import Array, Floats
from cfgeo._core.crossfit.rows import Rows
from cfgeo._core.crossfit.simd.lanes import Lanes
from cfgeo._core.crossfit.variances import Variances
from cfgeo._core.types import FittedTerm, Inputs, Problem, Request


class Coefficients(Protocol):
    """A fitted term whose effect is linear in its `values`."""

    @property
    def values(self) -> Floats: ...

    def with_values(self, values: Floats) -> Self: ...


Fitted = TypeVar("Fitted", bound=Coefficients, covariant=True)


class Whitener(Protocol):
    """A term's stage T of the preconditioner: it takes out shrunken weighted means, and leaves about white noise.

    The stage of a crossed term is applied twice, so it has half the strength.
    """

    @property
    def weight_left(self) -> Floats:
        """The rows' weights as the terms before this one see them, with this term as noise."""

    def down(self, values: Lanes, keep: bool = False) -> None:
        """Apply T. With `keep`, what is taken out of the first lane joins the term's coefficients in `finish`."""

    def up(self, values: Lanes) -> None:
        """Apply the transpose of T."""


@runtime_checkable
class Graded(Whitener, Protocol):
    """A stage made of steps that can take turns with those of other terms."""

    @property
    def is_half(self) -> bool:
        """Whether the steps have half the strength, so that the whole stage must follow them."""

    @property
    def crowding(self) -> list[float]:
        """For each step, about how many rows share one of its means. The most come first."""

    def steps(self, first: int, stop: int) -> Whitener:
        """Those steps alone. They keep nothing."""


@dataclass(frozen=True)
class Errors:
    """The error variance of the sum of the terms at each row, while it is built up from the last term to the first."""

    weight: Floats  # of each row, with the terms so far as noise
    total: Floats
    carried: Floats  # the share of an earlier term's error variance that the terms so far do not make up for
    out_of_fold: bool
    total_only: bool = False  # the field may then leave out the levels that add next to nothing to it


@dataclass(frozen=True)
class Finished(Generic[Fitted]):
    """A term after the last solve, in the units of the link."""

    fitted: Fitted
    value: Floats  # at each row
    held_out: Floats  # (parts, rows): each part's value at each row, from the other folds
    mean: Array  # of each part over the rows, in the fit on all of them
    sd: Array
    chance: float = 1.0  # that the term is there at all; the values have been shrunk by it

    def mixed(self, other: Self | None, share: float) -> Self:
        """That share of these values and the rest of the `other` fit's, where None is 0. The variances stay."""
        fitted = self.fitted
        if other is None:
            arrays = {name: share * getattr(self, name) for name in ("value", "held_out", "mean", "sd")}
            return replace(self, fitted=fitted.with_values(np.float32(share) * fitted.values), **arrays)
        values = np.float32(share) * fitted.values + np.float32(1 - share) * other.fitted.values
        return replace(self, fitted=fitted.with_values(values), value=share * self.value + (1 - share) * other.value)


class Term(Protocol):
    """A penalised term on the solver's rows. Terms are listed from the broadest to the most local."""

    name: str
    crossed: bool  # whether it cuts across the field, as against being a function of the site

    @property
    def variances(self) -> Variances: ...

    @property
    def roughness(self) -> Floats | float:
        """The variance at a row that the whitener leaves, and that the preconditioner must take for noise."""

    def gather(self, values: Lanes) -> None:
        """`buffer = Z' values`."""

    def blend(self, values: Lanes, sign: float = 1.0) -> None:
        """`values += sign * Z G buffer`."""

    def blend_parts(self, values: Lanes, lanes: Array) -> None:
        """`values[:, k] += sum over j of lanes[j, k] * Z G_j buffer[:, 0]`. It may spoil the buffer."""

    def energies(self) -> Array:
        """`buffer' G_j buffer`, for each variance j in each lane."""

    def simulate(self, values: Lanes) -> None:
        """`values += Z (u - G buffer)`, with `u` 0 in the first lane, and a fixed prior draw in the others."""

    def draw(self, values: Lanes, rng: np.random.Generator) -> None:
        """`values += Z u`, with a new normal draw of `u` in every lane."""

    def whitener(self, weight: Floats, mask: Lanes, work: Lanes) -> Whitener:
        """The term's stage for rows of that `weight`. `mask` leaves folds out of lanes, and `work` may be spoilt."""

    def add_errors(self, errors: Errors, work: Lanes) -> None:
        """Add the term's own error variance to `errors`."""

    def settle(self) -> None:
        """The variances are final, and the last solve is next."""

    def finish(self, solution: Lanes, unit: float, work: Lanes) -> Finished[Any]:
        """Freeze the coefficients `G Z' solution`."""


class Kind(FittedTerm, Protocol):
    """The fitted form of a term that can join the field. It also makes the term, on rows in the solver's order."""

    @classmethod
    def start(cls, request: Request, problem: Problem, levels: Any, rng: np.random.Generator) -> Term:
        """The term before any fit. `levels` are the rows on the field's lattices."""

    def resume(self, xy: Array, inputs: Inputs, rows: Rows, unit: float) -> Term:
        """The term with its fitted variances, in that `unit` of the link. Some rows may be new."""
