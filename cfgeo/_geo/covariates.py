"""Take covariates from rasters, vector layers and constants, for the rows of a table or the cells of a grid."""

from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import shapely
from geopandas import GeoDataFrame, GeoSeries
from pyproj import CRS
from shapely import GeometryType

from cfgeo._geo.coordinates import Array, Shapes, crs_of, has_geometry, project_shapes, site_coordinates
from cfgeo._geo.crs import choose_crs
from cfgeo._geo.grid import Grid
from cfgeo._geo.masks import Cells, are_polygons, kd_tree, spans_on
from cfgeo._geo.rasters import Band
from cfgeo._geo.sources import Attribute, Constant, Source, find_sources
from cfgeo._geo.spans import Ints, Spans
from cfgeo.errors import InputError, some, warn

Sampler = Callable[[Cells], dict[str, Any]]
"""Gives some variables' values at the cells of a tile. It can be pickled."""

_SLIVERS = 0.005  # the share of cells up to which overlaps are taken for carelessly digitised borders


def sample_covariates(
    geometry: GeoSeries, covariates: Any, names: Sequence[str], categorical: Collection[str]
) -> pd.DataFrame:
    """Those of `names` that `covariates` supplies, for each row of `geometry` by position; NaN where there is none.

    A raster is interpolated at a point and averaged over a polygon; for the `categorical` names it gives the pixel's
    own value and the mode. Polygons give the value of the one that holds the site, points and lines of the nearest.
    """
    sources = find_sources(covariates, names, categorical)
    crs = crs_of(geometry)
    columns = {}
    shapes = np.asarray(geometry.array)
    spots = geometry if (shapely.get_type_id(shapes) <= GeometryType.POINT).all() else _spots(shapes, crs)
    for name, source in sources.items():
        if isinstance(source, Band):
            columns[name] = _from_band(source, shapes, spots, name in categorical)
        elif isinstance(source, Constant):
            columns[name] = np.full(len(shapes), source.value)
    for features, wanted in _by_layer(sources):
        columns |= _take(_attributes(features, wanted), _locate(features, spots, list(wanted)))
    return pd.DataFrame({name: columns[name] for name in sources}, index=pd.RangeIndex(len(shapes)))


def _spots(shapes: Shapes, crs: CRS) -> GeoSeries:
    """A point on each shape: a centroid could lie in a neighbour."""
    spots = shapely.point_on_surface(shapes)
    lines = np.isin(
        shapely.get_type_id(shapes), (GeometryType.LINESTRING, GeometryType.MULTILINESTRING)
    ) & has_geometry(shapes)
    spots[lines] = shapely.line_interpolate_point(shapes[lines], 0.5, normalized=True)
    return GeoSeries(spots, crs=crs)


def _from_band(band: Band, shapes: Shapes, spots: GeoSeries, categorical: bool) -> Array:
    values = band.at_points(site_coordinates(spots, band.crs), band.crs, categorical)
    if are_polygons(shapes).any():
        means = band.over_polygons(shapes, spots.crs, categorical)
        values = np.where(np.isnan(means), values, means)
    return values


def _locate(features: GeoDataFrame, spots: GeoSeries, names: list[str]) -> Ints:
    """The feature that holds, or is nearest to, each spot; -1 for none."""
    shapes = np.asarray(features.geometry.array)
    if not is_areal(shapes):
        crs = choose_crs(spots)
        return _Nearest.of(features, crs).find(site_coordinates(spots, crs))
    west, _, east, _ = features.total_bounds
    points = project_shapes(np.asarray(spots.array), spots.crs, features.crs, (west + east) / 2)
    owner, spot = shapely.STRtree(points).query(shapes, "intersects")
    shared = np.bincount(spot, minlength=1)[spot] > 1
    inner = spot[shared][shapely.contains(shapes[owner[shared]], points[spot[shared]])]
    if len(np.unique(inner)) < len(inner):
        _warn_of_overlap(names)
    found = np.full(len(points), -1)
    np.maximum.at(found, spot, owner)
    return found


