"""Totals, means and rates per zone, with intervals from the joint distribution of the prediction errors."""

from collections.abc import Callable
from functools import partial
from itertools import takewhile
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd
import shapely
from geopandas import GeoDataFrame
from scipy import sparse

from cfgeo._core import engine
from cfgeo._core.arrays import Array, Bools
from cfgeo._core.columns import check_exceed, check_level
from cfgeo._core.types import Options
from cfgeo._fit.fitted import Fitted
from cfgeo._fit.inputs import spatial_table
from cfgeo._fit.rates import observed_columns
from cfgeo._formula import response
from cfgeo._formula.columns import numbers
from cfgeo._geo.coordinates import crs_of, site_coordinates
from cfgeo._geo.masks import are_polygons, polygons_of
from cfgeo._geo.shares import zone_shares
from cfgeo._predict.areas.units import default_rows, within_extent
from cfgeo._predict.beside import beside
from cfgeo._predict.factors import Product
from cfgeo._predict.hurdle import predictor_of
from cfgeo._predict.provenance import describe
from cfgeo._predict.rows import rows_to_predict
from cfgeo._predict.timetable import places_of
from cfgeo._predict.zone_draws import ZoneRows, draw_sums
from cfgeo._predict.zone_groups import By, grouped, names_a_column, observed_totals
from cfgeo._predict.zone_quantiles import sum_quantiles
from cfgeo._predict.zone_times import by_time, rows_at_times, time_metadata
from cfgeo._progress import bar
from cfgeo._report.tables import output_metadata
from cfgeo.errors import InputError, name_rows, option, warn

MAX_VALUES = 50_000_000  # zones times draws: 400 MB

_MIN_DRAWS = 100  # with fewer, a 95 % limit rests on one or two draws
_DEFAULT_DRAWS = (128, 1000)  # the fewest, on large data, and the most
_ROW_DRAWS = 64_000_000  # rows times draws: the work that the default keeps to between those two
_DRAWS_PER_SOLVE = 40  # a solve gives 32 draws, so solving for the variances is tried only while it is cheaper
_ROUNDING = 1e-9  # shares that add up to within this of 1 cover a row exactly once


