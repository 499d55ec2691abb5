"""An interactive map, for a notebook or a browser."""

import base64
import io
import json
from collections.abc import Sequence
from dataclasses import replace
from importlib import resources
from typing import Any

import numpy as np
import shapely
from geopandas import GeoDataFrame
from matplotlib.image import imsave
from pandas.api.types import is_string_dtype
from pyproj import CRS

from cfgeo._geo.coordinates import WGS84, Array, has_geometry, move, project_shapes, unwrap
from cfgeo._geo.grid import Grid
from cfgeo._io.write.styles import NO_DATA, format_values
from cfgeo._plot.colouring import Colouring
from cfgeo._plot.in_time import is_series, series_of
from cfgeo._plot.scene import Layer, Scene, scene_of
from cfgeo.errors import CfgeoError, InputError, some

MAX_FEATURES = 50_000  # each is written into the page, and more would stall a browser
MAX_PICTURES = 60  # each is written into the page too, and takes a line of the switch

_PIXELS = (800, 1500)  # the least and most along the longer side of a grid's picture
_LATITUDE_LIMIT = 85.05  # of web maps
_TEMPLATE = """{% macro script(this, kwargs) %}
({{ this.program }})({{ this._parent.get_name() }}, JSON.parse({{ this.payload }}));
{% endmacro %}"""
# The map's own script takes this away, so it stays whatever kept that from running.
_NOT_LOADED = """<p id="cfgeo-not-loaded" role="alert" style="margin: 2em; font: 16px/1.5 sans-serif">
This map could not load its scripts. It needs JavaScript, and a network connection to fetch Leaflet.
Without them, use plot() for a picture, or export() for a QGIS project.</p>"""
_DEGREE_DIGITS = 6  # about 0.1 m
_FRAME_VERTICES = 400  # so that a grid's frame keeps its shape when it is projected
_PIXELS_PER_CELL = 4  # keeps the edges of cells sharp after resampling


def explore(
    source: Any,
    layers: str | Sequence[str] | None = None,
    *,
    label: str | None = None,
    tiles: Any = "OpenStreetMap",
    breaks: Sequence[float] | None = None,
    exceed: float | None = None,
    colouring: Colouring | None = None,
) -> Any:
    """A `folium.Map` of a fitted state, a grid's values or a table, as `cfgeo.plot.explore` describes."""
    try:
        import folium
        from jinja2 import Template
    except ImportError as error:
        raise CfgeoError("Interactive maps need folium: pip install folium.") from error

    if is_series(source):
        scene = _scene_of_series(source, layers, breaks, exceed, colouring)
    else:
        scene = scene_of(source, layers, breaks, exceed, colouring=colouring, details=True)
    if not isinstance(scene.where, Grid):
        content = _features(scene.where, scene, label)
    elif label is None:
        content = _pictures(scene.where, scene.layers)
    else:
        raise InputError("label= names a column of features, and a Surface has none. Leave it out.")
    west, south, east, north = content.pop("bounds")
    content["bounds"] = [[south, west], [north, east]]
    legends = [
        {"title": one.title, "unit": one.unit, "edges": one.style.edges}
        | {"colours": one.style.colours, "labels": _labels(one)}
        for one in scene.layers
    ]

    class Script(folium.MacroElement):
        _template = Template(_TEMPLATE)

    element: Any = Script()
    element.program = resources.files(__package__).joinpath("web.js").read_text("utf-8").rstrip("\n;")
    element.payload = _inert(content | {"layers": legends, "noData": NO_DATA})
    view = folium.Map(tiles=tiles, prefer_canvas=True, control_scale=True, zoom_snap=0.25)
    view.add_child(element)
    page: Any = view.get_root()
    page.html.add_child(folium.Element(_NOT_LOADED))
    view.fit_bounds(content["bounds"])
    return view


def _scene_of_series(
    source: Any, layers: Any, breaks: Sequence[float] | None, exceed: float | None, colouring: Colouring | None
) -> Scene:
    """Each time of each layer is a layer of the switch."""
    series = series_of(source, layers, None, MAX_PICTURES, breaks, exceed, colouring=colouring)
    scene = series.scene
    if (count := series.offered * len(scene.layers)) > MAX_PICTURES:
        raise InputError(
            f"{count:,} maps are too many for a web page; the limit is {MAX_PICTURES}. Choose some times, as in "
            "surface.at(surface.times[::4]).explore(), or play them all in QGIS, with export()."
        )
    if not isinstance(scene.where, Grid):
        first, *others = (scene.where[part] for part in series.parts)
        if not all(np.array_equal(first.geometry.to_wkb(), other.geometry.to_wkb()) for other in others):
            raise InputError("A web map needs the same zones, in one order, at each time. Choose the rows of one time.")
        scene = replace(scene, where=first)
    return replace(scene, layers=[series.layer(one, step) for one in scene.layers for step in range(series.offered)])


