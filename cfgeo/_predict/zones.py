"""Totals, means and rates per zone, with intervals from joint draws of the prediction error."""

from __future__ import annotations

from contextlib import closing
from dataclasses import dataclass
from numbers import Integral
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import shapely
from geopandas import GeoDataFrame
from scipy import sparse

from cfgeo._core import engine
from cfgeo._core.families import Array
from cfgeo._core.moments import bounded_sd
from cfgeo._core.predict import check_exceed, check_level, predict
from cfgeo._core.threads import Pool
from cfgeo._core.types import Options
from cfgeo._fit.tables import spatial_table
from cfgeo._formula import response
from cfgeo._formula.columns import numbers
from cfgeo._formula.evaluate import name_rows
from cfgeo._geo.coordinates import crs_of, site_coordinates
from cfgeo._geo.masks import polygons_of
from cfgeo._geo.shares import zone_shares
from cfgeo._io.write.gpkg import free_name
from cfgeo._progress import bar
from cfgeo.errors import InputError, some, warn

if TYPE_CHECKING:
    from cfgeo._model import Model

MAX_VALUES = 50_000_000  # zones times draws

_BLOCK = 8_192


@dataclass(frozen=True)
class _Rows:
    """The rows that have a prediction and lie in some zone."""

    xy: Array
    design: Array
    link: Array
    link_sd: Array
    pred: Array
    trials: Array | None
    exposure: Array | None  # the trials, or what a log offset stands for
    shares: sparse.csr_array  # (zones, rows)