def aggregate(
    fitted: Fitted,
    zones: Any,
    data: Any,
    statistic: str,
    level: float,
    exceed: float | None,
    covariates: Any,
    draws: int | None,
    seed: int,
    progress: bool | None,
    by: By = None,
    time: Any = None,
) -> GeoDataFrame:
    """See `Model.aggregate`."""
    level = check_level(level)
    exceed = check_exceed(exceed)
    if statistic not in ("total", "mean"):
        raise InputError(f"statistic must be 'total' or 'mean', not {statistic!r}.")
    seed = engine.resolve(Options(seed=seed)).seed
    is_training = data is None
    areas = fitted.zones if is_training else None
    if areas is not None:
        data = default_rows(fitted)
        zones, by = _of_fitted_zones(fitted.data, zones, by, data)
    dated = None if time is None else rows_at_times(fitted, data, time, covariates)
    table = rows_to_predict(fitted, data, covariates) if dated is None else dated.table
    frame, shares = _zones_of(zones, by, table, is_panel=fitted.time is not None)
    if dated is not None:
        frame, shares = by_time(frame, shares, dated)
    source = slice(None) if dated is None else dated.source
    shares, coverage = (shares, shares.sum(axis=0)) if areas is None else within_extent(areas, shares, table.index)
    may_solve = draws is None
    if draws is None:  # each draw costs about as much as a pass of the fit
        work = len(fitted.problem.y if fitted.zones is None else fitted.zones.cut.row)
        work += 0 if data is None and dated is None else len(table)
        draws = max(_DEFAULT_DRAWS[0], min(_DEFAULT_DRAWS[1], _ROW_DRAWS // work, MAX_VALUES // len(frame)))
    if not isinstance(draws, Integral) or not _MIN_DRAWS <= draws <= MAX_VALUES // len(frame):
        raise InputError(
            f"draws must be a whole number of at least {_MIN_DRAWS}, and zones times draws at most {MAX_VALUES:,}; "
            f"there are {len(frame):,} zones and {draws!r} draws."
        )
    weights = fitted.weights[source] if data is None and fitted.weights is not None else None
    rows, used = _rows(fitted, table, shares, coverage, is_training, _trials(fitted, table, data is None, weights))
    if statistic == "total" and rows.trials is None and fitted.formula.parsed.has_trials:
        raise InputError(
            f"A total of {fitted.formula.response_name} needs the trials of each row. Add their columns to the data, "
            "or use " + option("statistic", "mean") + " for the mean probability."
        )
    is_total = statistic == "total" and rows.exposure is None and fitted.rate_unit.judged is None
    predictor_of(fitted).warn_if_impossible(exceed, is_total=is_total)
    spread = partial(_samples, fitted, rows, int(draws), may_solve, seed, progress)
    columns = _columns(fitted, rows, statistic, level, exceed, spread)
    if data is None:  # a column of the zones that has one of these names is the user's own total, and stays
        observed = observed_columns(fitted)["observed"][source]
        observed = (observed if dated is None else np.where(dated.is_own, observed, np.nan))[used]
        totals = observed_totals(rows.shares, observed, rows.trials, rows.exposure, statistic, fitted.rate_unit.per)
        columns |= {name: values for name, values in totals.items() if name not in frame.columns}
    if (empty := columns["rows"] == 0).any():
        warn(
            f"{empty.sum():,} of {len(frame):,} zones hold no data and are left empty: {name_rows(frame.index, empty)}."
        )
    result = beside(frame, columns, "The zones")
    metadata = output_metadata(fitted, level, None, exceed) | {"statistic": statistic}
    if exceed is not None and "rate" in columns:
        metadata.setdefault("exceed_of", "rate")
    describe(result, columns, metadata if dated is None else metadata | time_metadata(fitted, columns))
    return result


def _of_fitted_zones(fitted: GeoDataFrame, zones: Any, by: By, units: GeoDataFrame) -> tuple[Any, By]:
    """Fine units are grouped by a column of the `fitted` zones through those zones' shapes."""
    if by is None and names_a_column(zones, fitted):
        zones, by = None, zones
    if zones is None and by is not None and not set(np.atleast_1d(by)) <= set(units.columns):
        return fitted[are_polygons(np.asarray(fitted.geometry.array))], by
    return zones, by


def _zones_of(zones: Any, by: By, table: GeoDataFrame, is_panel: bool) -> tuple[GeoDataFrame, sparse.csr_array]:
    """The zones, and the share of each row that lies in each."""
    if by is None and names_a_column(zones, table):
        return grouped(table, zones)
    if zones is None:
        return (
            (_zone_table(None, table), sparse.csr_array(np.ones((1, len(table))))) if by is None else grouped(table, by)
        )
    frame = _zone_table(zones, table)
    if by is not None:
        frame = grouped(frame, by, "the zones")[0]
    if not is_panel:
        return frame, zone_shares(table.geometry, frame.geometry)
    first, place = places_of(np.asarray(table.geometry.array))
    return frame, zone_shares(table.geometry.iloc[first], frame.geometry)[:, place]


def _zone_table(zones: Any, table: GeoDataFrame) -> GeoDataFrame:
    if zones is None:
        return GeoDataFrame(geometry=[shapely.box(*table.total_bounds)] if len(table) else [None], crs=crs_of(table))
    if isinstance(zones, shapely.Geometry):
        zones = GeoDataFrame(geometry=[zones], crs=crs_of(table))
    frame = spatial_table(zones)
    polygons_of(frame, None, "zones")
    return frame


def _rows(
    fitted: Fitted,
    table: GeoDataFrame,
    shares: sparse.csr_array,
    coverage: Array,
    is_training: bool,
    trials: Array | None,
) -> tuple[ZoneRows, Bools]:
    """The rows that count, and which of the table's they are. `coverage` is the share of each that is in some zone."""
    xy = site_coordinates(table.geometry, fitted.crs)
    product = Product.of(fitted, xy, table, "nodata" if is_training else "raise")
    exposure = trials
    if product.offset is not None and fitted.family.link_name == "log":
        exposure = np.exp(product.offset)
    known = ~np.isnan(product.pred)
    if trials is not None:
        known &= (trials >= 0) & (trials < np.inf)
    if (unknown := ~known & ~product.unexposed).any():
        warn(
            f"{unknown.sum():,} rows lack a geometry or a value that the model needs, and are in no total: "
            f"{name_rows(table.index, unknown)}."
        )
    used = known & (shares.sum(axis=0) > 0)
    if not used.any():
        raise InputError("No row with a prediction lies in any zone. Check the CRS of the zones and of the data.")
    _report_coverage(coverage[known], table.index[known])
    predictor = predictor_of(fitted)
    predictor.warn_if_outside(table if used.all() else table[used], table.index[used])
    predictor.warn_of_places(xy[used], product.field_sd[used], table.index[used])
    trials, exposure = (None if values is None else values[used] for values in (trials, exposure))
    return ZoneRows(product.take(used), trials, exposure, shares[:, used]), used


def _trials(fitted: Fitted, table: GeoDataFrame, is_training: bool, weights: Array | None) -> Array | None:
    """From `cbind`, or the weights of a response that is a proportion."""
    if fitted.formula.parsed.has_trials:
        return response.trials(fitted.formula.parsed, table)
    if not fitted.problem.family.is_proportion or fitted.fit.support != "whole":
        return None
    if is_training:
        return weights
    return numbers(table[fitted.weights_column]) if fitted.weights_column in table.columns else None


def _report_coverage(coverage: Array, index: pd.Index) -> None:
    if (outside := coverage < 1 - _ROUNDING).any():
        partly = (outside & (coverage > 0)).sum()
        warn(
            f"{(1 - coverage[outside]).sum() / len(coverage):.2%} of the data lie outside every zone and are in no "
            f"total: {(coverage == 0).sum():,} whole rows{f' and parts of {partly:,}' if partly else ''} "
            f"({name_rows(index, outside)})."
        )
    if (repeated := coverage > 1 + _ROUNDING).any():
        warn(f"The zones overlap: {repeated.sum():,} rows count in more than one, so the totals do not add up.")


def _samples(
    fitted: Fitted,
    rows: ZoneRows,
    draws: int,
    may_solve: bool,
    seed: int,
    progress: bool | None,
    groups: list[sparse.csr_array],
) -> Array:
    """Equally likely values of each sum of the `groups`: its quantiles if those can be solved for, and else draws."""
    count = min(_DEFAULT_DRAWS[1], MAX_VALUES // groups[0].shape[0])
    with bar(draws, "Zone intervals", progress) as advance:
        if may_solve:  # each group apart, since one's errors all but repeat another's
            tries = (sum_quantiles(rows.product, sums, count, draws // _DRAWS_PER_SOLVE, seed) for sums in groups)
            solved: list[Any] = list(takewhile(lambda quantiles: quantiles is not None, tries))
            if len(solved) == len(groups):
                advance(draws)
                return np.vstack(solved)
        return draw_sums(fitted, rows, sparse.vstack(groups, format="csr"), draws, seed, advance)


def _columns(
    fitted: Fitted,
    rows: ZoneRows,
    statistic: str,
    level: float,
    exceed: float | None,
    spread: Callable[[list[sparse.csr_array]], Array],
) -> dict[str, Array]:
    count = rows.shares.sum(axis=1)
    totals = rows.shares if rows.trials is None else sparse.csr_array(rows.shares * rows.trials)
    # A mean is of the rows' own `pred`, so with trials it is not a multiple of the total.
    separate_mean = statistic == "mean" and rows.trials is not None
    groups = [totals, rows.shares] if separate_mean else [totals]
    centre = np.concatenate([sums @ rows.product.pred for sums in groups])
    samples = spread(groups)
    first = slice(len(count))
    last = slice(-len(count), None)

    judged = (centre[last], samples[last], count if statistic == "mean" else np.sign(count))
    columns = {"rows": count, **_describe("pred", *judged, level)}
    factors = fitted.rate_unit.factors
    if rows.exposure is not None:
        columns["exposure"] = rows.shares @ rows.exposure
        factors = {"rate": 1.0} | factors
    for name, factor in factors.items():  # without an exposure, each row is one trial
        judged = (centre[first], samples[first], columns.get("exposure", count) / factor)
        columns |= _describe(name, *judged, level)
        del columns[f"{name}_cv"]
    if exceed is not None:
        _, sample, divisor = judged
        columns["p_exceed"] = np.where(divisor > 0, (sample > exceed * divisor[:, None]).mean(axis=1), np.nan)
    return columns


def _describe(name: str, centre: Array, samples: Array, divisor: Array, level: float) -> dict[str, Array]:
    divisor = np.where(divisor > 0, divisor, np.nan)
    sd = samples.std(axis=1)
    lower, upper = np.quantile(samples, [(1 - level) / 2, (1 + level) / 2], axis=1) / divisor
    columns = {"": centre / divisor, "_sd": sd / divisor, "_cv": sd / np.where(centre == 0, np.nan, centre)}
    return {name + suffix: values for suffix, values in (columns | {"_lower": lower, "_upper": upper}).items()}
