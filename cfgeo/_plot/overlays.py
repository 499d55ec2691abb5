"""What helps a reader to find places on a map: the sites, an outline and a base map."""

import os
from dataclasses import dataclass
from typing import Any

import numpy as np
import shapely
from geopandas import GeoDataFrame, GeoSeries
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from pyproj import CRS

from cfgeo._geo.coordinates import Array, has_geometry, project_shapes, site_coordinates
from cfgeo._geo.spans import single_parts
from cfgeo._io.read.files import read
from cfgeo._plot.scene import Scene
from cfgeo.errors import CfgeoError, InputError, warn

_OPACITY = 0.75  # of the values over a base map
_TIMEOUT = 20  # seconds for a tile
_SITE_INK = 2500  # square points that all the sites share
_SITE_SIZES = (0.3, 8.0)
_MAX_VECTORS = 10_000  # more go into a PDF or SVG as an image
_ABOVE = 3  # matplotlib draws images at 0, collections at 1 and lines at 2
_BELOW = -1


@dataclass(frozen=True)
class Overlays:
    """The keywords of `cfgeo.plot.maps`, as they were given."""

    sites: Any = None
    outline: Any = None
    basemap: Any = None


class OverlayPainter:
    """Projects the shapes once, for any number of layers."""

    def __init__(self, overlays: Overlays, scene: Scene) -> None:
        self.crs = scene.crs
        self.basemap = None if overlays.basemap is False else overlays.basemap
        self.opacity = None if self.basemap is None else _OPACITY
        sites = _geometry(overlays.sites, "sites", scene)
        outline = _geometry(overlays.outline, "outline", scene)
        self.xy = np.empty((0, 2)) if sites is None else site_coordinates(sites, scene.crs)
        self.lines = [] if outline is None else _lines(outline, scene.crs, dissolve=overlays.outline is True)

    def paint(self, ax: Axes) -> None:
        """The frame of `ax` must be set."""
        if self.lines:
            borders = LineCollection(self.lines, colors="#222222", linewidths=0.7, zorder=_ABOVE)
            ax.add_collection(borders, autolim=False)
        if len(self.xy):
            size = float(np.clip(_SITE_INK / len(self.xy), *_SITE_SIZES))
            style: dict[str, Any] = {"edgecolors": "white", "linewidths": size / 25, "zorder": _ABOVE}
            ax.scatter(self.xy[:, 0], self.xy[:, 1], size, "black", rasterized=len(self.xy) > _MAX_VECTORS, **style)
        if self.basemap is not None:
            self._add_basemap(ax)

    def _add_basemap(self, ax: Axes) -> None:
        try:
            import contextily
        except ImportError as error:
            raise CfgeoError("A base map needs contextily: pip install contextily.") from error

        source = contextily.providers.OpenStreetMap.Mapnik if self.basemap is True else self.basemap
        try:
            contextily.add_basemap(ax, source=source, crs=self.crs.to_wkt(), timeout=_TIMEOUT, zorder=_BELOW)
        except (OSError, ValueError, TypeError) as error:
            reason = " ".join(str(error).split())
            warn(f"The base map could not be loaded, so the map has none. Check basemap and the network: {reason}")
            self.basemap = None  # the other panels would wait for it again


def _geometry(value: Any, keyword: str, scene: Scene) -> GeoSeries | None:
    if value is None or value is False:
        return None
    if value is True:
        if not isinstance(scene.where, GeoDataFrame):
            raise InputError(f"A grid does not keep the training rows. Give them: {keyword}=data.")
        return scene.where.geometry
    if isinstance(value, str | os.PathLike):
        value = read(value)
    if not isinstance(value, GeoDataFrame | GeoSeries):
        raise InputError(f"{keyword} must be True, a GeoDataFrame or a path, not {type(value).__name__}.")
    if value.crs is None:
        raise InputError(f"{keyword} has no CRS, so it cannot be placed on the map. Name it with set_crs().")
    return value.geometry


def _lines(geometry: GeoSeries, crs: CRS, dissolve: bool) -> list[Array]:
    """The rings of polygons, and any lines. With `dissolve`, only the edge of all the polygons together."""
    shapes = np.asarray(geometry.array)
    shapes = shapes[has_geometry(shapes)]
    if dissolve:
        shapes = np.array([shapely.union_all(shapely.make_valid(shapes))])
    parts, _ = single_parts(project_shapes(shapes, geometry.crs, crs))
    lines = [*shapely.get_rings(parts), *parts[shapely.get_dimensions(parts) == 1]]
    if not lines:
        raise InputError("outline needs polygons or lines, and these are points. Give a boundary, or use sites.")
    return [shapely.get_coordinates(line) for line in lines]
