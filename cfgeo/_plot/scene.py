"""The values to map, with their styles and captions, from a fitted state, a grid's values or a table."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
from geopandas import GeoDataFrame
from pandas.api.types import is_numeric_dtype
from pyproj import CRS

from cfgeo._diagnostics.residuals import KINDS, residual_table
from cfgeo._fit.fitted import Fitted
from cfgeo._fit.rates import observed_columns
from cfgeo._geo.coordinates import Array, has_geometry
from cfgeo._geo.crs import choose_crs
from cfgeo._geo.grid import Grid
from cfgeo._io.write.captions import SCALE_LAYERS, caption_of, is_probability, is_slope
from cfgeo._io.write.styles import Style, choose_style, choose_styles, main_layer
from cfgeo._plot.colouring import Colouring
from cfgeo._predict.grid_values import GridValues
from cfgeo._predict.hurdle import predictor_of
from cfgeo._predict.layer_names import Layers, choose_layers
from cfgeo._predict.provenance import metadata_of
from cfgeo._predict.rows import predict_rows
from cfgeo._predict.timetable import places_of
from cfgeo._report.tables import output_metadata
from cfgeo._time.axis import TimeAxis
from cfgeo.errors import InputError

_LEVEL = 0.95  # of the intervals in a model's maps, as by default in `Model.predict`
_CREDIBLE = 1.96  # SDs from 0, for that level
_SIGNED = ("field", *SCALE_LAYERS, "change")
_OF_HURDLE = ("presence", "amount")  # mapped by default in place of the scale components
_OBSERVED = ("observed", "observed_rate")
_RESIDUAL = "residual"
_FIRST_COLUMNS = 4  # mapped from a table that has no usual layer: two rows of two


@dataclass(frozen=True)
class Layer:
    name: str
    values: Array
    style: Style
    title: str
    unit: str  # the label of its colour bar or legend
    limits: tuple[Array, ...] = ()  # of its interval, in a scene with details


@dataclass(frozen=True)
class Scene:
    """Layers over the cells of a grid, or over the rows of a table. `crs` is the one to draw in."""

    layers: list[Layer]
    where: Grid | GeoDataFrame
    crs: CRS
    observed: dict[str, Array] = field(default_factory=dict)  # by title, in a scene with details
    level: float | None = None  # of the layers' limits, if it is known


@dataclass(frozen=True)
class _Source:
    """Any of the three things that can be mapped."""

    names: list[str]
    get: Callable[[list[str]], Mapping[str, Array]]
    metadata: Callable[[str | None], Mapping[str, str]]  # of one layer, or of them all
    where: Grid | GeoDataFrame
    crs: CRS


def scene_of(
    source: Any,
    layers: Layers,
    breaks: Sequence[float] | None,
    exceed: float | None,
    credible: bool = False,
    colouring: Colouring | None = None,
    details: bool = False,
    first_only: bool = False,
    rows: Any = None,
) -> Scene:
    """With `credible`, signed layers are 0 where their sign is in doubt. `details` are what a tooltip adds for rows.

    With `first_only`, the default layers are just the main one. `rows` is a mask of a model's input rows.
    """
    opened = _of_model(source, breaks, exceed, rows) if isinstance(source, Fitted) else _open(source, breaks, exceed)
    names = _names(layers, opened.names, opened.metadata(None))[: 1 if first_only and layers is None else None]
    extra = [*_OBSERVED, *(limit for name in names for limit in _limits(name))]
    extra = [name for name in extra if name in opened.names and details and not isinstance(opened.where, Grid)]
    values = opened.get(list(dict.fromkeys([*names, *_sds(names, opened.names, credible), *extra])))
    styles = choose_styles({name: values[name] for name in names})
    drawn = []
    for name in names:
        caption = caption_of(name, opened.metadata(name))
        shown = values[name]
        unit = caption.unit
        style = styles[name]
        if credible and _is_signed(name):
            shown = np.where(np.abs(shown) <= _CREDIBLE * values[f"{name}_sd"], 0.0, shown)
            unit = "effect, where 95 % credible"
            if not style.diverging:  # 0 needs the neutral colour, even if no slope is near it
                style = choose_style(name, np.append(values[name], -values[name]))
        limits = tuple(values[limit] for limit in _limits(name)) if set(_limits(name)) <= set(extra) else ()
        drawn.append(Layer(name, shown, (colouring or Colouring()).restyle(name, style), caption.title, unit, limits))
    unmapped = [name for name in _OBSERVED if name in extra and name not in names]
    observed = {caption_of(name, opened.metadata(name)).title: values[name] for name in unmapped}
    level = opened.metadata(None).get("level") if extra else None
    return Scene(drawn, opened.where, opened.crs, observed, None if level is None else float(level))


def _open(source: Any, breaks: Sequence[float] | None, exceed: float | None) -> _Source:
    if breaks is not None or exceed is not None:
        raise InputError("breaks= and exceed= apply to a Model. Give them to the predict call that made these layers.")
    if isinstance(source, GridValues):
        grid = source.grid
        return _Source(
            source.names, lambda names: source.compute(names).arrays, lambda _: source.metadata, grid, grid.crs
        )
    if isinstance(source, GeoDataFrame):
        return _Source(
            [name for name, dtype in source.dtypes.items() if isinstance(name, str) and is_numeric_dtype(dtype)],
            lambda names: {name: source[name].to_numpy(float, na_value=np.nan) for name in names},
            lambda name: metadata_of(source, name),
            source,
            choose_crs(source.geometry),
        )
    raise InputError(f"Only a Model, a Surface or a GeoDataFrame can be mapped, not {type(source).__name__}.")


def _of_model(fitted: Fitted, breaks: Sequence[float] | None, exceed: float | None, rows: Any) -> _Source:
    metadata = output_metadata(fitted, _LEVEL, breaks, exceed)
    if rows is None and fitted.time is not None:
        rows, when = _latest(fitted.time, fitted.data)
        metadata |= when
    offered = predictor_of(fitted).offered(breaks, exceed)
    observed = observed_columns(fitted)

    def get(names: list[str]) -> dict[str, Array]:
        values = dict(observed)
        if predicted := [name for name in names if name in offered]:
            table = predict_rows(fitted, level=_LEVEL, breaks=breaks, exceed=exceed, layers=predicted)
            values |= {name: table[name].to_numpy() for name in predicted}
        if _RESIDUAL in names:
            values[_RESIDUAL] = residual_table(fitted, "quantile").to_numpy()
        return values if rows is None else {name: column[rows] for name, column in values.items()}

    where = fitted.data if rows is None else fitted.data[rows]
    return _Source([*offered, *observed, _RESIDUAL], get, lambda _: metadata, where, fitted.crs)


def _latest(axis: TimeAxis, data: GeoDataFrame) -> tuple[Any, dict[str, str]]:
    """The rows of a place would hide each other. So take the latest, and give the metadata that say so in a title."""
    shapes = np.asarray(data.geometry.array)
    times = axis.of_rows(data)
    rows = has_geometry(shapes) & ~np.isnan(times)
    latest = pd.Series(times[rows]).groupby(places_of(shapes[rows])[1]).transform("max").to_numpy()
    is_latest = times[rows] == latest
    rows[rows] = is_latest
    if not np.ptp(latest):
        return rows, {"time_column": axis.column, "time": axis.labels(latest[:1])[0]}
    return rows, {"time": "at all times" if is_latest.all() else "latest at each place"}


def _names(layers: Layers, available: list[str], metadata: Mapping[str, str]) -> list[str]:
    """By default: the risk, its uncertainty and the scale components. Without a risk, the field stands in."""
    if not available:
        raise InputError("There is no numeric column to map.")
    if layers is not None:
        return choose_layers(layers, available)
    if set(KINDS) <= set(available):
        return ["quantile"]
    # A ratio to the mean says nothing where the mean can be zero or negative, and it mirrors a probability.
    spread = "pred_sd" if metadata.get("link") == "identity" or is_probability(metadata) else "pred_cv"
    first: list[str] = [name for name in ("field", "field_sd") if name in available]
    if {"relative_risk", "rate", "pred", "change"} & set(available):
        first = [main_layer(available)]
    makeup = _OF_HURDLE if set(_OF_HURDLE) <= set(available) else SCALE_LAYERS
    usual = [name for name in (spread, *makeup, "p_exceed", "p_increase") if name in available]
    return first + usual or available[:_FIRST_COLUMNS]


def _limits(name: str) -> tuple[str, str]:
    return f"{name}_lower", f"{name}_upper"


def _is_signed(name: str) -> bool:
    return name in _SIGNED or is_slope(name)


def _sds(names: list[str], available: Sequence[str], credible: bool) -> list[str]:
    """The SDs that say where the signs of these layers are credible."""
    sds = [f"{name}_sd" for name in names if credible and _is_signed(name)]
    if credible and not sds:
        raise InputError(f"credible= applies to these layers: {', '.join(_SIGNED)} and slopes. Map one of them.")
    if lacking := [name for name in sds if name not in available]:
        raise InputError(f"credible= needs {lacking[0]}. Ask for it with layers= in the call that made these layers.")
    return sds