def _labels(layer: Layer) -> list[str]:
    """The end classes take in whatever lies beyond a caller's limits."""
    labels = layer.style.labels
    edges = format_values(layer.style.edges)
    finite = layer.values[np.isfinite(layer.values)]
    if (finite < layer.style.edges[0]).any():
        labels[0] = f"below {edges[1]}"
    if (finite > layer.style.edges[-1]).any():
        labels[-1] = f"{edges[-2]} or more"
    return labels


def _inert(content: dict[str, Any]) -> str:
    """JSON in a JavaScript string that holds nothing which HTML, or folium's second pass of Jinja, would act on."""
    text = json.dumps(json.dumps(content, separators=(",", ":"), allow_nan=False))
    return text.translate({ord(character): f"\\u{ord(character):04x}" for character in "<>&{"})


def _features(table: GeoDataFrame, scene: Scene, label: str | None) -> dict[str, Any]:
    if len(table) > MAX_FEATURES:
        raise InputError(
            f"{len(table):,} features are too many for a web page; the limit is {MAX_FEATURES:,}. "
            "Explore a grid instead, with model.predict_grid(...).explore()."
        )
    if label is not None and (label not in table or label == table.active_geometry_name):
        texts = [name for name, dtype in table.dtypes.items() if is_string_dtype(dtype)]
        raise InputError(
            f"There is no column {label!r} to use as a label. Text columns: {some(texts, limit=12) or 'none'}."
        )
    rows = np.flatnonzero(has_geometry(np.asarray(table.geometry.array)))
    shapes = project_shapes(np.asarray(table.geometry.array)[rows], table.crs, WGS84)
    shapes = shapely.transform(shapes, lambda xy: xy.round(_DEGREE_DIGITS))
    return {
        "bounds": shapely.total_bounds(shapes).tolist(),
        "shapes": [json.loads(shape) for shape in shapely.to_geojson(shapes)],
        "names": None if label is None else table[label].iloc[rows].astype("string").fillna("").tolist(),
        "values": [_listed(layer.values[rows]) for layer in scene.layers],
        "limits": [[_listed(limit[rows]) for limit in layer.limits] for layer in scene.layers],
        "interval": "interval" if scene.level is None else f"{100 * scene.level:g} % interval",
        "observed": [[title, _listed(values[rows])] for title, values in scene.observed.items()],
    }


def _listed(values: Array) -> list[float | None]:
    return [float(f"{value:.6g}") if np.isfinite(value) else None for value in values]


def _pictures(grid: Grid, layers: list[Layer]) -> dict[str, Any]:
    """A PNG of each layer, resampled to the Mercator projection that the browser stretches it in."""
    frame = shapely.box(*grid.bounds)
    west, south, east, north = _outline(shapely.segmentize(frame, frame.length / _FRAME_VERTICES), grid.crs)
    top, bottom = np.degrees(np.arcsinh(np.tan(np.radians([north, south]))))
    step = max(east - west, top - bottom) / np.clip(_PIXELS_PER_CELL * max(grid.shape), *_PIXELS)
    x = _centres(west, east, step)
    y = np.degrees(np.arctan(np.sinh(np.radians(_centres(top, bottom, step)))))
    xy = move(np.dstack(np.meshgrid(x, y)).reshape(-1, 2), WGS84, grid.crs)
    xy = unwrap(xy, grid.crs, grid.west + grid.width * grid.dx / 2)
    column, row = np.floor((xy - (grid.west, grid.north)) / (grid.dx, -grid.dy)).T
    inside = (column >= 0) & (column < grid.width) & (row >= 0) & (row < grid.height)
    cells = row[inside].astype(np.intp), column[inside].astype(np.intp)
    pictures = []
    for layer in layers:
        values = np.full(len(xy), np.nan)
        values[inside] = layer.values[cells]
        pictures.append(_png(values.reshape(len(y), len(x)), layer))
    return {"bounds": (west, south, east, north), "pictures": pictures}


def _outline(frame: Any, crs: CRS) -> list[float]:
    west, south, east, north = shapely.total_bounds(project_shapes(np.array([frame]), crs, WGS84)).tolist()
    if south >= _LATITUDE_LIMIT or north <= -_LATITUDE_LIMIT:
        raise InputError("A web map cannot show the poles. Use plot() instead.")
    return [west, max(south, -_LATITUDE_LIMIT), east, min(north, _LATITUDE_LIMIT)]


def _centres(start: float, stop: float, step: float) -> Array:
    return np.linspace(start, stop, 2 * max(round(abs(stop - start) / step), 1) + 1)[1::2]


def _png(values: Array, layer: Layer) -> str:
    colours = [[*bytes.fromhex(colour[1:]), 255] for colour in layer.style.colours]
    classes = np.where(np.isnan(values), -1, np.digitize(values, layer.style.edges[1:-1]))
    file = io.BytesIO()
    imsave(file, np.array([*colours, [0, 0, 0, 0]], np.uint8)[classes], format="png", origin="upper")
    return f"data:image/png;base64,{base64.b64encode(file.getvalue()).decode()}"
