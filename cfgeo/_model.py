"""The fitted model. Each method hands its work to the module that does it."""

from __future__ import annotations

import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, Literal

import pandas as pd

from cfgeo._fit.fitted import Fitted
from cfgeo._fit.inputs import spatial_table
from cfgeo._fit.rates import in_unit
from cfgeo._predict.rows import predict_rows
from cfgeo._report import summary
from cfgeo._report.effects import effect_table
from cfgeo._report.groups import group_table
from cfgeo._report.hurdle import HurdleSummary, summarise_hurdle
from cfgeo._report.ratios import ratio_table
from cfgeo._report.tables import coefficient_table, scale_table, variance_table
from cfgeo.errors import InputError

if TYPE_CHECKING:
    from pathlib import Path

    from geopandas import GeoDataFrame
    from matplotlib.axes import Axes
    from pyproj import CRS

    from cfgeo._diagnostics.verdicts import Check
    from cfgeo._predict.grid_values import GridValues
    from cfgeo._surface import Surface


@dataclass(frozen=True, eq=False, repr=False)
class Model:
    """A fitted coarse-to-fine model, made by `cfgeo.fit` or `cfgeo.load`. It never changes.

    Every length is in metres, whatever the CRS of the data.
    """

    _fitted: Fitted

    @property
    def formula(self) -> str:
        """The formula as it was given."""
        return self._fitted.formula.parsed.text

    @property
    def family(self) -> str:
        """The name of the response distribution."""
        return self._fitted.family.name

    @property
    def link(self) -> str:
        """The name of the link function."""
        return self._fitted.family.link_name

    @property
    def crs(self) -> CRS:
        """The CRS in metres that the model works in."""
        return self._fitted.crs

    @property
    def default_break(self) -> float:
        """The bandwidth, in metres, that splits `large_scale` from `small_scale` when no `breaks` are given."""
        return self._fitted.default_break

    @property
    def coefficients(self) -> pd.DataFrame:
        """A row per term: `estimate`, `se`, `z`, `p` and the 95 % interval `lower`, `upper`, on the link scale.

        For a hurdle the index is `(part, term)`, and that of `scales` likewise starts with the part.
        """
        return coefficient_table(self._fitted)

    @property
    def scales(self) -> pd.DataFrame:
        """A row per bandwidth tried, coarsest first.

        The columns are `bandwidth` (metres), `knots`, `accepted`, the `sd` of the component on the link scale, and
        `loss`, the validated mean deviance with the scales down to this one.
        """
        return scale_table(self._fitted)

    @property
    def parts(self) -> dict[str, Model]:
        """A hurdle's `"presence"` and `"amount"`, as ordinary models. For any other family it is empty."""
        return {name: Model(part) for name, part in self._fitted.parts.items()}

    @property
    def variances(self) -> pd.DataFrame:
        """A row per penalised term: the `field`, any `site` effects, and each group term, curve and varying slope.

        `sd` is on the link scale; for a slope, per unit of its covariate. `edf` is the effective degrees of freedom.
        A curve's are those of its bends, so both are near 0 for a straight line. The table is empty for
        `method="holdout"` and for a model saved by cfgeo 0.1. For a hurdle the index starts with the part, as do
        those of `groups` and `effects`.
        """
        return variance_table(self._fitted)

    @property
    def converged(self) -> bool:
        """False if an iteration stopped at its cap. The fit then gave a warning, and `check()` repeats it."""
        return self._fitted.fit.converged

    def summary(self) -> summary.Summary | HurdleSummary:
        """The coefficients and the fit beside the plain GLM's, as text when printed and as HTML in a notebook.

        Returns:
            An object to print or display. For the numbers themselves, use `coefficients` and `scales`.
        """
        return summarise_hurdle(self._fitted) if self._fitted.parts else summary.summarise(self._fitted)

    def ratios(self, step: Mapping[str, float] | None = None, *, level: float = 0.95) -> pd.DataFrame:
        """The coefficients as rate ratios (log link), odds ratios (logit) or hazard ratios (cloglog), with intervals.

        Each is the exponential of a coefficient: the factor for one more unit of a term, or for a category against
        its baseline, with the other terms and the place held fixed. Intercepts and the pieces of a spline are left
        out. For `s(x)`, see `effects`.

        Args:
            step: For some terms, the increase that the ratio is for, as in `{"income": 1000}`; by default, 1.
            level: The probability that each interval holds.

        Returns:
            A row per term: `ratio`, `lower`, `upper`, the coefficient's `p`, the `step`, and the `kind` of ratio. For a
            hurdle the index starts with the part.

        Raises:
            InputError: If the link makes no ratio of a coefficient, a step names no term, or `level` is invalid.
        """
        return ratio_table(self._fitted, step, level)

    def groups(self, name: str | None = None, *, level: float = 0.95) -> pd.DataFrame:
        """The estimated effect of each group, on the link scale.

        Args:
            name: What stands after the bar, such as `"g"` or `"a:b"`. It may be left out if there is one grouping.
            level: The probability that each interval holds.

        Returns:
            A row per group, indexed by its label: `effect`, `sd`, `lower`, `upper`, and the number of fitted `rows`.
            A random slope of `x` gives `coef_x`, its departure from the overall slope, with `coef_x_sd`,
            `coef_x_lower` and `coef_x_upper`. The SDs take the other terms as known, as lme4's take the coefficients.

        Raises:
            InputError: If the model has no such grouping, or `level` is not a probability.
        """
        return group_table(self._fitted, name, level)

    def effects(self, name: str, *, at: Any = None, level: float = 0.95) -> pd.DataFrame:
        """How the linear predictor changes with one variable, through all its terms: curves, lines and categories.

        A number's effect is 0 on average over the fitted rows; a category's is 0 at the baseline. If it depends on
        other variables, it is given for each of their categories, and at a low, a middle and a high value of a number.
        A slope that varies over space or by group counts at its overall level.

        Args:
            name: A column that the formula uses, such as `"depth"` for `s(log(depth))`.
            at: Its values to give the effect at; by default, 100 over the fitted range, or every category.
            level: The probability that the pointwise band holds.

        Returns:
            A column for the variable and for each that it depends on, and then `effect`, `sd`, `lower` and `upper`,
            on the link scale.

        Raises:
            InputError: If the variable has no effect in the model, or `at` or `level` is invalid.
        """
        return effect_table(self._fitted, name, at, level)

    def predict(
        self,
        data: Any = None,
        *,
        level: float = 0.95,
        breaks: Sequence[float] | None = None,
        exceed: float | None = None,
        per: float | None = None,
        relative: bool = False,
        keep: bool | str | Sequence[str] = False,
        covariates: Any = None,
        layer: str | None = None,
        layers: str | Sequence[str] | None = None,
        site_effect: bool = True,
        threads: int | None = None,
    ) -> GeoDataFrame:
        """Predict for every row of `data`, keeping its index, order, geometry and CRS.

        The columns are `pred` (the expected response) with `pred_sd`, `pred_cv`, `pred_lower` and `pred_upper`;
        `obs_lower` and `obs_upper` for a new observation; `rate`, `rate_lower` and `rate_upper` if there is an offset;
        `link` and `link_sd`; and the spatial process as `field`, `field_sd`, `large_scale` and `small_scale`. If the
        model has site effects, `site_effect` is that of each training site, and 0 elsewhere. A missing covariate or
        geometry gives NaN in the columns that depend on it. A hurdle adds `presence` and `amount`, whose product is
        `pred`.

        Args:
            data: A GeoDataFrame in any CRS, a path or a dask-geopandas frame; by default, the training rows. It needs
                no response. If it holds the trials of `cbind` or the weights column, `obs_lower` and `obs_upper`
                allow for them.
            level: The probability that each interval holds.
            breaks: One or two bandwidths, in metres, that split the field. Two add `medium_scale`.
            exceed: Adds `p_exceed`, the probability that the mean is above this value. If there is a `relative_risk`
                the value is one of those; or else, if there is a `rate`, a rate in its unit.
            per: Gives `rate` and its limits per this much exposure, such as 100,000 people; or per this many trials.
            relative: Adds `relative_risk` and its limits: the rate over the overall rate of the training rows.
            keep: True to keep the columns of `data` before the results, or the names of those to keep.
            covariates: Where to sample columns from, as in `cfgeo.fit`.
            layer: The layer to read, if `data` is a file that has several.
            layers: The columns to give. Some come only on request: `large_scale_sd`, `medium_scale_sd` and
                `small_scale_sd`, and `prior_share`, the share of the field's variance that the data leave.
            site_effect: False for the smooth surface: `link` and its SD leave the site effects out, and `pred` and its
                interval are those of the mean over sites.
            threads: The number of threads; by default, one per core.

        Returns:
            A GeoDataFrame of those columns; for a dask-geopandas frame, a lazy frame with the same partitions.

        Raises:
            InputError: If `data` cannot be read, lacks a CRS or a variable of the formula, or holds a category that the
                fit did not see; or if an argument is invalid.

        Examples:
            >>> import cfgeo
            >>> city = cfgeo.datasets.load("city")
            >>> model = cfgeo.fit(city, "cases ~ pop + com", family="poisson")
            >>> model.predict(city.head(3), exceed=5)[["pred", "p_exceed"]].shape
            (3, 2)
        """
        return predict_rows(
            self._with(site_effect, per, relative),
            data,
            keep=keep,
            level=level,
            breaks=breaks,
            exceed=exceed,
            covariates=covariates,
            layer=layer,
            layers=layers,
            threads=threads,
        )

    def predict_grid(
        self,
        cell_size: float | None = None,
        *,
        time: Any = None,
        covariates: Any = None,
        mask: Any = "data",
        like: Any = None,
        crs: Any = None,
        layers: Sequence[str] | None = None,
        level: float = 0.95,
        breaks: Sequence[float] | None = None,
        exceed: float | None = None,
        per: float | None = None,
        relative: bool = False,
        site_effect: bool = True,
        lazy: bool = False,
        threads: int | None = None,
        progress: bool | None = None,
    ) -> Surface:
        """Predict at the centre of each cell of a north-up grid, with the columns of `predict` as layers.

        Args:
            cell_size: The side of a cell, in metres. If the training polygons are a regular grid, it defaults to their
                size, and the cells coincide with them. With `support=`, the fine units stand for the training polygons.
            time: For a model in time: one time, for a map; or a list, for a series, in order of time. `"all"`,
                `"last"` and `slice(first, last)` choose among the fitted times. `persistent` needs none.
            covariates: A multiband raster, or a dict from column name to a raster, a GeoDataFrame or a constant.
                By default they come from the training polygons. For covariates that change in time, give a function
                from a time to any of these, or a GeoDataFrame with the column of times.
            mask: `"data"` for the training polygons or the surroundings of the points; polygons; a distance from
                the data, in metres; or None for the whole rectangle.
            like: A raster whose grid to copy, in place of `cell_size`.
            crs: The CRS of the grid. By default it is the model's or, if the training polygons are a regular grid,
                the one that they are regular in.
            layers: The layers to compute; by default, the usual ones. Those of the field need no covariates.
            level: As in `predict`.
            breaks: As in `predict`.
            exceed: As in `predict`.
            per: As in `predict`.
            relative: As in `predict`.
            site_effect: As in `predict`. A cell takes the effect of the training polygon that holds its centre.
            lazy: Compute nothing now, and go tile by tile when the surface is written.
            threads: The number of threads; by default, one per core.
            progress: Whether to show a progress bar; by default, only on long work.

        Returns:
            A `Surface`, with NaN outside the mask and where a covariate that a layer needs is missing.

        Raises:
            InputError: If an argument is invalid, a layer is unknown, a covariate has no source, no cell lies in the
                mask, a model in time has no `time` or too many, or the grid is too large (for memory, unless it is
                `lazy`).
        """
        from cfgeo._predict.grids import predict_grid
        from cfgeo._surface import Surface, surface_of, values_of

        values = predict_grid(
            self._with(site_effect, per, relative),
            cell_size,
            time=time,
            covariates=covariates,
            mask=mask,
            like=values_of(like).grid if isinstance(like, Surface) else like,
            crs=crs,
            layers=layers,
            level=level,
            breaks=breaks,
            exceed=exceed,
            lazy=lazy,
            threads=threads,
            progress=progress,
        )
        return surface_of(values)

    def aggregate(
        self,
        zones: Any = None,
        data: Any = None,
        *,
        by: str | Sequence[str] | None = None,
        time: Any = None,
        statistic: Literal["total", "mean"] = "total",
        level: float = 0.95,
        exceed: float | None = None,
        per: float | None = None,
        relative: bool = False,
        covariates: Any = None,
        layer: str | None = None,
        site_effect: bool = True,
        draws: int | None = None,
        seed: int = 0,
        progress: bool | None = None,
    ) -> GeoDataFrame:
        """The expected total or mean of each zone, with an interval that allows for correlated errors.

        A polygon or line that straddles a border is shared by area or length, and a point on a border is counted
        once, so totals add up. The result has the index, columns, geometry and CRS of `zones`, plus `rows` (how many
        rows lie in the zone), `pred`, `pred_sd`, `pred_cv`, `pred_lower` and `pred_upper`. With an offset or with
        trials it also has `exposure`, `rate`, `rate_sd`, `rate_lower` and `rate_upper`. For the training rows,
        `observed` and `observed_rate` stand beside them.

        Args:
            zones: Polygons in any CRS, or the path of a file of them. By default, the whole area is one zone.
            data: The rows to add up, as in `predict`; by default, the training rows, or else the fine units of a model
                that was fitted with `support=`.
            by: A column, or several: a zone for each value, indexed by it. It is a column of `zones` if those are
                given, and else of the rows.
            time: For a model in time: times as in `predict_grid`, for a row per zone and time. Every place counts at
                every time: with its own rows then, or else its latest. `data` without times is repeated at each. By
                default, all rows are added up at their own times.
            statistic: `"total"`, or `"mean"` for the total divided by `rows`.
            level: The probability that each interval holds.
            exceed: Adds `p_exceed`, the probability that the zone's `rate` (or `pred`, if there is none) is above
                this value; with `relative`, that its `relative_risk` is.
            per: As in `predict`.
            relative: As in `predict`.
            covariates: Where to sample columns from, as in `cfgeo.fit`.
            layer: The layer to read, if `zones` is a file that has several.
            site_effect: As in `predict`.
            draws: Take the intervals from this many simulated error fields. By default they are solved for where that
                is as precise, and else come from 1,000 fields, falling to 128 as the rows grow from 64,000 to 500,000.
            seed: Fixes the intervals, either way.
            progress: Whether to show a progress bar; by default, only on long work.

        Returns:
            A GeoDataFrame with a row per zone. A zone that holds no data has NaN for its predictions. With `time`, it
            has the zones of each time in turn, and the time in a column of the fit's own name; `cfgeo.plot.series`
            draws it.

        Raises:
            InputError: If the zones are not polygons with a CRS, no row lies in any zone, a total needs trials that the
                data lack, or an argument is invalid; and for `data`, as `predict` does.

        Examples:
            >>> import cfgeo
            >>> city = cfgeo.datasets.load("city")
            >>> whole = cfgeo.fit(city, "cases ~ pop + com", family="poisson").aggregate()
            >>> bool(whole["pred_lower"].item() < city["cases"].sum() < whole["pred_upper"].item())
            True
        """
        from cfgeo._predict.zones import aggregate

        if layer is not None:
            zones = spatial_table(zones, layer=layer)
        fitted = self._with(site_effect, per, relative)
        return aggregate(fitted, zones, data, statistic, level, exceed, covariates, draws, seed, progress, by, time)

    def downscale(self, *, time: Any = None, level: float = 0.95, per: float | None = None) -> GeoDataFrame:
        """Share each zone's observed response among its fine units, for a model that was fitted with `support=`.

        A total is shared in proportion to the units' expected counts, so `pred` adds up to it. The weighted mean of
        `pred` is likewise a Gaussian zone's mean, or a binomial zone's share. A unit outside every zone gets the
        model's prediction. The chance in each zone's count stays in the result: for a map of risk, use `predict_grid`.

        Args:
            time: For a model in time: one or several of the fitted times, as in `predict_grid`; by default, all.
            level: The probability that each interval holds.
            per: As in `predict`.

        Returns:
            The units in their own index and order, with `pred`, the limits `obs_lower` and `obs_upper` of each one's
            true response, and `rate` if there is an exposure. In time they come once for each time, which has a column.

        Raises:
            InputError: If the model has no `support`, a zone has several rows at one time, overlapping zones contradict
                each other, or an argument is invalid.

        Examples:
            >>> import cfgeo
            >>> counties = cfgeo.datasets.load("nc_sids")
            >>> model = cfgeo.fit(counties, "sids74 ~ offset(log(births74))", family="poisson", support=20_000)
            >>> round(model.downscale()["pred"].sum()), int(counties["sids74"].sum())
            (667, 667)
        """
        from cfgeo._predict.areas.downscale import downscale_units

        return downscale_units(in_unit(self._fitted, per, False), level, time)

    def downscale_grid(self, *, time: Any = None, level: float = 0.95, per: float | None = None) -> Surface:
        """The result of `downscale` as a raster, if the units are the cells of a regular grid.

        Returns:
            A `Surface` on the units' own grid. In time it is a series, unless `time` is a single one.

        Raises:
            InputError: If the units are not such cells, or as `downscale` does.
        """
        from cfgeo._predict.areas.downscale import downscale_grid
        from cfgeo._surface import surface_of

        return surface_of(downscale_grid(in_unit(self._fitted, per, False), level, time))

    def change(
        self,
        start: Any,
        end: Any,
        data: Any = None,
        *,
        cell_size: float | None = None,
        like: Any = None,
        mask: Any = "data",
        crs: Any = None,
        covariates: Any = None,
        level: float = 0.95,
        keep: bool | str | Sequence[str] = False,
        draws: int = 256,
        seed: int = 0,
        progress: bool | None = None,
    ) -> GeoDataFrame | Surface:
        """How much each place changed between two times, and the probability that it rose.

        `change` is `link` at `end` less `link` at `start`, without any offset. Under a log link, `exp(change)` is the
        ratio of the rates. Beside it are `change_sd`, `change_lower`, `change_upper` and `p_increase`. They come from
        joint draws, in which the error that the two times share cancels.

        Covariates that change count towards the change. One that never changes at a training place, and is in no
        interaction, need not be given: it is taken to stay as it is. A hurdle needs them all.

        Args:
            start: The earlier time: a fitted one, or any other.
            end: The later time, or `"last"`.
            data: The places, as in `predict`; by default, those of the training rows. With a column of times, each
                place has its own rows then, or else its latest. Without one, a row is the same at both times.
            cell_size: For a grid in place of rows; as in `predict_grid`, like the next three.
            like: A raster or a `Surface` whose grid to copy.
            mask: Where the grid has values.
            crs: The CRS of the grid.
            covariates: As in `predict_grid`: also a function of the time, or a layer with a column of times.
            level: The probability that each interval holds.
            keep: As in `predict`, for rows.
            draws: The number of simulated errors behind the SD.
            seed: Fixes those draws.
            progress: Whether to show a progress bar; by default, only on long work.

        Returns:
            A GeoDataFrame with the rows that stand for `start`, under their own index; or, with `cell_size` or `like`,
            a `Surface`.

        Raises:
            InputError: If the model has no time, `start` is not before `end`, both rows and a grid are asked for, or a
                covariate that matters is not given; and as `predict` or `predict_grid` does.

        Examples:
            >>> import cfgeo
            >>> counties = cfgeo.datasets.load("nc_sids")
            >>> periods = pd.concat(
            ...     counties.assign(year=1900 + y, sids=counties[f"sids{y}"], births=counties[f"births{y}"])
            ...     for y in (74, 79)
            ... )
            >>> model = cfgeo.fit(periods, "sids ~ offset(log(births))", family="poisson", time="year")
            >>> model.change(1974, 1979)[["change", "p_increase"]].shape
            (100, 2)
        """
        from cfgeo._predict.change.request import change
        from cfgeo._surface import Surface, surface_of, values_of

        like = values_of(like).grid if isinstance(like, Surface) else like
        grid = {"cell_size": cell_size, "like": like, "mask": mask, "crs": crs}
        result = change(self._fitted, start, end, data, grid, covariates, level, keep, draws, seed, progress)
        return result if isinstance(result, pd.DataFrame) else surface_of(result)

    def sample(
        self,
        data: Any = None,
        draws: int = 1000,
        seed: int = 0,
        *,
        covariates: Any = None,
        site_effect: bool = True,
        progress: bool | None = None,
    ) -> pd.DataFrame:
        """Joint draws of the mean response, for the uncertainty of any quantity that you derive from it.

        Each draw is one plausible map of `pred`, offset included. Its errors are correlated between places as the real
        ones are, and include those of the coefficients.

        Args:
            data: The rows, as in `predict`; by default, the training rows.
            draws: How many.
            seed: Fixes the draws.
            covariates: Where to sample columns from, as in `cfgeo.fit`.
            site_effect: As in `predict`.
            progress: Whether to show a progress bar; by default, only on long work.

        Returns:
            A DataFrame with the index of `data` and a column per draw. A row that cannot be predicted is NaN.

        Raises:
            InputError: If the draws would take over 2 GB, or the model was fitted with `method="holdout"`; and for
                `data`, as `predict` does.

        Examples:
            >>> import cfgeo
            >>> counties = cfgeo.datasets.load("nc_sids")
            >>> model = cfgeo.fit(counties, "sids74 ~ offset(log(births74))", family="poisson")
            >>> rates = model.sample(draws=200).div(counties["births74"], axis=0)
            >>> worst = rates.idxmax().value_counts(normalize=True)  # each county's chance of being the worst
            >>> bool(worst.iloc[0] < 0.9)
            True
        """
        from cfgeo._predict.samples import sample

        return sample(self._with(site_effect), data, draws, seed, covariates, progress)

    def to_gpkg(
        self,
        path: str | os.PathLike[str],
        *,
        layer: str = "predictions",
        level: float = 0.95,
        breaks: Sequence[float] | None = None,
        exceed: float | None = None,
        per: float | None = None,
        relative: bool = False,
    ) -> Path:
        """Write the training rows with their predictions, styled, and the coefficient and scale tables.

        Other layers of an existing GeoPackage are kept. The other keywords are as in `predict`.

        Returns:
            The path of the file.

        Raises:
            InputError: If the path or the layer's name cannot be used, the file is open in another program, or an
                argument is invalid.
            CfgeoError: If writing fails. Any older file is unchanged.
        """
        from cfgeo._predict.geopackage import write_predictions

        fitted = in_unit(self._fitted, per, relative)
        return write_predictions(fitted, path, layer=layer, level=level, breaks=breaks, exceed=exceed)

    def export(
        self,
        folder: str | os.PathLike[str],
        layers: str | Sequence[str] | None = None,
        *,
        zones: GeoDataFrame | None = None,
        change: GeoDataFrame | None = None,
        grid: Surface | None = None,
        level: float = 0.95,
        breaks: Sequence[float] | None = None,
        exceed: float | None = None,
        per: float | None = None,
        relative: bool = False,
    ) -> Path:
        """Write the training rows with their predictions, and a QGIS project with a titled, styled map of each.

        The rows go to `predictions.gpkg`, with `observed`, any `observed_rate`, and the quantile `residual`. Files are
        replaced as by `Surface.export`.

        Args:
            folder: It is made if need be, and can be moved afterwards.
            layers: The columns of `predict` to write; by default, the usual ones.
            zones: A result of `aggregate`, to add to the project as `zones.gpkg`.
            change: A result of `change` for rows, to add as `change.gpkg`.
            grid: A result of `predict_grid`, or of `change` on a grid, to add as `Surface.export` writes it.
            level: As in `predict`. This and the rest apply to the rows: the zones and the grid keep their own.
            breaks: As in `predict`.
            exceed: As in `predict`.
            per: As in `predict`.
            relative: As in `predict`.

        Returns:
            The path of the project.

        Raises:
            InputError: If an argument is invalid, or the folder or one of its files cannot be written to.
            CfgeoError: If writing fails. The folder is unchanged.
        """
        from cfgeo._publish.folder import export_model

        return export_model(
            in_unit(self._fitted, per, relative),
            folder,
            zones=zones,
            change=change,
            grid=_values_of(grid),
            layers=layers,
            level=level,
            breaks=breaks,
            exceed=exceed,
        )

    def report(
        self,
        path: str | os.PathLike[str],
        *,
        title: str | None = None,
        grid: Surface | None = None,
        breaks: Sequence[float] | None = None,
        exceed: float | None = None,
        per: float | None = None,
        relative: bool = False,
    ) -> Path:
        """Write one HTML page to hand on: the data, the model, its effects, maps, checks and a methods paragraph.

        The page holds its pictures, runs no script and needs no network. Its intervals are 95 % ones.

        Args:
            path: A name that ends in `.html`.
            title: The heading; by default it names the response.
            grid: A result of `predict_grid`, to map beside the training rows.
            breaks: As in `predict`. This and the rest apply to the rows: the grid keeps its own.
            exceed: As in `predict`.
            per: As in `predict`.
            relative: As in `predict`.

        Returns:
            The path of the page.

        Raises:
            InputError: If the path cannot be written to, or an argument is invalid. Any older file is unchanged.
        """
        from cfgeo._publish.report import write_report

        fitted = in_unit(self._fitted, per, relative)
        return write_report(fitted, path, title=title, grid=_values_of(grid), breaks=breaks, exceed=exceed)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the model, training rows included, to one file that `cfgeo.load` reads. It holds no pickle.

        Raises:
            InputError: If the path cannot be written to, or the model is too large for a model file.
        """
        from cfgeo._fit.saving import save_fitted

        save_fitted(self._fitted, path)

    def residuals(self, kind: str | None = None, *, seed: int = 0) -> Any:
        """Residuals of the training rows, out of fold wherever the method allows.

        Args:
            kind: `"response"`, `"pearson"`, `"deviance"` or `"quantile"` (randomised), for a Series of that kind. By
                default, a GeoDataFrame of them all. Rows that were left out of the fit are NaN.
            seed: Fixes the randomisation.

        Returns:
            With `kind`, a Series. Otherwise a GeoDataFrame of `observed`, `pred`, all four kinds and `out_of_fold`.
            Both have the index of the training data.

        Raises:
            InputError: If `kind` is unknown, or `seed` is not a whole number of 0 or more.
        """
        from cfgeo._diagnostics.residuals import residual_table

        return residual_table(self._fitted, kind, seed=seed)

    def check(self) -> Check:
        """Test for overdispersion, excess zeros, correlation in space and time, collinearity, tails and convergence.

        The result prints each verdict with its remedy, and can be indexed by name.

        Returns:
            A `Check`, with a `Verdict` from each test. A fault is reported there, and never raised.
        """
        from cfgeo._diagnostics.checks import run_checks

        return run_checks(self._fitted)

    def plot(
        self,
        layers: str | Sequence[str] | None = None,
        *,
        time: Any = None,
        ax: Any = None,
        breaks: Sequence[float] | None = None,
        exceed: float | None = None,
        per: float | None = None,
        relative: bool = False,
        credible: bool = False,
        cmap: Any = None,
        vmin: float | None = None,
        vmax: float | None = None,
        sites: Any = None,
        outline: Any = None,
        basemap: Any = None,
    ) -> Any:
        """Draw maps of the training rows or, given nothing but `breaks`, `per` or `relative`, a one-page overview.

        `layers` is a column of `predict`, `"observed"`, `"observed_rate"` or `"residual"`, or a list of them. The
        keywords are those of `cfgeo.plot.maps`.

        Returns:
            The Axes if `layers` is one name that gives one map, and otherwise the Figure.

        Raises:
            InputError: If a layer is unknown, `ax` does not hold one Axes for each layer, or a keyword is invalid.
        """
        from cfgeo._plot.mapping import Colouring, Overlays
        from cfgeo._plot.multiples import any_maps
        from cfgeo._plot.page import overview

        fitted = in_unit(self._fitted, per, relative)
        of_maps = (layers, time, ax, exceed, cmap, vmin, vmax, sites, outline, basemap)
        if all(value is None for value in of_maps) and not credible:
            return overview(fitted, breaks=breaks)
        looks: dict[str, Any] = {
            "colouring": Colouring(cmap, vmin, vmax),
            "overlays": Overlays(sites, outline, basemap),
        }
        return any_maps(fitted, layers, time=time, ax=ax, breaks=breaks, exceed=exceed, credible=credible, **looks)

    def plot_scales(self, ax: Axes | None = None) -> Axes:
        """Plot the SD of each scale against its bandwidth.

        Returns:
            The Axes that were drawn on.

        Raises:
            InputError: If `ax` is not one Axes.
        """
        from cfgeo._plot.charts import scales

        return scales(self._fitted, ax=ax)

    def plot_loss(self, ax: Axes | None = None) -> Axes:
        """Plot the validated loss as finer scales are added.

        Returns:
            The Axes that were drawn on.

        Raises:
            InputError: If `ax` is not one Axes.
        """
        from cfgeo._plot.charts import loss

        return loss(self._fitted, ax=ax)

    def plot_coefficients(self, ax: Axes | None = None, *, limit: int = 30) -> Axes:
        """Plot the first `limit` coefficients and their intervals beside the plain GLM's.

        Returns:
            The Axes that were drawn on.

        Raises:
            InputError: If `ax` is not one Axes.
        """
        from cfgeo._plot.charts import coefficients

        return coefficients(self._fitted, ax=ax, limit=limit)

    def plot_effects(self, names: str | Sequence[str] | None = None, *, ax: Any = None, level: float = 0.95) -> Any:
        """Plot `effects` with their bands: a panel for each of the `names`, or for every variable.

        Returns:
            The Axes if `names` is one name and gives one panel, and otherwise the Figure.

        Raises:
            InputError: If a variable has no effect in the model, or `ax` does not hold one Axes for each.
        """
        from cfgeo._plot.effects import plot_effects

        return plot_effects(self._fitted, names, ax, level)

    def plot_qq(self, ax: Axes | None = None, *, seed: int = 0) -> Axes:
        """Plot the randomised quantile residuals against normal quantiles.

        Returns:
            The Axes that were drawn on.

        Raises:
            InputError: If `ax` is not one Axes, or `seed` is not a whole number of 0 or more.
        """
        from cfgeo._plot.charts import qq

        return qq(self._fitted, ax=ax, seed=seed)

    def plot_calibration(self, ax: Axes | None = None, *, bins: int = 10) -> Axes:
        """Plot the observed means against the out-of-fold predictions, in `bins` groups.

        Returns:
            The Axes that were drawn on.

        Raises:
            InputError: If `ax` is not one Axes, or `bins` is not a positive whole number.
        """
        from cfgeo._plot.charts import calibration

        return calibration(self._fitted, ax=ax, bins=bins)

    def explore(
        self,
        layers: str | Sequence[str] | None = None,
        *,
        label: str | None = None,
        tiles: Any = "OpenStreetMap",
        breaks: Sequence[float] | None = None,
        exceed: float | None = None,
        per: float | None = None,
        relative: bool = False,
        cmap: Any = None,
        vmin: float | None = None,
        vmax: float | None = None,
    ) -> Any:
        """An interactive `folium.Map` of the training rows, with switchable layers. It needs the `explore` extra.

        `layers` is as in `plot`, and the keywords are those of `cfgeo.plot.explore`. Pointing at a feature shows its
        `label`, its observation, and its values with their intervals.

        Returns:
            A `folium.Map`, which a notebook shows and whose `save` writes an HTML file.

        Raises:
            InputError: If a layer or the label is unknown, or there are too many rows for a web page.
            CfgeoError: If folium is not installed.
        """
        from cfgeo._plot.web import Colouring, explore

        fitted = in_unit(self._fitted, per, relative)
        colouring = Colouring(cmap, vmin, vmax)
        return explore(fitted, layers, label=label, tiles=tiles, breaks=breaks, exceed=exceed, colouring=colouring)

    def _with(self, site_effect: bool, per: float | None = None, relative: bool = False) -> Fitted:
        if site_effect not in (True, False):
            raise InputError(f"site_effect must be True or False, not {site_effect!r}.")
        return in_unit(self._fitted if site_effect else self._fitted.smooth(), per, relative)

    def __repr__(self) -> str:
        rows = self._fitted.row_count
        scales = int(self.scales["accepted"].sum())
        return f"<cfgeo.Model {self.formula!r}, {self.family}, {rows:,} rows, {scales} scales>"


def _values_of(grid: Surface | None) -> GridValues | None:
    from cfgeo._surface import Surface, values_of

    if grid is not None and not isinstance(grid, Surface):
        raise InputError(f"grid must be a Surface, as predict_grid() returns, not {type(grid).__name__}.")
    return None if grid is None else values_of(grid)


def fitted_of(model: Model) -> Fitted:
    """The plain state behind a model, for the front ends."""
    return model._fitted
