"""Recognise data that are themselves a regular grid, so that pixels can coincide with their cells."""

from collections.abc import Iterator
from dataclasses import replace
from functools import lru_cache

import numpy as np
import shapely
from pyproj import CRS
from pyproj.aoi import AreaOfInterest
from pyproj.database import query_crs_info
from pyproj.enums import PJType
from shapely import GeometryType

from cfgeo._geo.coordinates import WGS84, Array, Shapes, move, project_shapes
from cfgeo._geo.grid import Grid, metres_per_unit
from cfgeo.errors import InputError, option, warn

_SAMPLE = 500  # shapes; enough to recognise a grid
_TOLERANCE = 0.01  # of a cell: how far reprojection may have moved a grid line
_SAME_SIZE = 1e-3  # relative; a projection's scale differs from 1 by about this much
_WHOLE_QUANTILE = 0.75  # of the sides: a whole cell's, even if half of the cells are clipped
_ROUNDING = 1e-4  # of a cell: a step or an origin this near to a round number is that number
_MAX_RATIO = 1e9  # keeps the inverse of a tiny ratio finite
_MIN_POINTS = 4  # fewer lie on a lattice by chance
_EQUAL_SIDES = 0.02  # relative; allows for the distortion of a foreign projection
_SQUARE_PERIMETER = 0.002  # of a side: how far a square's perimeter may be from four sides
_UPRIGHT_SAMPLE = 20  # shapes; one unclipped cell among them is enough
_UPRIGHT_FILL = 0.998  # of its bounding box; a square that is turned by 0.06 degrees fills less
_WORLDWIDE = 40_000  # square degrees, of the globe's 64,800


def aligned_grid(shapes: Shapes, source: CRS, working: CRS, crs: CRS | None, cell_size: float | None) -> Grid | None:
    """One cell of a grid whose lines follow those of the shapes; None if they have none that suit `cell_size`.

    A size suits if it is the cells' own, or a whole fraction or multiple of it; None stands for their own. The grid
    is in `crs` if that is given, else in the CRS that the cells were made in: their own, the `working` one, or
    another EPSG projection for their region.
    """
    rows = np.random.default_rng(0).choice(len(shapes), min(len(shapes), _SAMPLE), replace=False)
    sample = shapes[rows]
    candidates = [crs] if crs is not None else list(dict.fromkeys([source, working]))
    if (shapely.get_type_id(sample) == GeometryType.POINT).all():
        return _centred_on(shapely.get_coordinates(sample), source, crs or working, cell_size)
    for candidate in candidates:
        if (cells := _cells(sample, source, candidate)) and (grid := _resized(cells, cell_size)):
            return grid
    if crs is not None or not _are_squares(project_shapes(sample, source, working), cell_size):
        return None
    cells = _search(sample, source, working)
    if cells is None and cell_size is not None:
        warn(
            "The training polygons are squares, but not a north-up grid in any CRS known for their region, so pixels "
            "do not coincide with them. If they were made in a custom CRS, pass it as "
            + option("crs", flag="--grid-crs")
            + "."
        )
    return _resized(cells, cell_size) if cells else None


def _cells(sample: Shapes, source: CRS, crs: CRS) -> Grid | None:
    """One cell of the grid that the shapes form in `crs`. Up to half of them may be clipped, as along a coast."""
    shapes = project_shapes(sample, source, crs)
    bounds = shapely.bounds(shapes)
    sides = bounds[:, 2:] - bounds[:, :2]
    typical = np.quantile(sides, _WHOLE_QUANTILE, axis=0, method="higher")
    whole = (np.abs(sides - typical) < _TOLERANCE * typical).all(axis=1)
    whole &= shapely.area(shapes) > (1 - 2 * _TOLERANCE) * typical.prod()
    if 2 * whole.sum() < len(shapes):
        return None
    dx, dy = sides[whole].mean(axis=0)
    x = _lines(bounds[whole][:, ::2].ravel(), dx)
    y = _lines(bounds[whole][:, 1::2].ravel(), dy)
    return Grid(crs, x[0], y[0], x[1], y[1]) if x and y else None


def _lines(values: Array, step: float) -> tuple[float, float] | None:
    """The (origin, step) of the evenly spaced lines that all values lie on, cleared of rounding noise."""
    index = np.round((values - values.min()) / step)
    step, origin = np.polyfit(index, values, 1)
    if np.abs(origin + index * step - values).max() > _TOLERANCE * step:
        return None
    if abs((tidy := float(f"{step:.4g}")) - step) * index.max() < _ROUNDING * step:
        step = tidy
        origin = np.median(values - index * tidy)
    if abs((tidy := round(origin / step) * step) - origin) < _ROUNDING * step:
        origin = tidy
    return float(origin), float(step)