def aggregate(
    model: Model,
    zones: Any,
    data: Any,
    statistic: str,
    level: float,
    exceed: float | None,
    covariates: Any,
    draws: int | None,
    seed: int,
    progress: bool | None,
) -> GeoDataFrame:
    """See `Model.aggregate`."""
    level, exceed = check_level(level), check_exceed(exceed)
    if statistic not in ("total", "mean"):
        raise InputError(f"statistic must be 'total' or 'mean', not {statistic!r}.")
    seed = engine.resolve(Options(seed=seed)).seed
    table = model._sites(data, covariates)
    frame = _zone_table(zones, table)
    if draws is None:  # each draw costs about as much as a pass of the fit
        work = len(model._problem.y) + (0 if data is None else len(table))
        draws = max(128, min(1000, 64_000_000 // work, MAX_VALUES // len(frame)))
    if not isinstance(draws, Integral) or not 100 <= draws <= MAX_VALUES // len(frame):
        raise InputError(
            f"draws must be a whole number of at least 100, and zones times draws at most {MAX_VALUES:,}; there are "
            f"{len(frame):,} zones and draws={draws!r}."
        )
    rows = _rows(model, table, None if zones is None else frame, is_training=data is None)
    if statistic == "total" and rows.trials is None and model._formula.parsed.has_trials:
        raise InputError(
            f"A total of {model._formula.response_name} needs the trials of each row. Add their columns to the data, "
            "or use statistic='mean' for the mean probability."
        )
    columns = _columns(model, rows, statistic, level, exceed, int(draws), seed, progress)
    if (empty := columns["rows"] == 0).any():
        warn(
            f"{empty.sum():,} of {len(frame):,} zones hold no data and are left empty: {name_rows(frame.index, empty)}."
        )
    return _joined(frame, columns)


def _joined(zones: GeoDataFrame, columns: dict[str, Array]) -> GeoDataFrame:
    taken = [*columns, *map(str, zones.columns)]
    renames = {name: free_name(f"{name}_input", taken) for name in columns if name in zones.columns}
    if renames:
        warn(f"The zones already have {some(list(renames))}. Their own are kept as {some(list(renames.values()))}.")
    return zones.rename(columns=renames).assign(**columns)


def _zone_table(zones: Any, table: GeoDataFrame) -> GeoDataFrame:
    if zones is None:
        return GeoDataFrame(geometry=[shapely.box(*table.total_bounds)] if len(table) else [None], crs=crs_of(table))
    if isinstance(zones, shapely.Geometry):
        zones = GeoDataFrame(geometry=[zones], crs=crs_of(table))
    frame = spatial_table(zones)
    polygons_of(frame, None, "zones")
    return frame


def _rows(model: Model, table: GeoDataFrame, zones: GeoDataFrame | None, is_training: bool) -> _Rows:
    xy = site_coordinates(table.geometry, model.crs)
    design, offset = model._predictor.inputs(table, "nodata" if is_training else "raise")
    trials = exposure = _trials(model, table, is_training)
    if offset is not None and model.link == "log":
        exposure = np.exp(offset)
    values = predict(model._fit, xy, design, offset, columns=("pred", "link", "link_sd"))
    known = ~np.isnan(values["pred"])
    if trials is not None:
        known &= (trials >= 0) & (trials < np.inf)
    nothing_to_add = np.zeros(len(table), dtype=bool) if offset is None else offset == -np.inf
    if (unknown := ~known & ~nothing_to_add).any():
        warn(
            f"{unknown.sum():,} rows lack a geometry or a value that the model needs, and are in no total: "
            f"{name_rows(table.index, unknown)}."
        )
    if zones is None:
        shares = sparse.csr_array(np.ones((1, len(table))))
    else:
        shares = zone_shares(table.geometry, zones.geometry)
    coverage = shares.sum(axis=0)
    used = known & (coverage > 0)
    if not used.any():
        raise InputError("No row with a prediction lies in any zone. Check the CRS of the zones and of the data.")
    _report_coverage(coverage[known], table.index[known])
    model._predictor.warn_if_far(xy[used], table.index[used])
    arrays = (xy, design, values["link"], values["link_sd"], values["pred"], trials, exposure)
    return _Rows(*(a if a is None or used.all() else a[used] for a in arrays), shares[:, used])  # type: ignore[call-arg, arg-type]


def _trials(model: Model, table: GeoDataFrame, is_training: bool) -> Array | None:
    """From `cbind`, or the weights of a response that is a proportion."""
    if model._formula.parsed.has_trials:
        return response.trials(model._formula.parsed, table)
    if not model._problem.family.is_proportion or model._fit.support != "whole":
        return None
    if is_training:
        return model._weights
    return numbers(table[model._weights_column]) if model._weights_column in table.columns else None


def _report_coverage(coverage: Array, index: pd.Index) -> None:
    if (outside := coverage < 1 - 1e-9).any():
        partly = (outside & (coverage > 0)).sum()
        warn(
            f"{(1 - coverage[outside]).sum() / len(coverage):.2%} of the data lie outside every zone and are in no "
            f"total: {(coverage == 0).sum():,} whole rows{f' and parts of {partly:,}' if partly else ''} "
            f"({name_rows(index, outside)})."
        )
    if (repeated := coverage > 1 + 1e-9).any():
        warn(f"The zones overlap: {repeated.sum():,} rows count in more than one, so the totals do not add up.")


def _columns(
    model: Model,
    rows: _Rows,
    statistic: str,
    level: float,
    exceed: float | None,
    draws: int,
    seed: int,
    progress: bool | None,
) -> dict[str, Array]:
    count = rows.shares.sum(axis=1)
    totals = rows.shares if rows.trials is None else sparse.csr_array(rows.shares * rows.trials)
    # A mean is of the rows' own `pred`, so with trials it is not a multiple of the total.
    separate_mean = statistic == "mean" and rows.trials is not None
    sums = sparse.vstack([totals, rows.shares], format="csr") if separate_mean else totals
    centre = sums @ rows.pred
    samples = _simulate(model, rows, sums, centre, draws, seed, progress)
    first, last = slice(len(count)), slice(-len(count), None)

    judged = (centre[last], samples[last], count if statistic == "mean" else np.sign(count))
    columns = {"rows": count, **_describe("pred", *judged, level)}
    if rows.exposure is not None:
        columns["exposure"] = rows.shares @ rows.exposure
        judged = (centre[first], samples[first], columns["exposure"])
        columns |= _describe("rate", *judged, level)
        del columns["rate_cv"]
    if exceed is not None:
        _, sample, divisor = judged
        columns["p_exceed"] = np.where(divisor > 0, (sample > exceed * divisor[:, None]).mean(axis=1), np.nan)
    return columns


def _describe(name: str, centre: Array, samples: Array, divisor: Array, level: float) -> dict[str, Array]:
    divisor, sd = np.where(divisor > 0, divisor, np.nan), samples.std(axis=1)
    lower, upper = np.quantile(samples, [(1 - level) / 2, (1 + level) / 2], axis=1) / divisor
    columns = {"": centre / divisor, "_sd": sd / divisor, "_cv": sd / np.where(centre == 0, np.nan, centre)}
    return {name + suffix: values for suffix, values in (columns | {"_lower": lower, "_upper": upper}).items()}


def _simulate(
    model: Model, rows: _Rows, sums: sparse.csr_array, centre: Array, draws: int, seed: int, progress: bool | None
) -> Array:
    """Draws of each weighted sum of the rows' true means, `(sums, draws)`, with the mean `centre`."""
    family = model._fit.estimate.family
    damping = bounded_sd(family.link, rows.link_sd) / np.maximum(rows.link_sd, 1e-300)
    by_row = sums.tocsc()
    blocks = [_block(by_row, slice(start, start + _BLOCK)) for start in range(0, len(damping), _BLOCK)]
    samples, done = np.zeros((len(centre), draws)), 0
    source = engine.link_draws(model._fit, model._problem, rows.xy, rows.design, seed=seed, batches=draws)
    with closing(source), Pool(model._fit.options.threads) as pool, bar(draws, "Zone intervals", progress) as advance:  # type: ignore[type-var]
        for errors in source:
            width = min(2 * errors.shape[1], draws - done)

            def add_up(block: _Block, errors: Array = errors, width: int = width) -> Array:
                part, _, weights = block
                error = errors[part] * damping[part, None]
                both_signs = np.stack([error, -error], axis=2).reshape(len(error), -1)[:, :width]
                return weights @ family.link.inverse(rows.link[part, None] + both_signs)

            for (_, touched, _), values in zip(blocks, pool.map(add_up, blocks), strict=True):
                samples[touched, done : done + width] += values
            done += width
            advance(width)
            if done == draws:
                break
    samples, mean = samples[:, :done], samples[:, :done].mean(axis=1)
    if family.link_name == "identity":
        return samples + (centre - mean)[:, None]
    samples *= (centre / np.maximum(mean, 1e-300))[:, None]
    return np.minimum(samples, sums.sum(axis=1)[:, None]) if family.is_proportion else samples


_Block = tuple[slice, Any, sparse.csr_array]


def _block(sums: sparse.csc_array, part: slice) -> _Block:
    """Some rows, the sums that they enter, and their weights in those sums."""
    weights = sums[:, part]
    touched = np.unique(weights.indices)
    return part, touched, weights.tocsr()[touched]
