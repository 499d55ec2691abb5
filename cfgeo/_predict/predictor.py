"""Predictions from coordinates and a table, without the training rows."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Literal, Self

import numpy as np
import pandas as pd
from geopandas import GeoDataFrame
from pyproj import CRS

from cfgeo._core.arrays import Array
from cfgeo._core.columns import ON_REQUEST, check_breaks, check_exceed, column_names, needs_covariates, needs_time
from cfgeo._core.engine import Fit
from cfgeo._core.predict import predict
from cfgeo._core.types import SITE, TIME
from cfgeo._fit.fitted import Fitted
from cfgeo._fit.rate_unit import RateUnit
from cfgeo._fit.requests import term_inputs
from cfgeo._fit.timing import for_formula
from cfgeo._formula import FittedFormula, response
from cfgeo._formula.columns import numbers, require
from cfgeo._formula.groups import warn_of_misspelt_groups
from cfgeo._formula.notices import Notices, warn_once
from cfgeo._geo.coordinates import site_coordinates
from cfgeo._geo.origin import warn_if_at_origin
from cfgeo._io.read.contradictions import warn_if_contradicted
from cfgeo._predict import doubts
from cfgeo._predict.layer_names import Layers, choose_layers
from cfgeo._predict.times import warn_of_times
from cfgeo._time.axis import TimeAxis
from cfgeo.errors import name_rows, option, warn

Unseen = Literal["raise", "nodata"]

ZERO_WITHOUT_EXPOSURE = {"pred", "pred_sd", "pred_lower", "pred_upper", "obs_lower", "obs_upper"}
_OF_UNCERTAINTY = ("field_sd", "prior_share")  # whoever asks for these alone is already looking
_FAR = 0.5  # of the diagonal of the training sites


@dataclass(frozen=True)
class Predictor:
    """All that prediction needs. It is small, so it can be sent to every worker."""

    fit: Fit
    formula: FittedFormula
    crs: CRS
    bounds: tuple[float, float, float, float]  # of the training sites
    weights_column: str | None
    response_range: tuple[float, float]
    usual_error: float  # see `Fitted`
    notices: Notices = field(default_factory=Notices)  # a predictor serves one call, however many tiles that has
    time: TimeAxis | None = None
    unit: RateUnit = field(default_factory=RateUnit)

    @classmethod
    def of(cls, fitted: Fitted) -> Self:
        """The fitted state less everything that has a value per training row."""
        nothing = np.empty(0)
        estimate = replace(fitted.fit.estimate, oof_link=nothing, oof_sd=nothing, working_weight=nothing)
        fit = replace(fitted.fit, estimate=estimate)
        return cls(
            fit,
            fitted.formula,
            fitted.crs,
            fitted.bounds,
            fitted.weights_column,
            fitted.response_range,
            fitted.usual_error,
            time=fitted.time,
            unit=fitted.rate_unit,
        )

    def __call__(
        self,
        xy: Array,
        table: pd.DataFrame | None,
        *,
        exceed: float | None = None,
        columns: Sequence[str] | None = None,
        **keywords: Any,
    ) -> dict[str, Array]:
        """As `plain`, with the rates and the threshold in `unit`."""
        exceed = check_exceed(exceed)
        if self.unit.judged is None:
            values = self.plain(xy, table, exceed=exceed, columns=columns, **keywords)
        else:
            names = self.layer_names(None, keywords.get("breaks"), exceed) if columns is None else columns
            sources = {name: self.unit.source_of(name) for name in names}
            wanted = list(dict.fromkeys(source for source, _ in sources.values()))
            threshold = None if exceed is None else exceed / self.unit.threshold_factor
            plain = self.plain(xy, table, exceed=threshold, columns=wanted, **keywords)
            values = {name: factor * plain[source] for name, (source, factor) in sources.items()}
        if "p_exceed" in values:
            self.warn_if_impossible(exceed)
        return values

    def plain(
        self,
        xy: Array,
        table: pd.DataFrame | None,
        *,
        level: float = 0.95,
        breaks: Sequence[float] | None = None,
        exceed: float | None = None,
        columns: Sequence[str] | None = None,
        threads: int | None = None,
        unseen: Unseen = "raise",
        weights: Array | None = None,
        labels: pd.Index | None = None,
        site_xy: Array | None = None,
    ) -> dict[str, Array]:
        """The prediction columns at sites in the model's CRS. Without a table, only those of the field.

        Warnings name rows by their `labels`; without those, the sites are the cells of a grid. `site_xy` is the
        place whose site effect each takes, if not its own.
        """
        design = offset = None
        of_terms = {} if site_xy is None else {SITE: site_xy}
        if self.time is not None and table is not None and (columns is None or needs_time(columns)):
            table = self.typed(table)
            of_terms[TIME] = self.time.of_rows(table)
            self.warn_of_times(of_terms[TIME], labels)
        elif self.time is not None:  # only for `field_sd`, by which places far from the data are found
            of_terms[TIME] = np.full(len(xy), self.time.last)
        if table is not None and (columns is None or needs_covariates(columns)):
            design, offset = self.inputs(table, unseen)
            of_terms |= self.term_inputs(table)
            self.warn_if_outside(table, labels)
            weights = self._observation_weights(table, weights)
        values = predict(
            self.fit,
            xy,
            design,
            offset,
            inputs=of_terms,
            weights=weights,
            level=level,
            breaks=breaks,
            exceed=exceed,
            columns=None if columns is None else [*columns, "field_sd"],
            threads=threads,
        )
        if columns is None or not set(columns) <= set(_OF_UNCERTAINTY):
            self.warn_of_places(xy, values["field_sd"], labels)
        if columns is not None:
            values = {name: values[name] for name in columns}
        if offset is not None and (unexposed := offset == -np.inf).any():
            for name in values.keys() & ZERO_WITHOUT_EXPOSURE:  # even if a term, such as log(pop), is undefined
                values[name][unexposed & ~np.isnan(xy[:, 0])] = 0.0
        return values

    def offered(self, breaks: Sequence[float] | None, exceed: float | None) -> list[str]:
        """Every layer that can be had."""
        return self.unit.among(column_names(self.fit, self.formula.has_offset, breaks, exceed))

    @property
    def bandwidths(self) -> Array:
        """Of the accepted scales."""
        scales = self.fit.estimate.scales
        return scales.bandwidth[scales.accepted]

    def layer_names(self, layers: Layers, breaks: Sequence[float] | None, exceed: float | None) -> list[str]:
        """The layers that a caller asks for, in that order; by default, the usual ones."""
        offered = self.offered(breaks, exceed)
        return (
            [name for name in offered if name not in ON_REQUEST] if layers is None else choose_layers(layers, offered)
        )

    def inputs(self, table: pd.DataFrame, unseen: Unseen = "raise") -> tuple[Array, Array | None]:
        """The design and the offset of new rows."""
        cure = "The formula needs it: add the column, or supply it with " + option("covariates") + "."
        require(table, self.formula.parsed.required_variables, cure)
        with self.notices.kept():
            warn_of_misspelt_groups(self.formula.parsed.group_variables, table)
            return self._inputs(for_formula(self.time, self.formula.parsed, table), unseen)

    def term_inputs(self, table: pd.DataFrame) -> dict[str, Any]:
        """What the penalised terms need to know of new rows, their times included."""
        inputs = term_inputs(self.formula, for_formula(self.time, self.formula.parsed, table))
        return inputs if self.time is None else inputs | {TIME: self.time.of_rows(table)}

    def typed(self, table: pd.DataFrame) -> pd.DataFrame:
        """The table with any times read, so that text is taken apart only once."""
        with self.notices.kept():
            return table if self.time is None else self.time.typed(table)

    def _inputs(self, table: pd.DataFrame, unseen: Unseen) -> tuple[Array, Array | None]:
        offset = self.formula.offset(table)
        unexposed = np.zeros(len(table), dtype=bool)
        if offset is not None:
            if not self.fit.estimate.family.is_linear:
                unexposed = offset == -np.inf
            undefined = ~np.isfinite(offset) & ~unexposed
            if undefined.any() and table.loc[undefined, self.formula.offset_variables].notna().all(axis=1).any():
                warn_once("The offset is infinite or undefined in some rows. What depends on it is left empty.")
            offset[undefined] = np.nan
        return self.formula.design(table, unseen == "raise", excused=unexposed), offset

    def frame(self, data: GeoDataFrame, check_places: bool = False, **keywords: Any) -> GeoDataFrame:
        """The prediction columns with the index, geometry and CRS of `data`. `check_places` needs the whole table."""
        xy = site_coordinates(data.geometry, self.crs)
        values = self(xy, data, labels=data.index, **keywords)
        if check_places:
            warn_if_contradicted(data)
            warn_if_at_origin(xy, data.index, self.crs, data.crs)
        name = data.active_geometry_name if data.active_geometry_name not in values else "geometry"
        table = pd.DataFrame({**values, name: data.geometry.array.copy()}, index=data.index.copy(), copy=False)
        return GeoDataFrame(table, geometry=name, copy=False)

    def warn_if_outside(self, table: pd.DataFrame, labels: pd.Index | None) -> None:
        """Warn of covariates far outside the fitted range, and of missing-value codes."""
        formula = self.formula
        if self.time is not None:
            self.warn_of_times(self.time.of_rows(self.typed(table)), labels)
            others = (one for one in formula.ranges if self.time.column not in one.expression.variables)
            formula = replace(formula, ranges=tuple(others))
        with self.notices.kept():
            doubts.warn_if_outside(formula, table, labels)

    def warn_of_times(self, times: Array, labels: pd.Index | None) -> None:
        """Warn of times that are missing, or far outside the fitted span."""
        assert self.time is not None
        with self.notices.kept():
            warn_of_times(self.time, times, labels)

    def warn_if_impossible(self, exceed: float | None, is_total: bool = False) -> None:
        """Warn of a threshold that no prediction, or no total of predictions, can lie on both sides of."""
        with self.notices.kept():
            seen = None if is_total else self.response_range
            doubts.warn_if_impossible(exceed, self.fit.estimate.family, self.formula, seen, self.unit)

    def warn_if_empty_band(self, breaks: Sequence[float] | None) -> None:
        """A break in kilometres, or beyond the fitted scales, gives a component that is 0 everywhere."""
        edges = check_breaks(breaks)
        bandwidths = self.bandwidths
        if not edges or not len(bandwidths):
            return
        names = ("large_scale", "small_scale") if len(edges) == 1 else ("large_scale", "medium_scale", "small_scale")
        filled = {sum(bandwidth < edge for edge in edges) for bandwidth in bandwidths}
        if empty := [name for band, name in enumerate(names) if band not in filled]:
            warn(
                f"These breaks leave no scale in {' or '.join(empty)}, which is 0 everywhere. Breaks are in metres, "
                f"and the accepted bandwidths run from {bandwidths.min():,.0f} to {bandwidths.max():,.0f} m: see the "
                "scales in the summary."
            )

    def warn_of_places(self, xy: Array, field_sd: Array, labels: pd.Index | None) -> None:
        """Warn of rows far outside the data, or else of places that the data say little of."""
        if labels is None or not self._warn_if_far(xy, labels):
            with self.notices.kept():
                doubts.warn_if_mostly_prior(self.fit, self.usual_error, xy, field_sd, labels)

    def _warn_if_far(self, xy: Array, index: pd.Index) -> bool:
        west, south, east, north = self.bounds
        x, y = xy.T
        distance = np.hypot(x - np.clip(x, west, east), y - np.clip(y, south, north))
        far = distance > _FAR * np.hypot(east - west, north - south)
        if far.any():
            warn(
                f"Some sites lie far outside the training data, by up to {distance[far].max() / 1000:,.1f} km: "
                f"{name_rows(index, far)}. The field is about 0 there and its SD is large. Check their CRS."
            )
        return bool(far.any())

    def _observation_weights(self, table: pd.DataFrame, prior: Array | None) -> Array | None:
        """Trials times prior weights, where the rows hold them. Any other row stands for one observation."""
        if prior is None and self.weights_column is not None and self.weights_column in table.columns:
            prior = numbers(table[self.weights_column])
        parts = [part for part in (prior, response.trials(self.formula.parsed, table)) if part is not None]
        return np.prod([np.where((p > 0) & (p < np.inf), p, 1.0) for p in parts], axis=0) if parts else None