def _resized(cells: Grid, cell_size: float | None) -> Grid | None:
    if cell_size is None:
        return cells
    width, height = cells.cell_metres
    factor = _whole_ratio(cell_size / width, _SAME_SIZE)
    if factor is None or abs(height / width - 1) > _SAME_SIZE:
        return None
    return replace(cells, dx=cells.dx * factor, dy=cells.dy * factor)


def _whole_ratio(ratio: float, tolerance: float) -> float | None:
    """The k or 1/k that `ratio` is close to."""
    nearest = round(ratio) if ratio >= 1 else 1 / round(min(1 / ratio, _MAX_RATIO))
    return nearest if abs(ratio / nearest - 1) <= tolerance else None


def _centred_on(xy: Array, source: CRS, crs: CRS, cell_size: float | None) -> Grid | None:
    """Points that lie a whole number of cells apart, as those taken from a raster do, become cell centres."""
    if cell_size is None or crs.is_geographic or len(xy) < _MIN_POINTS:
        return None
    xy = move(xy, source, crs)
    step = cell_size / metres_per_unit(crs, 0)[0]
    apart = (xy - xy[0]) / step
    if np.abs(apart - apart.round()).max() > _TOLERANCE:
        return None
    return Grid(crs, float(xy[0, 0]) - step / 2, float(xy[0, 1]) + step / 2, step, step)


def _are_squares(shapes: Shapes, cell_size: float | None) -> bool:
    """Whether most shapes are equal squares, at any angle, of about a size that suits."""
    side = np.sqrt(shapely.area(shapes))
    typical = float(np.median(side))
    if not typical > 0 or (cell_size is not None and _whole_ratio(cell_size / typical, _TOLERANCE) is None):
        return False
    square = (np.abs(side / typical - 1) < _EQUAL_SIDES) & (
        np.abs(shapely.length(shapes) - 4 * side) < _SQUARE_PERIMETER * side
    )
    return 2 * square.sum() >= len(shapes)


def _search(sample: Shapes, source: CRS, working: CRS) -> Grid | None:
    """Try the region's projections. Several datums may fit; grid lines on round numbers betray the right one."""
    if working.geodetic_crs is None:
        return None
    lon, lat = move(shapely.get_coordinates(sample[0])[:1], source, WGS84)[0]
    found = None
    for crs in _projections_at(round((lon + 180) % 360 - 180, 2), round(lat, 2)):
        try:
            cells = _cells(sample, source, crs) if _is_upright(sample[:_UPRIGHT_SAMPLE], source, crs) else None
        except InputError:  # EPSG lists some projections that PROJ cannot compute
            continue
        if cells and cells.west % cells.dx == 0 and cells.north % cells.dy == 0:
            return cells
        found = found or cells
    return found


def _is_upright(sample: Shapes, source: CRS, crs: CRS) -> bool:
    """A quick test that ignores the change of datum, which is slow to look up and hardly turns a cell."""
    if crs.geodetic_crs is None or not crs.geodetic_crs.is_geographic:
        return False
    if crs.prime_meridian is not None and crs.prime_meridian.longitude:
        return True
    geodetic = crs.geodetic_crs
    shapes = shapely.transform(sample, lambda xy: move(move(xy, source, WGS84), geodetic, crs))
    return bool((shapely.area(shapes) > _UPRIGHT_FILL * shapely.area(shapely.envelope(shapes))).any())


def _projections_at(lon: float, lat: float) -> Iterator[CRS]:
    return map(CRS.from_epsg, _codes_at(lon, lat))


@lru_cache(maxsize=8)
def _codes_at(lon: float, lat: float) -> list[str]:
    """EPSG's projections for a place, the most local first, without those for the whole world."""
    infos = query_crs_info("EPSG", PJType.PROJECTED_CRS, AreaOfInterest(lon, lat, lon, lat))
    areas = {info.code: area for info in infos if (area := info.area_of_use)}
    sizes = {code: ((a.east - a.west) % 360 or 360) * (a.north - a.south) for code, a in areas.items()}
    return sorted((code for code in sizes if sizes[code] < _WORLDWIDE), key=sizes.__getitem__)
