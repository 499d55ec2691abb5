"""A slope that varies over space: a multiscale field of its own, times a covariate (Gelfand et al. 2003).

The covariate is centred and scaled first. So the term is nearly orthogonal to the field, and neither the covariate's
unit nor its zero matters. The slope's overall level is an ordinary coefficient.
"""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any, ClassVar, Self

import numpy as np

from cfgeo._core.arrays import Array, Floats
from cfgeo._core.crossfit.lattice.field import FittedScales
from cfgeo._core.crossfit.lattice.levels import Levels
from cfgeo._core.crossfit.protocol import Finished
from cfgeo._core.crossfit.rows import Rows
from cfgeo._core.crossfit.simd.lanes import Lanes
from cfgeo._core.crossfit.terms.field import FieldTerm
from cfgeo._core.crossfit.terms.slope_sweep import SlopeSweep
from cfgeo._core.state import number_in
from cfgeo._core.types import Effect, Inputs, Problem, Request, State

_LEAST_ROWS = 3.0  # in a cell of the finest lattice: a slope takes several rows to show, and fine lattices cost most
_EVEN_ODDS = 3.0  # a constant slope is the plainer account, so it holds until the evidence is what noise seldom gives
_START = 0.15  # the variance before any fit, as a share of the residual's or on the link scale


@dataclass(frozen=True)
class FittedSlope:
    """Its input, of the same name, is the covariate."""

    kind: ClassVar[str] = "slope"

    name: str
    label: str
    column: int  # of the design, with the slope's overall level
    mean: float  # of the covariate, as is the SD
    sd: float
    scales: FittedScales

    @classmethod
    def start(cls, request: Request, problem: Problem, levels: Levels, rng: np.random.Generator) -> "_SlopeTerm":
        x = problem.inputs[request.name]
        everywhere = len(levels.levels) if levels.depth is None else int(levels.depth.min())
        count = max(2, sum(level.crowding >= _LEAST_ROWS for level in levels.levels[:everywhere]))
        ladder = replace(levels.ladder, spacing=levels.ladder.spacing[:count], towns=None, stretch=None)
        fields = {"name": request.name, "label": request.label, "column": request.columns[0]}
        fields |= {"mean": float(x.mean()), "sd": float(x.std())}
        return _SlopeTerm(fields, x, Levels(ladder, problem.xy, levels.rows), not problem.family.is_linear, rng)

    def resume(self, xy: Array, inputs: Inputs, rows: Rows, unit: float) -> "_SlopeTerm":
        levels = Levels(self.scales.ladder, xy, rows)
        term = _SlopeTerm(self._fields, inputs[self.name], levels, False, np.random.default_rng(0))
        term.fix(self.scales.variance / unit**2)
        return term

    @property
    def variance(self) -> float:
        return float(self.scales.variance.sum()) / self.sd**2

    @property
    def values(self) -> Floats:
        return self.scales.values

    def with_values(self, values: Floats) -> Self:
        return replace(self, scales=self.scales.with_values(values))

    @property
    def layer_names(self) -> tuple[str, ...]:
        return f"coef_{self.label}", f"coef_{self.label}_sd"

    def layers(self, xy: Array, beta: Array, cov: Array) -> dict[str, Array]:
        """Near data, the field makes up for an error in the overall level; far away it cannot."""
        value, error = self._at(xy)
        far = np.minimum(error / self.scales.variance.sum(), 1) ** 2
        slope = beta[self.column] + value / self.sd
        sd = np.sqrt(error / self.sd**2 + far * cov[self.column, self.column])
        return dict(zip(self.layer_names, (slope, sd), strict=True))

    def evaluate(self, xy: Array, inputs: Inputs) -> Effect:
        x = (inputs[self.name] - self.mean) / self.sd
        value, error = self._at(xy)
        return Effect(x * value, x**2 * error, np.ones(len(xy)))

    def _at(self, xy: Array) -> tuple[Array, Array]:
        """The field and its error variance."""
        xy = np.require(xy, np.float64, ["C", "W"])
        value = 0 * (xy[:, 0] + xy[:, 1])  # NaN where there is no place
        error = value.copy()
        for level in range(len(self.scales.variance)):
            self.scales.add_level(level, np.nan_to_num(xy), value, error)
        return value, error

    @property
    def _fields(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in ("name", "label", "column", "mean", "sd")}

    def to_state(self) -> State:
        return self._fields | {"scales": self.scales.to_state()}

    @classmethod
    def from_state(cls, state: State) -> Self:
        return cls(
            name=str(state["name"]),
            label=str(state["label"]),
            column=int(number_in(state, "column")),
            mean=number_in(state, "mean"),
            sd=number_in(state, "sd", positive=True),
            scales=FittedScales.from_state(state["scales"]),
        )


class _SlopeTerm(FieldTerm):
    """`fields` are those of the fitted slope but its scales."""

    def __init__(
        self, fields: dict[str, Any], x: Array, levels: Levels, curved_link: bool, rng: np.random.Generator
    ) -> None:
        standard = ((x - fields["mean"]) / fields["sd"]).astype(np.float32)
        super().__init__(levels, curved_link, rng, fields["name"], standard, _START)
        self.variances.even_odds = _EVEN_ODDS
        self._fields = fields

    def whitener(self, weight: Floats, mask: Lanes, work: Lanes) -> Any:
        assert self._slope is not None
        self._kept = {}
        plain = partial(super().whitener, weight, mask, work)
        return SlopeSweep(self.levels, self._solved, self._slope, weight, mask, work, plain)

    def finish(self, solution: Lanes, unit: float, work: Lanes) -> Finished[Any]:
        finished: Finished[Any] = super().finish(solution, unit, work)
        return replace(finished, fitted=FittedSlope(**self._fields, scales=finished.fitted))
