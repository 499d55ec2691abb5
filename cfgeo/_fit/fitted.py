"""The fitted state: all that is known of a model, as plain data."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
import pandas as pd
from geopandas import GeoDataFrame, points_from_xy
from numpy.typing import NDArray
from pyproj import CRS

from cfgeo._core.arrays import Array
from cfgeo._core.engine import Fit
from cfgeo._core.families import Family, Noise
from cfgeo._core.types import TIME, Inputs, Problem
from cfgeo._fit.digest import Absent, Digest
from cfgeo._fit.rate_unit import RateUnit
from cfgeo._fit.support.state import Areas
from cfgeo._formula import FittedFormula
from cfgeo._time.axis import TimeAxis
from cfgeo.errors import InputError, either

_LONELIEST = 0.99  # a quantile, since a single row can owe its error to a covariate


def of_each_part(what: str) -> InputError:
    """The refusal of something that a hurdle has two of."""
    cure = either("Ask model.parts['presence'] or model.parts['amount'].", "Fit that part as a model of its own.")
    return InputError(f"{what} belongs to each part of a hurdle. " + cure)


def loneliest_error(variance: Array, site_variance: float) -> float:
    """See `Fitted.usual_error`."""
    return max(float(np.quantile(variance[~np.isnan(variance)], _LONELIEST)) - site_variance, 0.0)


@dataclass(frozen=True, eq=False, repr=False)
class Fitted:
    """What a `Model` holds, and hands to the code that predicts, reports, checks, draws and saves.

    The *input rows* are those that the caller gave. The *fitted rows* are the ones among them that could be used.
    """

    fit: Fit  # the estimates, beside the plain GLM's
    formula: FittedFormula
    problem: Problem  # the fitted rows, as arrays
    data: GeoDataFrame  # the input rows, in the caller's CRS, with any sampled covariates
    used: NDArray[np.bool_]  # which input rows were fitted
    left_out: dict[str, int]  # the number of the others, by reason
    crs: CRS  # of `problem.xy`, in metres
    weights: Array | None  # the prior weight of every input row
    weights_column: str | None
    parts: dict[str, "Fitted"] = field(default_factory=dict)  # of a hurdle, whose `fit` is then a `JoinedFit`
    time: TimeAxis | None = None  # of a fit in time, whose times in `data` are numbers, dates or periods
    areas: Areas | None = None  # of a fit with `support=`, whose `fit` is of the fine units
    rate_unit: RateUnit = field(default_factory=RateUnit)  # of one call's results; it is never saved
    digest: Digest | None = None  # of a fit on Dask, whose `problem`, `data` and `used` are `Absent`

    @classmethod
    def without_table(
        cls, fit: Fit, formula: FittedFormula, digest: Digest, left_out: dict[str, int], crs: CRS, weights: str | None
    ) -> Self:
        problem: Any = Absent(family=fit.estimate.family.unfitted, terms=())
        absent: Any = Absent()
        return cls(fit, formula, problem, absent, absent, left_out, crs, None, weights, digest=digest)

    def on_footprint(self) -> Self:
        """The same state. If it keeps no table, bare points among its rows stand for them, to lay out a grid."""
        if self.digest is None:
            return self
        xy = self.digest.footprint
        problem: Any = Absent(**vars(self.problem), xy=xy)
        return replace(self, problem=problem, data=GeoDataFrame(geometry=points_from_xy(*xy.T), crs=self.crs))

    @property
    def row_count(self) -> int:
        """Of the fitted rows."""
        return len(self.problem.y) if self.digest is None else self.digest.rows

    @property
    def family(self) -> Family:
        """The family with its parameters as estimated. `problem.family` is the one that was asked for."""
        return self.problem.family if self.parts else self.fit.estimate.family

    @property
    def zones(self) -> Areas | None:
        """The `areas`, if a row stands for several units or for a part of one."""
        return None if self.areas is None or self.areas.estimate is None else self.areas

    @property
    def row_family(self) -> Family:
        """The family as the rows follow it. A zone's overdispersion is in its linear predictor, not in its noise."""
        return self.family if self.zones is None else self.family.with_nugget(0.0)

    @property
    def row_fit(self) -> Fit:
        """Likewise."""
        fit = self.fit
        if self.zones is None or self.family.is_linear:
            return fit
        return replace(fit, estimate=replace(fit.estimate, family=self.row_family, noise=Noise()))

    @property
    def term_rows(self) -> tuple[pd.DataFrame, Inputs]:
        """What the terms were fitted on, as a table and as their inputs: the fitted rows, or the zones' pieces."""
        if self.zones is not None:
            return self.zones.cut.table, self.zones.pieces.inputs
        return pd.DataFrame(self.data[self.formula.parsed.term_variables])[self.used], self.problem.inputs

    @property
    def default_break(self) -> float:
        """The bandwidth, in metres, that splits the field when no `breaks` are given."""
        return float(self.fit.default_break)

    @cached_property
    def bounds(self) -> tuple[float, float, float, float]:
        """West, south, east and north of the fitted sites, in `crs`."""
        if self.digest is not None:
            x, y = self.digest.bounds.T
        else:
            x, y = (self.problem.xy if self.zones is None else self.zones.cut.xy).T
        return float(x.min()), float(y.min()), float(x.max()), float(y.max())

    @cached_property
    def times(self) -> Array:
        """The distinct times of the fitted rows, in order, as the floats of `time`."""
        return np.unique(self.problem.inputs[TIME])

    @cached_property
    def response_range(self) -> tuple[float, float]:
        """The least and greatest response; under a log link, per unit of exposure."""
        if self.digest is not None:
            least, greatest = self.digest.response_range.tolist()
            return least, greatest
        y = self.problem.y
        if self.formula.has_offset and self.family.link_name == "log":
            with np.errstate(all="ignore"):  # an offset that was not logged overflows
                y = y * np.exp(-self.problem.offset)
        return float(y.min()), float(y.max())

    @cached_property
    def usual_error(self) -> float:
        """The error variance at the loneliest training sites, as their out-of-fold predictions had it."""
        if self.digest is not None:
            return self.digest.usual_error
        variance = self.fit.estimate.oof_sd**2
        if self.zones is not None and self.zones.estimate is not None:
            variance = variance + self.zones.estimate.within
        return loneliest_error(variance, self.fit.site_variance)

    @property
    def factors(self) -> "list[Fitted]":
        """The ordinary models whose means multiply to this one's: a hurdle's parts, or else itself."""
        return list(self.parts.values()) or [self]

    def require_one_part(self, what: str) -> None:
        """Refuse a hurdle, for which `what` exists only part by part."""
        if self.parts:
            raise of_each_part(what)

    def smooth(self) -> Self:
        """The same state, whose predictions leave out the site effects."""
        return replace(self, fit=self.fit.smooth(), parts={name: part.smooth() for name, part in self.parts.items()})

    def by_input_row(self, columns: dict[str, Any]) -> GeoDataFrame:
        """Spread values of the fitted rows over the training data: NaN, or False, in the rows that were left out."""
        spread = {}
        for name, values in columns.items():
            spread[name] = np.full(len(self.used), False if values.dtype == bool else np.nan)
            spread[name][self.used] = values
        geometry = self.data.geometry
        name = "geometry" if geometry.name in spread else geometry.name
        return GeoDataFrame(pd.DataFrame(spread | {name: geometry.array.copy()}, geometry.index.copy()), geometry=name)
