"""Polygons as arrays of rings in another CRS: whole across any seam or pole, and bent as the projection demands."""

import numpy as np
import shapely
from pyproj import CRS
from shapely import GeometryType

from cfgeo._covariates.coverage import Rings
from cfgeo._covariates.frame import turn_of
from cfgeo._geo.coordinates import Array, Shapes, check_range, expressible, has_geometry, move
from cfgeo._geo.spans import Ints, expand_runs, single_parts

BEND = 1e-3  # of a pixel: how far a straight piece may stray from the curve that reprojection makes of an edge
_MAX_PIECES = 256  # of one edge; only one beside a pole or across a tear would ask for more
_TORN = 0.4  # of an edge's length: if its middle lands that far from halfway, the edge has left the map and come back
_BESIDE_SEAM = 1e-9  # of a turn; keeps a cut polygon on its own side of a world map
_SEAM_VERTICES = 100  # so that a polygon keeps its shape while it is cut in longitude and latitude
_CENTRAL_MERIDIAN = ("8802", "8812", "8822", "8833")  # EPSG's codes for that parameter, by kind of projection


def projected_parts(shapes: Shapes, crs: CRS, target: CRS, pixel: float) -> tuple[Shapes, Ints]:
    """As `polygon_parts`, but in another CRS, and as exact as they would be for pixels of that size."""
    if crs == target:
        return polygon_parts(shapes, crs)
    rings, owner = projected_rings(shapes, crs, target, pixel)
    return shapely.make_valid(as_polygons(rings)), owner


def projected_rings(shapes: Shapes, crs: CRS, target: CRS, pixel: float) -> tuple[Rings, Ints]:
    parts, owner = polygon_parts(shapes, crs)
    rings, torn = _in_crs(parts, crs, target, pixel)
    if torn.any() and (geodetic := target.geodetic_crs) is not None:
        halves, of_part = _cut_at_seam(parts[torn], crs, geodetic, _central_meridian(target))
        owner = np.concatenate([owner[~torn], owner[torn][of_part]])
        rings = _joined(only_parts(rings, ~torn), _in_crs(halves, geodetic, target, pixel)[0])
    kept = ~np.isin(owner, owner[_part_of_vertex(rings)[~expressible(rings.uv)]])
    return only_parts(rings, kept), owner[kept]


def polygon_parts(shapes: Shapes, crs: CRS) -> tuple[Shapes, Ints]:
    """Valid single polygons, whole across the antimeridian, and the position of the shape of each."""
    rows = np.flatnonzero(has_geometry(shapes) & (shapely.get_dimensions(shapes) == 2))
    parts, owner = _polygons_in(shapes[rows])
    owner = rows[owner]
    if (turn := turn_of(crs)) is not None:
        west, south, east, north = shapely.bounds(parts).T
        check_range(np.column_stack([np.r_[west, east], np.r_[south, north]]), crs)
        wide = east - west > turn / 2
        parts[wide] = as_polygons(_unwrapped(_rings(parts[wide]), turn, keep_whole_turns=True))
    broken = ~shapely.is_valid(parts)
    parts[broken] = shapely.make_valid(parts[broken])
    parts, of_part = _polygons_in(parts)
    return parts, owner[of_part]


def _polygons_in(shapes: Shapes) -> tuple[Shapes, Ints]:
    parts, owner = single_parts(shapes)
    kept = (shapely.get_type_id(parts) == GeometryType.POLYGON) & ~shapely.is_empty(parts)
    return parts[kept], owner[kept]


def _rings(parts: Shapes) -> Rings:
    rings, part = shapely.get_rings(parts, return_index=True)
    sizes = shapely.get_num_coordinates(rings)
    return Rings(shapely.get_coordinates(rings), _offsets(sizes), _offsets(np.bincount(part, minlength=len(parts))))


def as_polygons(rings: Rings) -> Shapes:
    if not len(rings.uv):
        return np.empty(0, object)
    closed = shapely.linearrings(rings.uv, indices=_members(rings.first_vertex))
    return shapely.polygons(closed, indices=_members(rings.first_ring))


def _offsets(sizes: Ints) -> Ints:
    return np.concatenate([[0], np.cumsum(sizes, dtype=np.int64)]).astype(np.int64)


def _members(offsets: Ints) -> Ints:
    return np.repeat(np.arange(len(offsets) - 1), np.diff(offsets))


def _part_of_vertex(rings: Rings) -> Ints:
    return _members(rings.first_vertex[rings.first_ring])


def only_parts(rings: Rings, kept: np.ndarray) -> Rings:
    if kept.all():
        return rings
    sizes = np.diff(rings.first_vertex)[kept[_members(rings.first_ring)]]
    return Rings(rings.uv[kept[_part_of_vertex(rings)]], _offsets(sizes), _offsets(np.diff(rings.first_ring)[kept]))


def _joined(a: Rings, b: Rings) -> Rings:
    first_vertex = np.concatenate([a.first_vertex[:-1], b.first_vertex + a.first_vertex[-1]])
    first_ring = np.concatenate([a.first_ring[:-1], b.first_ring + a.first_ring[-1]])
    return Rings(np.concatenate([a.uv, b.uv]), first_vertex, first_ring)


