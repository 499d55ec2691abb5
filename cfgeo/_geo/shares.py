"""How much of each row lies in each zone."""

import numpy as np
import shapely
from geopandas import GeoSeries
from numpy.typing import NDArray
from pyproj import CRS
from scipy import sparse
from shapely import GeometryType

from cfgeo._geo.coordinates import Array, Shapes, crs_of, project_shapes

Ints = NDArray[np.intp]

_SLIVER = 1e-6  # a smaller share is rounding
_WHOLE = 1e-3  # shares that add up to within this of 1 differ from it only through reprojection


def zone_shares(rows: GeoSeries, zones: GeoSeries) -> sparse.csr_array:
    """A `(zones, rows)` matrix of shares: by area for polygons, by length for lines, and 0 or 1 for points.

    Whatever lies on a shared border goes to the first zone. The rows are moved to the zones' CRS, not the reverse,
    since reprojecting long edges would open gaps between neighbouring zones.
    """
    areas = _valid(np.asarray(zones.array))
    west, _, east, _ = shapely.total_bounds(areas)
    shapes, size = _projected(rows, crs_of(zones, "zones"), (west + east) / 2)
    shapely.prepare(areas)
    zone, row = shapely.STRtree(shapes).query(areas, predicate="intersects")
    order = np.lexsort((zone, row))
    zone = zone[order]
    row = row[order]
    share = np.ones(len(row))
    crossing = ~shapely.contains_properly(areas[zone], shapes[row])
    dimension = shapely.get_dimensions(shapes)[row]

    points = np.flatnonzero(crossing & (dimension == 0))
    is_first = np.diff(row[points], prepend=-1) > 0
    share[points] = is_first & ~np.isin(row[points], row[~crossing])
    polygons = crossing & (dimension == 2)
    share[polygons] = shapely.area(shapely.intersection(shapes[row[polygons]], areas[zone[polygons]]))
    lines = crossing & (dimension == 1)
    share[lines] = _lengths(shapes[row[lines]], areas[zone[lines]], row[lines])
    share[polygons | lines] /= size[row[polygons | lines]]

    kept = share > _SLIVER
    zone = zone[kept]
    row = row[kept]
    share = share[kept]
    total = np.bincount(row, share, len(shapes))[row]
    share = np.where(np.abs(total - 1) < _WHOLE, share / total, share)
    return sparse.csr_array((share, (zone, row)), shape=(len(areas), len(shapes)))


def _valid(areas: Shapes) -> Shapes:
    """Copies, which can be prepared without touching the caller's, with any self-intersection repaired."""
    areas = shapely.transform(areas, lambda xy: xy)
    broken = ~shapely.is_valid(areas)
    areas[broken] = shapely.buffer(shapely.make_valid(areas[broken]), 0)
    return areas


def _projected(rows: GeoSeries, crs: CRS, middle: float) -> tuple[Shapes, Array]:
    """The rows in `crs`, and their sizes. One that crosses the edge of a world map appears at both edges."""
    source = np.asarray(rows.array)
    shapes, size = _measured(project_shapes(source, crs_of(rows), crs, middle))
    if crs.is_geographic:
        wide = np.flatnonzero(_width(shapes) > 180)
        whole, whole_size = _measured(project_shapes(source[wide], crs_of(rows), crs, middle + 180))
        torn = _width(whole) < 180
        shapes[wide[torn]] = shapely.union(whole[torn], shapely.transform(whole[torn], lambda xy: xy - [360, 0]))
        size[wide[torn]] = whole_size[torn]
    return shapes, size


def _width(shapes: Shapes) -> Array:
    bounds = shapely.bounds(shapes)
    return bounds[:, 2] - bounds[:, 0]


def _measured(shapes: Shapes) -> tuple[Shapes, Array]:
    """Valid shapes with their areas or lengths. One that has neither becomes a single point."""
    shapes = shapes.copy()
    extended = np.flatnonzero(shapely.get_type_id(shapes) > GeometryType.POINT)
    broken = extended[~shapely.is_valid(shapes[extended])]
    shapes[broken] = shapely.make_valid(shapes[broken])
    some = shapes[extended]
    size = np.zeros(len(shapes))
    size[extended] = np.where(shapely.get_dimensions(some) == 2, shapely.area(some), shapely.length(some))
    flat = extended[size[extended] == 0]
    shapes[flat] = shapely.centroid(shapes[flat])
    return shapes, size


def _lengths(lines: Shapes, areas: Shapes, row: Ints) -> Array:
    """The length of each line in its zone, less what runs along a border with an earlier zone of the same row."""
    pieces = shapely.intersection(lines, areas)
    lengths = shapely.length(pieces)
    on_border = shapely.intersection(lines, shapely.boundary(areas))
    first = np.searchsorted(row, row)
    for i in np.flatnonzero(shapely.length(on_border) > 0):
        lengths[i] -= shapely.intersection(on_border[i], shapely.union_all(on_border[first[i] : i])).length
    return lengths