def grid_samplers(
    sources: Mapping[str, Source], categorical: Collection[str], grid: Grid, working: CRS
) -> list[Sampler]:
    """Prepare the sources for sampling by tile. Rasters finer than the grid are averaged, others interpolated."""
    samplers: list[Sampler] = []
    for name, source in sources.items():
        if isinstance(source, Band):
            samplers.append(_BandSampler(name, source, grid, name in categorical, source.is_finer_than(grid)))
        elif isinstance(source, Constant):
            samplers.append(_ConstantSampler(name, source.value))
    for features, wanted in _by_layer(sources):
        shapes = np.asarray(features.geometry.array)
        attributes = _attributes(features, wanted)
        if is_areal(shapes):
            samplers.append(polygon_sampler(spans_on(grid, shapes, features.crs), attributes))
        else:
            samplers.append(_NearestSampler(_Nearest.of(features, working), attributes))
    return samplers


def polygon_sampler(spans: Spans, attributes: dict[str, Any]) -> Sampler:
    """Give each cell the attributes of the polygon that holds its centre."""
    if spans.overlap() > _SLIVERS:
        _warn_of_overlap(list(attributes))
    return _PolygonSampler(spans, attributes)


def is_areal(shapes: Shapes) -> bool:
    """Whether every geometry is a polygon."""
    return bool(are_polygons(shapes[has_geometry(shapes)]).all())


@dataclass(frozen=True)
class _Nearest:
    """Finds the nearest feature. A KD-tree does that much faster, but only for points."""

    tree: Any
    rows: Ints

    @classmethod
    def of(cls, features: GeoDataFrame, crs: CRS) -> "_Nearest":
        shapes = np.asarray(features.geometry.array)
        rows = np.flatnonzero(has_geometry(shapes))
        if (shapely.get_type_id(shapes[rows]) == GeometryType.POINT).all():
            return cls(kd_tree(site_coordinates(features.geometry, crs)[rows]), rows)
        return cls(shapely.STRtree(project_shapes(shapes[rows], features.crs, crs)), rows)

    def find(self, xy: Array) -> Ints:
        found = np.full(len(xy), -1)
        known = ~np.isnan(xy[:, 0])
        if isinstance(self.tree, shapely.STRtree):
            found[known] = self.rows[self.tree.nearest(shapely.points(xy[known]))]
        else:
            found[known] = self.rows[self.tree.query(xy[known])[1]]
        return found


@dataclass(frozen=True)
class _BandSampler:
    name: str
    band: Band
    grid: Grid
    categorical: bool
    average: bool

    def __call__(self, cells: Cells) -> dict[str, Any]:
        if self.average:
            return {self.name: self.band.over_cells(self.grid.part(cells.window), self.categorical)[cells.index]}
        return {self.name: self.band.at_points(cells.centres, self.grid.crs, self.categorical)}


@dataclass(frozen=True)
class _ConstantSampler:
    name: str
    value: float | str

    def __call__(self, cells: Cells) -> dict[str, Any]:
        if isinstance(self.value, str):
            return {self.name: pd.Categorical.from_codes(np.zeros(len(cells.index), np.int8), [self.value])}
        return {self.name: np.full(len(cells.index), self.value)}


@dataclass(frozen=True)
class _PolygonSampler:
    spans: Spans
    attributes: dict[str, Any]

    def __call__(self, cells: Cells) -> dict[str, Any]:
        return _take(self.attributes, self.spans.owners(cells.window)[cells.index])


@dataclass(frozen=True)
class _NearestSampler:
    nearest: _Nearest
    attributes: dict[str, Any]

    def __call__(self, cells: Cells) -> dict[str, Any]:
        return _take(self.attributes, self.nearest.find(cells.xy))


def _by_layer(sources: Mapping[str, Source]) -> list[tuple[GeoDataFrame, dict[str, str]]]:
    """Each vector layer once, with the column that it gives for each variable."""
    layers: dict[int, tuple[GeoDataFrame, dict[str, str]]] = {}
    for name, source in sources.items():
        if isinstance(source, Attribute):
            layers.setdefault(id(source.features), (source.features, {}))[1][name] = source.column
    return list(layers.values())


def _attributes(features: GeoDataFrame, wanted: dict[str, str]) -> dict[str, Any]:
    if not has_geometry(np.asarray(features.geometry.array)).any():
        raise InputError(f"The GeoDataFrame given for {some(list(wanted))} has no geometry in it.")
    return {name: features[column].array for name, column in wanted.items()}


def _take(attributes: dict[str, Any], rows: Ints) -> dict[str, Any]:
    return {name: values.take(rows, allow_fill=True) for name, values in attributes.items()}


def _warn_of_overlap(names: list[str]) -> None:
    warn(
        f"The polygons that supply {some(names)} overlap. Where they do, the last row is used. "
        "To choose otherwise, pass covariates= with one polygon per place."
    )