def _in_crs(parts: Shapes, crs: CRS, target: CRS, pixel: float) -> tuple[Rings, np.ndarray]:
    """The rings in another CRS, with more vertices where an edge bends; and which parts its map tears apart."""
    rings = _rings(parts)
    torn = np.zeros(len(parts), bool)
    if crs == target or not len(parts):
        return rings, torn
    xy = rings.uv
    following = np.arange(1, len(xy) + 1)
    following[rings.first_vertex[1:] - 1] -= 1  # the vertex that closes a ring begins no edge
    edges = xy[following] - xy
    moved = move(xy, crs, target)
    chords = short_way(moved[following] - moved, target)
    strays = short_way(move(xy + edges / 2, crs, target) - moved, target) - chords / 2
    bends = np.hypot(*strays.T) / pixel
    pieces = np.sqrt(bends / BEND)  # halving a piece quarters its bend
    if (source_turn := turn_of(crs)) is not None:  # no piece may be long enough to pass for a jump at the seam
        pieces = np.maximum(pieces, np.abs(edges[:, 0]) / (source_turn / 4))
    counts = np.ceil(pieces).clip(1, _MAX_PIECES).astype(np.int64)
    edge, step = expand_runs(np.zeros_like(counts), counts)
    dense = moved[edge]
    new = step > 0
    dense[new] = move(xy[edge[new]] + edges[edge[new]] * (step / counts[edge])[new, None], crs, target)
    result = Rings(dense, _offsets(counts)[rings.first_vertex], rings.first_ring)
    if (turn := turn_of(target)) is not None:
        return _unwrapped(result, turn, keep_whole_turns=False), torn
    torn[_part_of_vertex(rings)[(bends > BEND) & (np.hypot(*strays.T) > _TORN * np.hypot(*chords.T))]] = True
    return result, torn


def short_way(steps: Array, crs: CRS) -> Array:
    """Differences of coordinates, with those of longitude taken the short way round."""
    if (turn := turn_of(crs)) is not None:
        steps[..., 0] -= turn * np.round(steps[..., 0] / turn)
    return steps


def _unwrapped(rings: Rings, turn: float, keep_whole_turns: bool) -> Rings:
    """Rings of longitude and latitude without jumps. One that circles a pole is closed over that pole.

    An edge of a whole turn is the side of a world map, and not a jump, if `keep_whole_turns`.
    """
    if not len(rings.uv):
        return rings
    x, y = rings.uv.T.copy()
    starts = rings.first_vertex[:-1]
    ends = rings.first_vertex[1:] - 1
    ring = _members(rings.first_vertex)
    steps = np.diff(x, prepend=x[0]) / turn
    jumps = np.where(keep_whole_turns & np.isclose(np.abs(steps), 1, rtol=0), 0, np.round(steps))
    turns = np.cumsum(jumps)
    turns -= turns[starts][ring]
    real = expressible(rings.uv)
    x -= turn * turns * real
    middles = (np.minimum.reduceat(x, starts) + np.maximum.reduceat(x, starts)) / 2
    shells = rings.first_ring[_members(rings.first_ring)]
    x -= turn * np.round((middles - middles[shells]) / turn)[ring] * real
    polar = turns[ends] != 0
    poles = np.copysign(turn / 4, y[ends[polar]])
    over_pole = np.column_stack([x[ends[polar]], poles, x[starts[polar]], poles, x[starts[polar]], y[starts[polar]]])
    uv = np.insert(np.column_stack([x, y]), np.repeat(ends[polar] + 1, 3), over_pole.reshape(-1, 2), axis=0)
    return Rings(uv, rings.first_vertex + _offsets(3 * polar), rings.first_ring)


def _central_meridian(crs: CRS) -> float:
    operation = (crs.source_crs if crs.is_bound and crs.source_crs else crs).coordinate_operation
    parameters = operation.params if operation else []
    return next((float(parameter.value) for parameter in parameters if parameter.code in _CENTRAL_MERIDIAN), 0.0)


def _cut_at_seam(parts: Shapes, crs: CRS, geodetic: CRS, meridian: float) -> tuple[Shapes, Ints]:
    """The parts in longitude and latitude, cut opposite the central meridian; and the part of each piece."""
    turn = turn_of(geodetic) or 360.0
    rings = _rings(shapely.segmentize(parts, shapely.length(parts) / _SEAM_VERTICES))
    rings = _unwrapped(rings.at(move(rings.uv, crs, geodetic)), turn, keep_whole_turns=False)
    centres = meridian + turn * np.array([-1, 0, 1])
    reach = turn * (0.5 - _BESIDE_SEAM)
    maps = shapely.box(centres - reach, -turn / 4, centres + reach, turn / 4)
    pieces, index = _polygons_in(shapely.intersection(shapely.make_valid(as_polygons(rings))[:, None], maps).ravel())
    return pieces, index // len(maps)
