"""Small multiples: a map for each time, on one colour scale."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from cfgeo._geo.grid import Grid
from cfgeo._plot import mapping
from cfgeo._plot.canvas import literal, new_figure
from cfgeo._plot.colouring import Colouring
from cfgeo._plot.in_time import Series, is_series, series_of
from cfgeo._plot.mapping import Atlas
from cfgeo._plot.overlays import Overlays
from cfgeo._plot.painters import FeaturePainter
from cfgeo._plot.scene import Layer
from cfgeo._predict.grid_values import GridValues
from cfgeo._predict.times import is_one_time
from cfgeo.errors import InputError

_MOST_ACROSS = 6
_MOST_MAPS = 30  # of one layer; more would be too small to read. Several layers get a row each.
_MAP_WIDTH = (2.1, 4.5)  # inches: in a full row, and at most
_LABEL = 0.35  # inches above each map
_BAR = 1.3  # inches for a colour bar and its labels
_TITLE = 0.4  # inches above each layer


def any_maps(source: Any, layers: str | Sequence[str] | None = None, *, time: Any = None, **keywords: Any) -> Any:
    """Small multiples of a series, or of a model at some times; and else what `mapping.maps` draws."""
    if time is None and not is_series(source):
        return mapping.maps(source, layers, **keywords)
    if time is not None and is_one_time(time) and isinstance(source, GridValues) and is_series(source):
        return mapping.maps(source.at(time), layers, **keywords)
    return _multiples(source, layers, time, **keywords)


def _multiples(
    source: Any,
    layers: str | Sequence[str] | None,
    time: Any,
    *,
    ax: Any = None,
    breaks: Sequence[float] | None = None,
    exceed: float | None = None,
    credible: bool = False,
    colouring: Colouring | None = None,
    overlays: Overlays | None = None,
) -> Any:
    most = _MOST_MAPS if np.asarray(layers).size == 1 else _MOST_ACROSS
    series = series_of(source, layers, time, most, breaks, exceed, credible, colouring)
    atlas = Atlas(series.scene, overlays)
    count = len(series.timeline)
    if ax is None:
        figure, axes = _lay_out(series, atlas.shape)
    else:
        axes = np.ravel(ax)
        if len(axes) != count * len(atlas.layers) or not all(isinstance(one, Axes) for one in axes):
            raise InputError(
                f"ax must hold one matplotlib Axes for each of {count} times and {len(atlas.layers)} layer(s). Choose "
                "the times with time=."
            )
        figure = axes[0].figure
    for layer, row in zip(atlas.layers, np.reshape(axes, (-1, count)), strict=True):
        _draw(atlas, series, layer, list(row))
    return axes[0] if len(axes) == 1 and isinstance(layers, str) else figure


def _lay_out(series: Series, shape: float) -> tuple[Figure, Any]:
    """A titled block of maps for each layer."""
    count = len(series.timeline)
    down = math.ceil(count / _MOST_ACROSS)
    across = math.ceil(count / down)
    width = min(_MAP_WIDTH[0] * _MOST_ACROSS / across, _MAP_WIDTH[1])
    layers = series.scene.layers
    figure = new_figure(across * width + _BAR, len(layers) * (down * (width * shape + _LABEL) + _TITLE))
    axes = []
    for layer, block in zip(layers, figure.subfigures(len(layers), squeeze=False).ravel(), strict=True):
        title = layer.title + ("" if count == series.offered else f", at {count} of {series.offered:,} times")
        block.suptitle(title, **literal(title))
        axes += [block.add_subplot(down, across, step + 1) for step in range(count)]
    return figure, np.array(axes)


def _draw(atlas: Atlas, series: Series, layer: Layer, axes: list[Axes]) -> None:
    scene = series.scene
    colours = mapping.colours_of(layer.style)
    for ax, part, title in zip(axes, series.parts, series.timeline.titles, strict=True):
        painter = atlas.painter if isinstance(scene.where, Grid) else FeaturePainter(scene.where[part], scene.crs)
        painter.paint(ax, layer.values[part], colours | {"alpha": atlas.overlays.opacity})
        atlas.frame(ax)
        atlas.overlays.paint(ax)
        ax.set(xticks=[], yticks=[], xlabel="", ylabel="")
        ax.set_title(title, loc="left", fontsize="medium", **literal(title))
    mapping.colour_bar(axes, layer, colours)
