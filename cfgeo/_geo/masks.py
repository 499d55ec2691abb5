"""Which cells of a grid get a value."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import shapely
from geopandas import GeoDataFrame, GeoSeries
from numpy.typing import NDArray
from pyproj import CRS
from shapely import GeometryType

from cfgeo._geo.coordinates import Array, Shapes, crs_of, has_geometry, move, project_shapes
from cfgeo._geo.grid import Grid, Window
from cfgeo._geo.spans import Spans, find_spans, single_parts
from cfgeo.errors import InputError, either

_BLOCK = 8  # cells along the side of a block that is tested for nearness as a whole
_NEIGHBOUR = 10  # see `_bridging_distance`
_SAMPLE = 2000  # sites; enough for the quantile below
_BRIDGED = 0.98  # of the sites; the loneliest must not set the distance for all
_DIAGONAL_PARTS = 10  # the distance is at most one such part of the data's diagonal
_OUTLINE_VERTICES = 200  # so that a box keeps its shape when it is projected
_INCLUSIVE = 1 + 1e-9  # a KD-tree leaves out what lies exactly at its bound


@dataclass(frozen=True)
class Near:
    """Within `distance` metres of a point of `tree`, a KD-tree in the working CRS."""

    tree: Any
    distance: float

    def holds(self, xy: Array) -> NDArray[np.bool_]:
        """Test `(rows, columns, 2)` centres. Only the blocks that straddle the limit are tested cell by cell."""
        rows, columns = (np.minimum(np.arange(0, n, _BLOCK) + _BLOCK // 2, n - 1) for n in xy.shape[:2])
        middles = xy[np.ix_(rows, columns)]
        step = xy - _per_cell(middles, xy.shape)
        reach = float(np.sqrt(2) * max(step.max(), -step.min()))
        middle = _per_cell(self._distances(middles, self.distance + reach), xy.shape)
        inside = middle <= self.distance - reach
        doubtful = np.isfinite(middle) & ~inside
        inside[doubtful] = self._distances(xy[doubtful], self.distance) <= self.distance
        return inside

    def _distances(self, xy: Array, limit: float) -> Array:
        return self.tree.query(xy, distance_upper_bound=limit * _INCLUSIVE)[0]

    def outline(self) -> Shapes:
        """A box round it, with enough vertices to be projected."""
        box = shapely.box(*(self.tree.mins - self.distance), *(self.tree.maxes + self.distance))
        return np.array([shapely.segmentize(box, box.length / _OUTLINE_VERTICES)])


@dataclass(frozen=True)
class Cells:
    """Some cells of one tile."""

    window: Window
    index: NDArray[np.intp]  # flat, within the window
    centres: Array  # in the grid's CRS
    xy: Array  # in the working CRS


@dataclass(frozen=True)
class Mask:
    """The cells of `grid` whose centre is in a polygon or near a point; every cell if there is neither."""

    grid: Grid
    working: CRS
    spans: Spans | None = None
    near: Near | None = None

    def select(self, window: Window) -> Cells:
        centres = self.grid.centres(window).reshape(-1, 2)
        inside = np.full(len(centres), self.spans is None and self.near is None)
        if self.spans is not None:
            inside[self.spans.cells(window)[0]] = True
        if self.near is None:
            index = np.flatnonzero(inside)
            centres = centres.take(index, axis=0)
            return Cells(window, index, centres, move(centres, self.grid.crs, self.working))
        xy = move(centres, self.grid.crs, self.working)
        index = np.flatnonzero(inside | self.near.holds(xy.reshape(*window.shape, 2)).ravel())
        return Cells(window, index, centres.take(index, axis=0), xy.take(index, axis=0))


@dataclass(frozen=True)
class Region:
    """A part of the Earth, before there is a grid: `polygons` in `crs`, and what is `near` points in `working`."""

    polygons: Shapes
    crs: CRS
    working: CRS
    near: Near | None = None

    def bounds(self, crs: CRS) -> Array:
        """(west, south, east, north) in `crs`."""
        shapes = [project_shapes(self.polygons, self.crs, crs)]
        if self.near is not None:
            shapes.append(project_shapes(self.near.outline(), self.working, crs))
        return shapely.total_bounds(np.concatenate(shapes))

    def on(self, grid: Grid) -> Mask:
        spans = spans_on(grid, self.polygons, self.crs) if len(self.polygons) else None
        return Mask(grid, self.working, spans, self.near)


def _per_cell(per_block: Array, shape: tuple[int, ...]) -> Array:
    return per_block.repeat(_BLOCK, 1).repeat(_BLOCK, 0)[: shape[0], : shape[1]]


def spans_on(grid: Grid, shapes: Shapes, crs: CRS) -> Spans:
    """The cells of `grid` in each polygon, which may be in another CRS."""
    middle = grid.west + grid.width * grid.dx / 2
    return find_spans(project_shapes(shapes, crs, grid.crs, middle), grid.transform, grid.shape)


def data_region(shapes: Shapes, crs: CRS, sites: Array, working: CRS, distance: float | None, least: float) -> Region:
    """Where the data are: within `distance` metres of the shapes, whose sites in the `working` CRS are `sites`.

    Without a distance, that is inside polygons, and near points and lines by a distance of at least `least` that
    bridges the usual gaps between them.
    """
    kinds = shapely.get_type_id(shapes)
    if distance is None and are_polygons(shapes).all():
        return Region(shapes, crs, working)
    if (kinds == GeometryType.POINT).all():
        points = sites
        others = shapes[:0]
    else:
        parts = single_parts(project_shapes(shapes, crs, working))[0]
        is_point = shapely.get_type_id(parts) == GeometryType.POINT
        points = shapely.get_coordinates(parts[is_point])
        others = parts[~is_point]
    points = _distinct(points)
    tree = kd_tree(points) if len(points) else None
    reach = distance or max(_bridging_distance(kd_tree(_distinct(sites)) if len(others) else tree), least)
    grown = np.ones(len(others), bool) if distance else ~are_polygons(others)
    others[grown] = shapely.buffer(others[grown], reach)
    return Region(others, working, working, None if tree is None else Near(tree, reach))


def polygons_of(area: Any, default_crs: CRS | None, what: str) -> tuple[Shapes, CRS]:
    """The polygons of a GeoDataFrame or GeoSeries, and their CRS. A bare geometry is taken to be in `default_crs`."""
    if isinstance(area, shapely.Geometry):
        area = GeoSeries([area], crs=default_crs)
    if not isinstance(area, GeoDataFrame | GeoSeries):
        kinds = either("a GeoDataFrame, a shapely geometry or a path", "a vector file")
        raise InputError(what + " must be polygons: " + kinds + f"; not {area!r:.60}.")
    shapes = np.asarray(area.geometry.array)
    shapes = shapes[has_geometry(shapes)]
    if not len(shapes) or not are_polygons(shapes).all():
        tool = either("buffer()", "a buffer in a GIS")
        raise InputError(what + " must consist of polygons. Make some from points or lines with " + tool + ".")
    return shapes, crs_of(area, what)


def are_polygons(shapes: Shapes) -> NDArray[np.bool_]:
    return shapely.get_dimensions(shapes) == 2


def kd_tree(xy: Array) -> Any:
    from scipy.spatial import KDTree

    return KDTree(xy, leafsize=32, balanced_tree=False)


def _distinct(xy: Array) -> Array:
    return np.unique(np.ascontiguousarray(xy).view(np.complex128)).view(np.float64).reshape(-1, 2)


def _bridging_distance(tree: Any) -> float:
    """The distance within which 98 % of the sites have ten neighbours, up to a tenth of the data's diagonal.

    Among sites scattered at random, less than one cell in a million is farther than that from all of them.
    """
    sample = tree.data[:: max(1, tree.n // _SAMPLE)]
    distances = tree.query(sample, [min(_NEIGHBOUR + 1, tree.n)])[0]
    return float(min(np.quantile(distances, _BRIDGED), np.hypot(*(tree.maxes - tree.mins)) / _DIAGONAL_PARTS))
