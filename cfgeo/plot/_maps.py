"""Maps of a model, a surface or a table."""

from collections.abc import Sequence
from typing import Any

from matplotlib.figure import Figure

from cfgeo._fit.rates import in_unit
from cfgeo._model import Model, fitted_of
from cfgeo._plot import multiples, page, web
from cfgeo._plot.colouring import Colouring
from cfgeo._plot.overlays import Overlays
from cfgeo._surface import Surface, values_of
from cfgeo.errors import InputError


def maps(
    source: Any,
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
    """Map layers side by side, in the colours that QGIS shows. The scale components share one diverging scale.

    The axes are labelled in kilometres and hold the coordinates of the model's or the surface's CRS, so
    `roads.to_crs(model.crs).plot(ax=ax)` draws on top.

    Args:
        source: A `Model` (its training rows are drawn), a `Surface`, or a GeoDataFrame such as `predict` and
            `aggregate` return.
        layers: A name or a list of names. By default: the risk, its uncertainty and the scale components. A `Model`
            also has `observed`, `observed_rate` and `residual`.
        time: The times to draw as small multiples, on one colour scale: as in `Model.predict_grid`, among those of the
            rows or the surface. By default a surface shows all, and a model the latest row at each place. Of more than
            30 times, or 6 with several layers, evenly spaced ones are drawn, and the title says so.
        ax: An Axes for each layer, and time. By default a new figure is made.
        breaks: For a `Model`, as in `Model.predict`; in metres.
        exceed: For a `Model`, as in `Model.predict`.
        per: For a `Model`, as in `Model.predict`.
        relative: For a `Model`, as in `Model.predict`.
        credible: Colour the field and its components only where their 95 % interval excludes 0. A surface or a table
            must hold their SDs.
        cmap: A matplotlib colour map or its name, for every layer.
        vmin: The value at the low end of the colours, for every layer. With this or `vmax` the scale is linear.
        vmax: The value at the high end.
        sites: Places to mark with dots: a GeoDataFrame or a path, or True for the rows that are mapped.
        outline: Borders or lines to draw on top: a GeoDataFrame or a path, or True for the edge of the mapped polygons.
        basemap: True for OpenStreetMap under the values, or any `source` of `contextily.add_basemap`, such as the
            address of tiles or the path of an image. It needs contextily, from the `basemap` extra.

    Returns:
        The Axes if `layers` is one name that gives one map, and otherwise the Figure.

    Raises:
        InputError: If `source` cannot be mapped, a layer is unknown, `ax` does not hold one Axes for each layer, or
            a keyword is invalid or needs a model.
        CfgeoError: If a base map is asked for and contextily is not installed.

    Example:
        `cfgeo.plot.maps(model, ["large_scale", "small_scale"], breaks=[10_000]).savefig("scales.pdf")`
    """
    return multiples.any_maps(
        _plain(source, per, relative),
        layers,
        time=time,
        ax=ax,
        breaks=breaks,
        exceed=exceed,
        credible=credible,
        colouring=Colouring(cmap, vmin, vmax),
        overlays=Overlays(sites, outline, basemap),
    )


def explore(
    source: Any,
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
    """An interactive map with switchable layers and a legend. It needs folium, from the `explore` extra.

    Args:
        source: A `Model`, a `Surface` or a GeoDataFrame, as in `maps`.
        layers: A name or a list of names. By default: the risk, its uncertainty and the scale components.
        label: A column to show when the pointer is over a feature, with its observation, values and intervals.
        tiles: The base map, as in `folium.Map`; None for none.
        breaks: For a `Model`, as in `Model.predict`; in metres.
        exceed: For a `Model`, as in `Model.predict`.
        per: For a `Model`, as in `Model.predict`.
        relative: For a `Model`, as in `Model.predict`.
        cmap: As in `maps`.
        vmin: As in `maps`.
        vmax: As in `maps`.

    Returns:
        A `folium.Map`, which a notebook shows and whose `save` writes an HTML file.

    Raises:
        InputError: If `source` cannot be mapped, a layer or the label is unknown, or there are too many features for a
            web page.
        CfgeoError: If folium is not installed.

    Example:
        `cfgeo.plot.explore(model, label="name").save("map.html")`
    """
    plain = _plain(source, per, relative)
    colouring = Colouring(cmap, vmin, vmax)
    return web.explore(plain, layers, label=label, tiles=tiles, breaks=breaks, exceed=exceed, colouring=colouring)


def overview(
    model: Model, *, breaks: Sequence[float] | None = None, per: float | None = None, relative: bool = False
) -> Figure:
    """One page: maps of the risk, its uncertainty and the scale components, above the five plots of the fit.

    `breaks` are one or two bandwidths, in metres. They, `per` and `relative` are as in `Model.predict`.

    Returns:
        A new Figure.

    Raises:
        InputError: If a keyword is invalid.

    Example:
        `cfgeo.plot.overview(model, breaks=[10_000]).savefig("overview.pdf")`
    """
    return page.overview(in_unit(fitted_of(model), per, relative), breaks=breaks)


def _plain(source: Any, per: float | None, relative: bool) -> Any:
    """The plain data behind a model or a surface; anything else as it is."""
    if isinstance(source, Model):
        return in_unit(fitted_of(source), per, relative)
    if per is not None or relative:
        raise InputError("per= and relative= apply to a Model. Give them to the predict call that made these layers.")
    return values_of(source) if isinstance(source, Surface) else source
