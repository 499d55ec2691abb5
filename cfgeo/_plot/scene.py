"""The values to map, with their styles and captions, from a fitted state, a grid's values or a table."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from geopandas import GeoDataFrame
from pandas.api.types import is_numeric_dtype
from pyproj import CRS

from cfgeo._fit.fitted import Fitted
from cfgeo._geo.coordinates import Array
from cfgeo._geo.crs import choose_crs
from cfgeo._geo.grid import Grid
from cfgeo._io.write.styles import (
    SCALE_LAYERS,
    SLOPE_PREFIX,
    TITLES,
    Style,
    choose_style,
    choose_styles,
    is_slope,
    main_layer,
)
from cfgeo._plot.canvas import kilometres
from cfgeo._predict.grid_values import GridValues
from cfgeo._predict.hurdle import predictor_of
from cfgeo._predict.layer_names import Layers, choose_layers
from cfgeo._predict.rows import predict_rows
from cfgeo._report.tables import output_metadata
from cfgeo.errors import InputError

_LEVEL = 0.95  # of the intervals in a model's maps, as by default in `Model.predict`
_CREDIBLE = 1.96  # SDs from 0, for that level
_SIGNED = ("field", *SCALE_LAYERS)
_OF_HURDLE = ("presence", "amount")  # mapped by default in place of the scale components
_FIRST_COLUMNS = 4  # mapped from a table that has no usual layer: two rows of two


@dataclass(frozen=True)
class Layer:
    name: str
    values: Array
    style: Style
    title: str
    unit: str  # the label of its colour bar or legend


@dataclass(frozen=True)
class Scene:
    """Layers over the cells of a grid, or over the rows of a table. `crs` is the one to draw in."""

    layers: list[Layer]
    where: Grid | GeoDataFrame
    crs: CRS


def scene_of(
    source: Any, layers: Layers, breaks: Sequence[float] | None, exceed: float | None, credible: bool = False
) -> Scene:
    """With `credible`, the field and its components are 0 where their sign is in doubt."""
    if isinstance(source, Fitted):
        metadata = output_metadata(source, _LEVEL, breaks, exceed)
        offered = predictor_of(source).offered(breaks, exceed)
        names = _names(layers, offered, metadata)
        wanted = _with_sds(names, offered, credible)
        table = predict_rows(source, level=_LEVEL, breaks=breaks, exceed=exceed, layers=wanted)
        values = {name: table[name].to_numpy() for name in wanted}
        return Scene(_layers(names, values, metadata, credible), source.data, source.crs)
    if breaks is not None or exceed is not None:
        raise InputError("breaks= and exceed= apply to a Model. Give them to the predict call that made these layers.")
    if isinstance(source, GridValues):
        names = _names(layers, source.names, source.metadata)
        held = source.compute(_with_sds(names, source.names, credible))
        return Scene(_layers(names, held.arrays, source.metadata, credible), held.grid, held.grid.crs)
    if isinstance(source, GeoDataFrame):
        names = _names(layers, _numeric_columns(source), {})
        wanted = _with_sds(names, _numeric_columns(source), credible)
        values = {name: source[name].to_numpy(float, na_value=np.nan) for name in wanted}
        return Scene(_layers(names, values, {}, credible), source, choose_crs(source.geometry))
    raise InputError(f"Only a Model, a Surface or a GeoDataFrame can be mapped, not {type(source).__name__}.")


def _numeric_columns(table: GeoDataFrame) -> list[str]:
    return [name for name, dtype in table.dtypes.items() if isinstance(name, str) and is_numeric_dtype(dtype)]


def _names(layers: Layers, available: list[str], metadata: Mapping[str, str]) -> list[str]:
    """By default: the risk, its uncertainty and the scale components. Without a risk, the field stands in."""
    if not available:
        raise InputError("There is no numeric column to map.")
    if layers is not None:
        return choose_layers(layers, available)
    # A ratio to the mean says nothing where the mean can be zero or negative.
    spread = "pred_sd" if metadata.get("link") == "identity" else "pred_cv"
    first: list[str] = [name for name in ("field", "field_sd") if name in available]
    if {"rate", "pred"} & set(available):
        first = [main_layer(available)]
    makeup = _OF_HURDLE if set(_OF_HURDLE) <= set(available) else SCALE_LAYERS
    usual = [name for name in (spread, *makeup, "p_exceed") if name in available]
    return first + usual or available[:_FIRST_COLUMNS]


def _is_signed(name: str) -> bool:
    return name in _SIGNED or is_slope(name)


def _with_sds(names: list[str], available: Sequence[str], credible: bool) -> list[str]:
    """The layers to draw, and the SDs that say where their signs are credible."""
    sds = [f"{name}_sd" for name in names if credible and _is_signed(name)]
    if credible and not sds:
        raise InputError(f"credible= applies to these layers: {', '.join(_SIGNED)} and slopes. Map one of them.")
    if lacking := [name for name in sds if name not in available]:
        raise InputError(f"credible= needs {lacking[0]}. Ask for it with layers= in the call that made these layers.")
    return list(dict.fromkeys([*names, *sds]))


def _layers(names: list[str], values: Mapping[str, Array], metadata: Mapping[str, str], credible: bool) -> list[Layer]:
    styles = choose_styles({name: values[name] for name in names})
    for name in filter(is_slope, names if credible else ()):  # 0 needs the neutral colour, even if no slope is near it
        styles[name] = choose_style(name, np.append(values[name], -values[name]))
    layers = []
    for name in names:
        shown = values[name]
        title = styles[name].title + _range(name, metadata)
        unit = _unit(name, metadata)
        if credible and _is_signed(name):
            shown = np.where(np.abs(shown) <= _CREDIBLE * values[f"{name}_sd"], 0.0, shown)
            unit = "effect, where 95 % credible"
        layers.append(Layer(name, shown, styles[name], title, unit))
    return layers


def _range(name: str, metadata: Mapping[str, str]) -> str:
    if name == "p_exceed" and "exceed" in metadata:
        return f" (above {metadata['exceed']})"
    if name not in SCALE_LAYERS or "breaks" not in metadata:
        return ""
    edges = [kilometres(float(edge)) for edge in metadata["breaks"].split(",")]
    ranges = dict(zip(SCALE_LAYERS, (f"≥ {edges[-1]}", "–".join(edges), f"< {edges[0]}"), strict=True))
    return f" ({ranges[name]} km)"


def _unit(name: str, metadata: Mapping[str, str]) -> str:
    response = metadata.get("formula", "").partition("~")[0].strip()
    link = metadata.get("link")
    if name == "prior_share":
        return "share of the field's variance"
    if name == "pred_cv":
        return "SD / mean"
    if name in ("p_exceed", "presence"):
        return "probability"
    if name.startswith(SLOPE_PREFIX) and link:
        return f"{response} per unit" if link == "identity" else f"per unit, {link} scale"
    if name not in TITLES or not response:
        return name
    if name.startswith(("pred", "obs", "rate", "amount")) or link == "identity":
        unit = "probability" if metadata.get("family", "").endswith("binomial") else response
        return f"{unit} / exposure" if name == "rate" else unit
    return f"effect, {link} scale" if name in (*_SIGNED, "site_effect") else f"{link} scale"
